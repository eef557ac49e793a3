"""Interior-point methods behind the interface of `scipy.optimize.minimize`."""

from ._diagnostics.fit_plot import plot_fit
from ._diagnostics.plots import plot_history
from ._diagnostics.report import report
from ._fitting.curve_fit import curve_fit
from ._fitting.least_squares import least_squares
from ._migrations import register_old_modules as _register_old_modules
from ._minimize import ipm_tr, loqo, minimize, nitro, pdpb
from ._multistart.multistart import multistart
from ._parametric.solver import Solver
from ._sensitivity.checking import check_derivatives
from ._sensitivity.covariance import covariance
from ._sensitivity.intervals import intervals
from ._sensitivity.sensitivity import sensitivity
from ._statuses import Status

_register_old_modules()

__version__ = "0.5.0"

__all__ = [
    "Solver",
    "Status",
    "check_derivatives",
    "covariance",
    "curve_fit",
    "intervals",
    "ipm_tr",
    "least_squares",
    "loqo",
    "minimize",
    "multistart",
    "nitro",
    "pdpb",
    "plot_fit",
    "plot_history",
    "report",
    "sensitivity",
]
