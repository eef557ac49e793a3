import os
from functools import partial

import pytest
from hypothesis import HealthCheck, Phase, settings

import scipy_ipm
from problems import METHODS

os.environ.setdefault("MPLBACKEND", "Agg")

COMMON = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
UNSHRUNK = (Phase.explicit, Phase.generate)  # Shrinking a failed solve takes minutes.
settings.register_profile("quick", max_examples=15, derandomize=True, phases=UNSHRUNK, **COMMON)
settings.register_profile("thorough", max_examples=300, **COMMON)
settings.load_profile("quick")


@pytest.fixture(params=[None, *METHODS], ids=["default", *METHODS], scope="session")
def method(request):
    return request.param


@pytest.fixture(scope="session")
def solve(method):
    """`minimize`, once with no method and once with each."""
    return partial(scipy_ipm.minimize, method=method)
