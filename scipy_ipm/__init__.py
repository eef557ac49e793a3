"""Interior-point methods behind the interface of `scipy.optimize.minimize`."""

from ._diagnostics.derivative_check import check_derivatives
from ._diagnostics.plots import plot_history
from ._diagnostics.report import report
from ._minimize import ipm_tr, loqo, minimize, nitro, pdpb
from ._multistart import multistart
from ._status import Status
from ._what_if.covariance import covariance
from ._what_if.sensitivity import sensitivity

__version__ = "0.3.0"

__all__ = [
    "Status",
    "check_derivatives",
    "covariance",
    "ipm_tr",
    "loqo",
    "minimize",
    "multistart",
    "nitro",
    "pdpb",
    "plot_history",
    "report",
    "sensitivity",
]
