"""A property test for your own problem: run it with pytest, or as a script. It needs Hypothesis.

Hypothesis draws the data, and shrinks any failure to the simplest numbers that still show it.
"""

import warnings

import numpy as np
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

from scipy_ipm import minimize


def my_problem(prices, budget):
    """The most utility that a budget buys. Put your own keywords for `minimize` here."""
    return {
        "fun": lambda x: -np.log1p(x).sum(),
        "x0": np.full(len(prices), 0.1),
        "bounds": scipy.optimize.Bounds(0, np.inf, keep_feasible=True),
        "constraints": scipy.optimize.LinearConstraint(prices, ub=budget),
    }


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.lists(st.floats(0.1, 10), min_size=1, max_size=5), st.floats(1, 100))
def test_it_finds_the_minimum(prices, budget):
    problem = my_problem(prices, budget)
    ours = minimize(**problem)
    assert ours.success, ours.message
    assert ours.x @ prices <= budget + 1e-6

    again = minimize(**problem | {"x0": ours.x})
    assert again.fun >= ours.fun - 1e-6  # Solving again gains nothing.

    with warnings.catch_warnings(action="ignore"):
        theirs = scipy.optimize.minimize(**problem, method="trust-constr")
    if theirs.constr_violation < 1e-9:  # Compare values, and only one way: it often stops early.
        assert ours.fun <= theirs.fun + 1e-6


if __name__ == "__main__":
    test_it_finds_the_minimum()
    print("The properties hold for all the data that were drawn.")
