"""Interior-point methods behind the interface of `scipy.optimize.minimize`."""

from ._minimize import ipm_tr, loqo, minimize, nitro, pdpb
from ._status import Status

__version__ = "0.1.0"

__all__ = ["Status", "ipm_tr", "loqo", "minimize", "nitro", "pdpb"]
