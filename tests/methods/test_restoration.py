"""The restoration phase alone: where it goes, and what it claims when it ends."""

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

from problems import first_iterate, linear
from scipy_ipm._recovery.restoration import restore


def restored(**keywords):
    """The points on the way, and whether it converged."""
    start, work = first_iterate(**keywords)
    steps, points = restore(start.problem, start.point, work), []
    with np.errstate(all="ignore"):
        while True:
            try:
                points.append(next(steps).point)
            except StopIteration as end:
                return points, end.value


def test_a_small_violation_is_mended_by_a_small_move():
    total = NonlinearConstraint(np.sum, 0.5 + 1e-7, 0.5 + 1e-7, jac=lambda x: np.ones((1, 2)))
    points, _ = restored(**linear([1, 1], [0.01, 0.49]), bounds=[(0, 1)] * 2, constraints=total)
    mended = next(point for point in points if point.infeasibility < 1e-9)
    assert mended.user.x == pytest.approx([0.01, 0.49], abs=1e-6)


def test_a_violation_within_the_noise_does_not_draw_x_from_its_bounds():
    total = NonlinearConstraint(np.sum, 2.1, 2.1, jac=lambda x: np.ones((1, 3)))
    call = linear([1, 1, 1], [0.02, 0.9, 0.9]) | {"bounds": [(0, 9)] * 3, "constraints": total}
    start, work = first_iterate(**call)
    noisy = start.problem.calibration._replace(noise=np.array([0.0, 0.3]), is_noisy=True)
    steps = restore(start.problem.recalibrated(noisy), start.point, work)
    mended = next(step.point for step in steps if step.point.user.x.sum() > 2.09)
    assert mended.user.x[0] < 0.03


def test_it_converges_to_the_least_violation():
    circle = NonlinearConstraint(lambda x: x @ x, -1, -1, jac=lambda x: 2 * x[None])
    points, has_converged = restored(**linear([1, 1], [1.0, 2.0]), constraints=circle)
    assert has_converged
    assert points[-1].user.x == pytest.approx([0, 0], abs=1e-3)


def test_a_failed_search_is_not_convergence():
    wrong_sign = NonlinearConstraint(np.sum, 5, 5, jac=lambda x: -np.ones((1, 2)))
    assert restored(**linear([1, 1], [1.0, 2.0]), constraints=wrong_sign)[1] is False
