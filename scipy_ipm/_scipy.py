"""SciPy's functions as they were when this package was imported, whatever is patched later."""

import scipy.optimize

ORIGINALS = {
    name: getattr(scipy.optimize, name) for name in ("minimize", "fmin_slsqp", "fmin_l_bfgs_b")
}
