"""Where 0.3.0 kept `Sensitivity`. Its pickles look for the class here."""

from .._sensitivity.sensitivity import Sensitivity

__all__ = ["Sensitivity"]
