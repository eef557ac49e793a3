"""The identities of Forsgren and Gill, and the promise that follows: no stop at a saddle."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.linalg import eigvalsh
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import block_diag, null_space
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from problems import first_iterate, planted, residual_jacobian
from scipy_ipm import minimize
from scipy_ipm._interior.iterate import Iterate, Step
from scipy_ipm._linalg.hessian import Hessian
from scipy_ipm._linalg.kkt import KKTMatrix
from scipy_ipm._linalg.linear_solver import LinearSolver, Tally
from scipy_ipm._linalg.negative_curvature import first_phase, modify_hessian, probe_curvature
from scipy_ipm._methods.pdpb import PROXIMITY, Merit, factor

SEEDS = st.integers(0, 2**32 - 1)
MU, ROW_MU = 0.2, 0.1
N, M = 6, 3


class Scene:
    """An iterate with arbitrary multipliers, and the paper's matrices there.

    The paper's rows are our rows followed by our bounds, and its λ is (-y, z).
    """

    def __init__(self, seed, concavity=0.0):
        self.rng, keywords = np.random.default_rng(seed), planted(seed).keywords
        fun, jac, hess = (keywords[name] for name in ("fun", "jac", "hess"))
        keywords["fun"] = lambda x: fun(x) - concavity * x @ x / 2
        keywords["jac"] = lambda x: jac(x) - concavity * x
        keywords["hess"] = lambda x: hess(x) - concavity * np.eye(len(x))
        start, self.work = first_iterate(**keywords, initial_constr_penalty=1 / ROW_MU)
        problem, point, bounds = start.problem, start.point, start.problem.bounds
        y, z = self.rng.uniform(0, 1, problem.m), self.rng.uniform(0.1, 2, bounds.count)
        self.problem, self.merit = problem, Merit(start, self.work.options)
        self.iterate = Iterate(problem, point, y, z, MU)
        normals = np.eye(len(point.w))[bounds.index] * bounds.sign[:, None]
        self.J = np.vstack([residual_jacobian(problem, point), normals])
        self.D = np.r_[np.full(problem.m, ROW_MU), point.distance / z]
        self.H = np.pad(self.work.hessian(self.iterate).matrix, (0, problem.slacks))
        self.off_target = np.r_[start.y + point.residual / ROW_MU - y, z - MU / point.distance]
        """λ - π."""

    def as_step(self, vector):
        dw, dy, dz = np.split(vector, np.cumsum([len(self.H), self.problem.m]))
        return Step(dw, -dy, dz, self.problem.bounds.change(dw))

    def slope(self, step):
        return self.merit.slope(self.iterate, step, MU)


def approximate_hessian(H, J, D):
    """S of (4.2)."""
    top_left = H + (1 + PROXIMITY) * J.T / D @ J
    return np.block([[top_left, PROXIMITY * J.T], [PROXIMITY * J, PROXIMITY * np.diag(D)]])


@given(SEEDS)
def test_gradient_of_the_merit_function_against_differences(seed):
    scene, h = Scene(seed), 1e-6
    iterate, step = scene.iterate, scene.as_step(scene.rng.normal(size=sum(scene.J.shape)))

    def merit(t):
        point = scene.problem.point_at(iterate.point.w + t * step.w)
        return scene.merit.at(point, iterate.y + t * step.y, iterate.z + t * step.z, MU)

    assert scene.slope(step) == pytest.approx((merit(h) - merit(-h)) / (2 * h), rel=1e-5, abs=1e-4)


@given(SEEDS)
def test_theorem_3_2_the_primal_dual_step_is_newtons_for_the_merit_function(seed):
    scene = Scene(seed)
    step = factor(scene.iterate, scene.work, scene.merit)[0].step(MU)
    S = approximate_hessian(scene.H, scene.J, scene.D)
    gradient = np.array([scene.slope(scene.as_step(unit)) for unit in np.eye(len(S))])
    assert_allclose(S @ np.r_[step.w, -step.y, step.z], -gradient, rtol=1e-7, atol=1e-6)


@given(SEEDS, st.sampled_from([0.0, 30.0]))
def test_lemma_4_2_the_modified_step_descends(seed, concavity):
    scene = Scene(seed, concavity)
    newton, _ = factor(scene.iterate, scene.work, scene.merit)
    step, n = newton.step(MU), scene.problem.n
    modified = newton.factorization.matrix.hessian.matrix + newton.factorization.shift * np.eye(n)
    condensed = np.pad(modified, (0, scene.problem.slacks)) + scene.J.T / scene.D @ scene.J
    assert eigvalsh(condensed)[0] > 0
    expected = -step.w @ condensed @ step.w - PROXIMITY * scene.D @ scene.off_target**2
    assert scene.slope(step) == pytest.approx(expected, rel=1e-6)


def random_matrices(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(N, N))
    H, J, D = root + root.T, rng.normal(size=(M, N)), 10 ** rng.uniform(-4, 1, M)
    return H, J, D, np.block([[H, J.T], [J, -np.diag(D)]]), H + J.T / D @ J


def negatives(matrix):
    return np.count_nonzero(eigvalsh(matrix) < 0)


def factored(H, J, D):
    return LinearSolver("auto", Tally()).factor_shifted(KKTMatrix(Hessian(H), J, np.zeros(N), D))


@given(SEEDS)
def test_lemma_4_1_inertia(seed):
    H, J, D, K, condensed = random_matrices(seed)
    count = negatives(condensed)
    assert negatives(approximate_hessian(H, J, D)) == count == negatives(K) - M
    assert negatives(first_phase(K, N)[1]) == count  # The first phase loses no negative curvature.
    assert (factored(H, J, D).shift == 0) == (count == 0)


@pytest.mark.parametrize("by", ["factorisation", "lanczos"])
@given(seed=SEEDS)
def test_lemma_4_4_the_direction_of_negative_curvature(by, seed):
    H, J, D, K, condensed = random_matrices(seed)
    least = eigvalsh(condensed)[0]
    assume(least < -0.01)
    if by == "factorisation":
        addition, curvature = modify_hessian(K, N)
        system = factored(H + addition, J, D)
        assert system.shift == 0
    else:
        system = factored(H, J, D)
        curvature = probe_curvature(
            lambda top: system.solve(top, np.zeros(M)).dw, np.cos(np.arange(N)), system.shift
        )
        assert curvature.least == pytest.approx(least, rel=1e-5)
    dx, dy, *_ = system.solve(curvature.forcing, np.zeros(M))
    assert_allclose(J @ dx - D * dy, 0, atol=1e-8)
    direction = np.r_[dx, -dy]
    along = direction @ approximate_hessian(H, J, D) @ direction
    assert along == pytest.approx(dx @ condensed @ dx, rel=1e-5)
    assert along == pytest.approx(-(curvature.least**2), rel=1e-5)


def saddle(n, form):
    """A double well in every other variable, started on the ridge, with the others tied."""
    signs = np.resize([-1.0, 1.0], n)
    return {
        "fun": lambda x: np.sum(x**4 / 4 + signs * x**2 / 2),
        "x0": np.zeros(n),
        "jac": lambda x: x**3 + signs * x,
        "hess": lambda x: form(sparse.diags_array(3 * x**2 + signs)),
        "bounds": Bounds(-5, 5),
        "constraints": LinearConstraint(signs > 0, 0, 0),
    }


def circle_tops(n, form):
    """The height on each of n / 2 circles, started at the top of every one."""
    pairs = sparse.kron(sparse.eye_array(n // 2), np.ones((1, 2)), format="csr")
    height = np.resize([0.0, 1.0], n)
    circles = NonlinearConstraint(
        lambda x: pairs @ x**2,
        1,
        1,
        jac=lambda x: form(pairs.multiply(2 * x)),
        hess=lambda x, v: form(sparse.diags_array(2 * v @ pairs)),
    )
    return {
        "fun": lambda x: height @ x,
        "x0": height,
        "jac": lambda x: height,
        "hess": lambda x: form(sparse.csr_array((n, n))),
        "constraints": circles,
    }


SIZES = pytest.mark.parametrize(
    ("n", "form"),
    [(4, lambda matrix: matrix.toarray()), (400, sparse.csr_array)],
    ids=["dense", "sparse"],
)


@SIZES
@pytest.mark.parametrize("method", ["pdpb", None])
def test_leaves_a_saddle_point(n, form, method):
    result = minimize(**saddle(n, form), method=method)
    assert result.success
    assert_allclose(np.abs(result.x), np.resize([1, 0], n), atol=1e-6)


@SIZES
@pytest.mark.parametrize("method", ["pdpb", None])
def test_leaves_a_constrained_maximum(n, form, method):
    keywords = circle_tops(n, form)
    result = minimize(**keywords, method=method)
    assert result.success
    assert_allclose(result.x, -keywords["x0"], atol=1e-6)
    tangents = block_diag(*(null_space(pair[None]) for pair in result.x.reshape(-1, 2)))
    hessian = keywords["constraints"].hess(result.x, result.v[0])
    assert eigvalsh(tangents.T @ hessian @ tangents)[0] > 0.9


def test_a_first_order_method_stops_there_as_published_and_says_so():
    call = circle_tops(4, sparse.csr_array) | {"method": "loqo"}
    published = minimize(**call, options={"as_published": True})
    assert published.fun == pytest.approx(2)
    assert "saddle" in published.message
    assert minimize(**call).fun == pytest.approx(-2)
