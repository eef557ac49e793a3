"""Calls whose results are stored with each release. Run this file to store the installed one's."""

import pickle
from pathlib import Path

import numpy as np
from scipy import optimize, sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen, rosen_der

CALLS = {
    "differenced": {
        "fun": lambda x: (x[0] - 3) ** 2 + (x[1] - 4) ** 2,
        "x0": [0.5, 0.5],
        "bounds": [(0, None), (0, 9)],
        "constraints": {"type": "ineq", "fun": lambda x: 1 - x @ x},
    },
    "sparse": {
        "fun": lambda x: x @ x / 2,
        "x0": np.ones(150),
        "jac": lambda x: x,
        "hess": lambda x: sparse.eye_array(150),
        "bounds": Bounds(-1, 2),
        "constraints": LinearConstraint(sparse.eye_array(30, 150), 0.5),
        "method": "ipm-tr",
    },
    "unconstrained": {"fun": rosen, "x0": [-1.2, 1], "jac": rosen_der, "method": "nitro"},
    "infeasible": {
        "fun": lambda x: x[1],
        "x0": [0.0, 1.0],
        "constraints": [NonlinearConstraint(lambda x: x @ x, 0, 1), LinearConstraint([1, 0], 2)],
        "method": "pdpb",
    },
}
# Since 0.2.0.
FIT = {"fun": lambda x: 2 * (x[0] - 1) ** 2 + (x[1] - x[0]) ** 2 / 2, "x0": [0.0, 3.0]}
SEARCH = {
    "fun": lambda x: np.cos(3 * x[0]) + x[0] / 4,
    "x0": [0.5],
    "bounds": [(-2, 2)],
    "starts": 8,
    "rng": 3,
}
DIALECTS = {
    "SLSQP": CALLS["differenced"] | {"method": "SLSQP"},
    "L-BFGS-B": FIT | {"method": "L-BFGS-B", "bounds": [(-9, 9)] * 2},
    "BFGS": FIT | {"options": {"return_all": True}},
    "trust-constr": CALLS["differenced"] | {"method": "trust-constr"},
}
# Since 0.4.0.
LINE = {"fun": lambda p: p[0] + p[1] * np.arange(3) - [1, 2, 4], "x0": [0, 1], "bounds": (0, 1.4)}
OLDER_FUNCTIONS = {
    "fmin_slsqp": {"iprint": 0, "full_output": True},
    "fmin_l_bfgs_b": {"approx_grad": True},
}


def shifted(p):
    """Since 0.3.0. It is `FIT` at p = 1, and least at x = (p, p)."""
    return FIT | {"fun": lambda x: 2 * (x[0] - p[0]) ** 2 + (x[1] - x[0]) ** 2 / 2}


def older_function(name):
    from scipy_ipm.compat import patch_scipy

    with patch_scipy():
        return getattr(optimize, name)(FIT["fun"], FIT["x0"], **OLDER_FUNCTIONS[name])


if __name__ == "__main__":
    import scipy_ipm
    from scipy_ipm import compat

    results = {name: scipy_ipm.minimize(**call) for name, call in CALLS.items()}
    results |= {"fit": scipy_ipm.minimize(**FIT), "search": scipy_ipm.multistart(**SEARCH)}
    results |= {name: compat.minimize(**call) for name, call in DIALECTS.items()}
    results |= {name: older_function(name) for name in OLDER_FUNCTIONS}
    results["sensitivity"] = scipy_ipm.sensitivity(results["fit"], shifted, [1.0])
    results["limited"] = scipy_ipm.minimize(**CALLS["differenced"], options={"maxiter": 1})
    results["line"] = scipy_ipm.least_squares(**LINE)
    path = Path(__file__).with_name(f"results-{scipy_ipm.__version__}.pickle")
    path.write_bytes(pickle.dumps(results, protocol=4))
