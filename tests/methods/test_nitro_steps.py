"""NITRO's kernels against dense linear algebra in the paper's scaled variables."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from scipy.optimize import Bounds, LinearConstraint

from problems import first_iterate, nearest, residual_jacobian
from scipy_ipm._methods.nitro_steps import (
    CGStop,
    Region,
    cauchy_direction,
    normal_step,
    tangential_step,
)

SEEDS = st.integers(0, 2**32 - 1)
RADII = st.sampled_from([1e-3, 0.1, 1.0, 1e3])
N, FRACTION, NO_RULE = 6, 0.99, 1e12


class Scene:
    """Two violated equalities, two inequalities that hold at the start, and bounds."""

    def __init__(self, seed, kept=False):
        self.rng = rng = np.random.default_rng(seed)
        rows, levels = rng.normal(size=(4, N)), rng.normal(size=2)
        constraint = LinearConstraint(rows, [*levels, -1, -0.1], [*levels, np.inf, 2], kept)
        iterate, work = first_iterate(
            **nearest(np.ones(N)), bounds=Bounds(-rng.uniform(0.1, 3, N)), constraints=constraint
        )
        problem = iterate.problem
        self.point, self.bounds = iterate.point, problem.bounds
        metric = self.bounds.total(self.point.distance**-2) + (np.arange(N + 2) < N)
        self.region = Region(problem, self.point, metric, work.solver)
        self.scale, self.rows = metric**-0.5, residual_jacobian(problem, self.point)
        self.null = self.scale[:, None] * null_space(self.rows * self.scale)

    def length(self, step):
        return norm(step / self.scale)

    def longest(self, origin, direction, radius, fraction):
        """By bisection."""
        inside, outside = 0.0, 1e9
        for _ in range(100):
            middle = (inside + outside) / 2
            fits = self.is_allowed(origin + middle * direction, radius, fraction, margin=0)
            inside, outside = (middle, outside) if fits else (inside, middle)
        return inside

    def is_allowed(self, step, radius, fraction, margin=1e-9):
        used = -self.bounds.change(step) / self.point.distance
        return max(self.length(step) / radius, used.max() / fraction) <= 1 + margin

    def model(self, convex):
        root = self.rng.normal(size=(N + 2, N + 2))
        hessian = root @ root.T + np.eye(N + 2) if convex else root + root.T
        return self.rng.normal(size=N + 2), hessian


@given(SEEDS)
def test_projection_and_least_squares_multipliers(seed):
    scene = Scene(seed)
    gradient, _ = scene.model(convex=True)
    projected, y = scene.region.project(gradient)
    assert_allclose(projected, scene.null @ scene.null.T @ gradient, atol=1e-9)
    fitted = np.linalg.lstsq((scene.rows * scene.scale).T, gradient * scene.scale, rcond=None)[0]
    assert_allclose(y, fitted, atol=1e-8)


@given(SEEDS, RADII)
def test_normal_step_range_radius_boundary_and_cauchy_decrease(seed, radius):
    scene = Scene(seed)
    step, residual = normal_step(scene.region, radius, FRACTION / 2), scene.point.residual
    assert scene.is_allowed(step, radius, FRACTION / 2)
    assert_allclose(scene.null.T @ (step / scene.scale**2), 0, atol=1e-9)
    steepest = -(scene.scale**2) * (residual @ scene.rows)
    image = scene.rows @ steepest
    alpha = min(-residual @ image / (image @ image), scene.longest(0, steepest, radius, 0.495))
    assert norm(residual + scene.rows @ step) <= norm(residual + alpha * image) + 1e-12


@given(SEEDS)
def test_normal_step_with_room_is_the_shortest_solution(seed):
    scene = Scene(seed)
    shortest = -scene.scale * (np.linalg.pinv(scene.rows * scene.scale) @ scene.point.residual)
    assert_allclose(normal_step(scene.region, 1e9, NO_RULE), shortest, atol=1e-8)


@given(SEEDS, RADII, st.booleans())
def test_tangential_step_null_space_radius_boundary_and_cauchy_decrease(seed, radius, convex):
    scene = Scene(seed)
    gradient, hessian = scene.model(convex)
    normal = normal_step(scene.region, 0.8 * radius, FRACTION / 2)
    step, _ = tangential_step(scene.region, gradient, hessian.dot, normal, radius, FRACTION, 0.01)
    assert scene.is_allowed(step, radius, FRACTION)
    assert_allclose(scene.rows @ (step - normal), 0, atol=1e-8)

    def model(d):
        return d @ (gradient + hessian @ d / 2)

    steepest = -scene.null @ scene.null.T @ (gradient + hessian @ normal)
    lengths = np.linspace(0, scene.longest(normal, steepest, radius, FRACTION), 200)
    assert model(step) <= min(model(normal + alpha * steepest) for alpha in lengths) + 1e-9


@given(SEEDS)
def test_tangential_step_with_room_solves_the_reduced_problem(seed):
    scene = Scene(seed)
    (gradient, hessian), basis, origin = scene.model(convex=True), scene.null, np.zeros(N + 2)
    step, _ = tangential_step(scene.region, gradient, hessian.dot, origin, 1e9, NO_RULE, 1e-10)
    exact = -basis @ np.linalg.solve(basis.T @ hessian @ basis, basis.T @ gradient)
    assert_allclose(step, exact, atol=1e-7)


@given(SEEDS)
def test_negative_curvature_leads_to_the_radius(seed):
    scene = Scene(seed)
    (gradient, hessian), origin = scene.model(convex=False), np.zeros(N + 2)
    assume(np.linalg.eigvalsh(scene.null.T @ hessian @ scene.null)[0] < -0.01)
    step, stop = tangential_step(scene.region, gradient, hessian.dot, origin, 1e5, NO_RULE, 1e-12)
    assert stop is CGStop.NEGATIVE_CURVATURE
    assert scene.length(step) == pytest.approx(1e5)


@given(SEEDS, RADII)
def test_modified_cauchy_direction_leaves_kept_rows_alone(seed, radius):
    scene = Scene(seed, kept=True)
    change = scene.rows @ cauchy_direction(scene.region)
    assert change @ scene.point.residual < 0
    assert_allclose(change[:2], 0, atol=1e-9)
    assert_allclose(scene.rows[:2] @ normal_step(scene.region, radius, FRACTION / 2), 0, atol=1e-9)
