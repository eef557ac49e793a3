"""The stopping test on quadratics, whose reductions and curvatures are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint

from problems import first_iterate
from scipy_ipm._interior.iterate import Iterate
from scipy_ipm._interior.newton import Newton
from scipy_ipm._interior.tolerances import Level
from scipy_ipm._stopping.certify import certify

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # A solve silences NumPy.
EACH_LEVEL = pytest.mark.parametrize("derivatives", [0, 1, 2])
CENTRE = np.array([1.0, 2.0, 3.0])


def at(x, curvatures, derivatives=2, y=(), **more):
    """An iterate at x for 1 + the quadratic about CENTRE, and its workspace."""
    curvatures = np.array(curvatures, float)
    given = [lambda x: curvatures * (x - CENTRE), lambda x: sparse.diags_array(curvatures)]
    start, work = first_iterate(
        lambda x: 1 + curvatures @ (x - CENTRE) ** 2 / 2, CENTRE + 1, *given[:derivatives], **more
    )
    problem = start.problem
    point = problem.point_at(problem.variables(np.array(x, float)))
    y = problem.scaling.multipliers(np.array(y, float))
    z = np.maximum(problem.bounds.change(point.gradient), 0.0) * (point.distance < 1e-9)
    return Iterate(problem, point, y, z, 0.0), work


@EACH_LEVEL
def test_a_minimum_is_certified(derivatives):
    iterate, work = at(CENTRE, [1, 2, 4], derivatives)
    certificate = certify(iterate, work, Level.TIGHT)
    assert certificate.is_minimum
    assert certificate.curvature.negative_curvature() is None


@EACH_LEVEL
def test_a_point_far_from_it_costs_no_evaluation(derivatives):
    iterate, work = at(CENTRE + 0.1, [1, 2, 4], derivatives)
    calls = iterate.problem.model.objective.nfev
    assert certify(iterate, work, Level.TIGHT) is None
    assert iterate.problem.model.objective.nfev == calls


@pytest.mark.parametrize("derivatives", [0, 1])
def test_the_reduction_is_measured_where_the_runs_hessian_understates_it(derivatives):
    iterate, work = at(CENTRE + np.array([0.1, 0, 0]), [1e-3, 2, 4], derivatives)
    certificate = certify(iterate, work, Level.STALLED)
    reduction = iterate.problem.scaling.user_objective(certificate.reduction)
    assert reduction == pytest.approx(1e-3 * 0.1**2 / 2, rel=0.02)
    assert not certificate.is_minimum


@EACH_LEVEL
def test_a_saddle_shows_its_direction(derivatives):
    iterate, work = at(CENTRE, [1, -2, 4], derivatives)
    direction, _ = certify(iterate, work, Level.TIGHT).curvature.negative_curvature()
    assert np.array([1, -2, 4]) @ direction**2 < 0


@EACH_LEVEL
def test_negative_curvature_across_a_strongly_active_bound_does_not_count(derivatives):
    bounds = Bounds(-np.inf, [np.inf, 5.0, np.inf])
    iterate, work = at([1, 5, 3], [1, -2, 4], derivatives, bounds=bounds)
    certificate = certify(iterate, work, Level.TIGHT)
    assert certificate.is_minimum
    assert certificate.curvature.negative_curvature() is None
    assert_array_equal(certificate.model.active.is_strong, [False, True, False])


def test_an_infeasible_point_is_not_certified():
    plane = LinearConstraint([1, 0, 0], 1.001, 1.001)
    assert certify(*at(CENTRE, [1, 2, 4], y=[0], constraints=plane), Level.STALLED) is None


def test_a_stall_excuses_what_the_tolerance_does_not():
    iterate, work = at(CENTRE + 1e-6, [1, 2, 4])
    assert certify(iterate, work, Level.TIGHT) is None
    assert certify(iterate, work, Level.STALLED).is_minimum


@pytest.mark.parametrize("derivatives", [0, 1])
def test_it_leaves_the_runs_hessian_as_it_was(derivatives):
    iterate, work = at(CENTRE, [1, 2, 4], derivatives)
    before = work.hessian(iterate).matrix.copy()
    first, second = (certify(iterate, work, Level.TIGHT) for _ in range(2))
    assert_array_equal(work.curvature.approximation.matrix, before)
    assert_array_equal(first.update, second.update)
    work.curvature.correct(first.curvature.directions, first.update, first.update > 0)
    updated = iterate.problem.scaling.user_hessian(work.hessian(iterate).matrix)
    assert_allclose(updated, np.diag([1, 2, 4]), atol=1e-3)


def test_it_leaves_the_methods_sparse_factors_as_they_were():
    iterate, work = at(CENTRE, [1, 2, 4], linear_solver="qdldl")
    newton = Newton.shifted(iterate, work.hessian(iterate), work.solver)
    before = newton.solve(np.ones(3), np.zeros(0))[0]
    assert certify(iterate, work, Level.TIGHT).is_minimum
    assert_array_equal(newton.solve(np.ones(3), np.zeros(0))[0], before)
