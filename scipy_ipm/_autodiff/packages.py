"""Importing the optional packages, and saying what to do if that fails."""

from importlib import import_module
from types import ModuleType

INSTALL = "pip install 'scipy-ipm[jax]'"


def imported(package: str, name: str, feature: str = "option 'autodiff'") -> ModuleType:
    """`name` is that of the user's function that needs it."""
    try:
        return import_module(package)
    except Exception as error:  # A mismatch of versions can raise anything.
        needs = f"{feature} needs the package {package} for {name}"
        if isinstance(error, ModuleNotFoundError) and error.name == package:
            raise ModuleNotFoundError(f"{needs}: {INSTALL}", name=package) from error
        raise ImportError(
            f"{needs}. It is installed, but failed to import with {type(error).__name__}: {error}. "
            f"For versions of jax, jaxlib and asdex that work together: {INSTALL}",
            name=package,
        ) from error
