"""`Solver.sensitivity` without JAX, against closed forms."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import OptimizeWarning

from scipy_ipm import Solver


def projection():
    """Of p["point"] onto a disc of radius p["radius"]."""
    disc = {"type": "ineq", "fun": lambda x, p: p["radius"] ** 2 - x @ x}
    sample = {"radius": 1, "point": [3, 4], "label": "any"}
    return Solver(lambda x, p: np.sum((x - p["point"]) ** 2), [0, 0], sample, constraints=disc)


def test_the_columns_follow_the_sorted_keys_and_belong_to_the_p_that_was_solved():
    solver, point = projection(), np.array([6.0, 8.0])
    result = solver.solve({"radius": 2, "point": point, "label": "other"})
    point[:], result.x[:], result.v[0][:] = 0, 0, 0
    slopes = solver.sensitivity()
    assert_allclose(slopes.x, [[0.128, -0.096, 0.6], [-0.096, 0.072, 0.8]], atol=1e-6)
    assert_allclose(slopes.fun, [9.6, 12.8, -16], rtol=1e-6)
    assert_allclose(slopes.v[0], [[-0.3, -0.4, 2.5]], rtol=1e-5)  # Of v = 1 - |point| / radius.


def test_it_keeps_to_the_bounds_of_that_solve():
    solver = Solver(lambda x, p: (x[0] - p) ** 2 + (x[1] - x[0]) ** 2, [0, 0], 1)
    solver.solve(3, bounds=[(None, None), (None, 1)])
    assert_allclose(solver.sensitivity().x, [[0.5], [0]], atol=1e-6)
    solver.solve(3)
    assert_allclose(solver.sensitivity().x, [[1], [1]], atol=1e-6)


def test_there_is_none_before_a_solve_or_after_a_failed_one():
    solver = Solver(lambda x, p: (x[0] - p) ** 2, [0], 1)
    with pytest.raises(ValueError, match="no solution to differentiate"):
        solver.sensitivity()
    assert solver.solve(1).success
    assert not solver.solve(np.nan).success
    with pytest.raises(ValueError, match="no solution to differentiate"):
        solver.sensitivity()


def test_each_thread_gets_that_of_its_own_solve():
    solver = Solver(lambda x, p: (x[0] - p**2) ** 2, [0], 1)
    solver.solve(1)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(solver.solve, 5).result()
        assert_allclose(solver.sensitivity().x, [[2]], rtol=1e-6)
        assert_allclose(pool.submit(solver.sensitivity).result().x, [[10]], rtol=1e-6)


def test_a_weakly_active_bound_is_warned_of_at_the_users_line():
    solver = Solver(lambda x, p: (x[0] - p) ** 2, [1], 0, bounds=[(0, None)])
    solver.solve(0)
    with pytest.warns(OptimizeWarning, match="weakly active") as caught:
        solver.sensitivity()
    assert caught[0].filename == __file__
