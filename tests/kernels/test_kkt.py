"""One contract for the KKT system, on every back end, against the unreduced dense equations."""

from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.linalg import null_space

from scipy_ipm._linalg import sparse_backends
from scipy_ipm._linalg.backend_choice import BACKENDS, BackendChoice
from scipy_ipm._linalg.backends import Lapack
from scipy_ipm._linalg.hessian import Hessian, LowRank
from scipy_ipm._linalg.kkt import KKTMatrix
from scipy_ipm._linalg.linear_solver import LinearSolver, Tally
from scipy_ipm._linalg.matrices import from_scipy
from scipy_ipm._linalg.sparse_backends import Feral, Qdldl

SEEDS = st.integers(0, 2**32 - 1)
FORMS = st.sampled_from([np.asarray, lambda matrix: from_scipy(sparse.csr_array(matrix))])
N, SLACKS, M = 9, 2, 5


@pytest.fixture(params=BACKENDS, scope="module")
def backend(request):
    return request.param


class Equations(NamedTuple):
    hessian: np.ndarray
    jacobian: np.ndarray
    sigma: np.ndarray
    top: np.ndarray
    bottom: np.ndarray

    def rows(self):
        return np.hstack([self.jacobian, -np.eye(M, SLACKS)])

    def curvature(self, shift=0.0):
        return np.diag(self.sigma) + np.pad(self.hessian + shift * np.eye(N), (0, SLACKS))

    def least_reduced_eigenvalue(self, shift=0.0):
        basis = null_space(self.rows())
        return np.linalg.eigvalsh(basis.T @ self.curvature(shift) @ basis)[0]

    def assert_solved_by(self, solver, factorization, dual=0.0, atol=1e-7):
        dw, dy, used = solver.solve_or_refactor(factorization, self.top, self.bottom)
        atol *= max(1, np.abs(dw).max())
        assert_allclose(self.curvature(used.shift) @ dw + dy @ self.rows(), self.top, atol=atol)
        assert_allclose(self.rows() @ dw - dual * dy, self.bottom, atol=atol)


def equations(seed, convex=True):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(N, N)) * (rng.random((N, N)) < 0.3)
    jacobian = rng.normal(size=(M, N)) * (rng.random((M, N)) < 0.4) + 4 * np.eye(M, N)
    sigma = 10 ** rng.uniform(-3, 3, N + SLACKS)
    hessian = root @ root.T if convex else root + root.T
    return Equations(hessian, jacobian, sigma, rng.normal(size=N + SLACKS), rng.normal(size=M))


def matrix_of(case, form=np.asarray, dual=0.0, hessian=None):
    return KKTMatrix(hessian or Hessian(form(case.hessian)), form(case.jacobian), case.sigma, dual)


@given(SEEDS, FORMS, st.sampled_from([0.0, 1e-3]))
def test_solves_the_unreduced_equations(backend, seed, form, dual):
    case, solver = equations(seed), LinearSolver(backend, Tally())
    factorization = solver.factor_if_convex(matrix_of(case, form, dual))
    assert solver.tally.factorizations == 1
    case.assert_solved_by(solver, factorization, dual)


@given(SEEDS, FORMS)
def test_inertia_tells_the_sign_of_the_reduced_hessian(backend, seed, form):
    case, solver = equations(seed, convex=False), LinearSolver(backend, Tally())
    least, matrix = case.least_reduced_eigenvalue(), matrix_of(case, form)
    assume(abs(least) > 1e-3)
    assert (solver.factor_if_convex(matrix) is not None) == (least > 0)
    factorization = solver.factor_shifted(matrix)
    shift = factorization.shift
    assert (shift == 0) == (least > 0)
    assert case.least_reduced_eigenvalue(shift) > 0
    assert shift <= 10 * np.abs(case.hessian).sum(axis=1).max()
    assume(case.least_reduced_eigenvalue(shift) > 0.05)  # qdldl cannot pivot.
    case.assert_solved_by(solver, factorization)


@given(SEEDS)
def test_dependent_rows(backend, seed):
    case, solver = equations(seed), LinearSolver(backend, Tally())
    case.jacobian[-1], case.bottom[-1] = 2 * case.jacobian[-2], 2 * case.bottom[-2]
    case.assert_solved_by(solver, solver.factor_shifted(matrix_of(case)), atol=1e-5)


@given(SEEDS, FORMS)
def test_the_pattern_may_change_between_matrices(backend, seed, form):
    solver = LinearSolver(backend, Tally())
    for case in map(equations, [seed, seed + 1, seed + 2, seed]):
        case.assert_solved_by(solver, solver.factor_if_convex(matrix_of(case, form)))


def test_a_factorization_never_gives_the_answers_of_a_later_one(backend):
    case, solver = equations(0), LinearSolver(backend, Tally())
    first = solver.factor_if_convex(matrix_of(case))
    before = first.solve(case.top, case.bottom).dw
    first.solve(2 * case.top, -case.bottom)
    assert_array_equal(first.solve(case.top, case.bottom).dw, before)
    solver.factor_if_convex(matrix_of(equations(1)))
    if backend == "lapack":
        assert_array_equal(first.solve(case.top, case.bottom).dw, before)
    else:
        with pytest.raises(RuntimeError, match="overwritten"):
            first.solve(case.top, case.bottom)


@given(SEEDS)
def test_a_low_rank_hessian_and_its_inertia(backend, seed):
    basis = np.random.default_rng(seed).normal(size=(4, N))
    low_rank = LowRank(2.0, basis, np.diag([3.0, 9.0, -1.0, -2.0]))
    formed = 2 * np.eye(N) - basis.T @ np.linalg.inv(low_rank.middle) @ basis
    case, solver = equations(seed)._replace(hessian=formed), LinearSolver(backend, Tally())
    least = case.least_reduced_eigenvalue()
    assume(abs(least) > 1e-3)
    matrix = matrix_of(case, hessian=Hessian(low_rank=low_rank))
    assert (solver.factor_if_convex(matrix) is not None) == (least > 0)
    case.assert_solved_by(solver, solver.factor_shifted(matrix))


@given(SEEDS)
def test_a_hessian_known_by_products(backend, seed):
    case, solver = equations(seed), LinearSolver(backend, Tally())
    matrix = matrix_of(case, hessian=Hessian(operator=case.hessian.dot))
    case.assert_solved_by(solver, solver.factor_shifted(matrix), atol=1e-4)
    assert solver.tally.cg_iterations > 0


def test_a_singular_matrix_is_reported_on_refactoring_too(backend):
    factorer = BACKENDS[backend](2, 0)
    factorer.load(np.ones((2, 2)), np.zeros((0, 2)))
    assert factorer.factor(np.array([1.0, -3.0])).negative == 1
    regularisation = sparse_backends.WEAK_REGULARISATION[0] if backend == "qdldl" else 0.0
    assert factorer.factor(np.zeros(2) - regularisation) is None


def mesh(side, dimensions):
    line = matrix = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    for _ in range(dimensions - 1):
        matrix = sparse.kronsum(matrix, line)
    return from_scipy(matrix)


@pytest.mark.parametrize(
    ("hessian", "expected"),
    [
        (lambda: mesh(50, 1), Lapack),
        (lambda: np.ones((300, 300)), Lapack),
        (lambda: mesh(5000, 1), Qdldl),
        (lambda: mesh(25, 3), Feral),
    ],
    ids=["small", "dense", "low fill", "high fill"],
)
def test_automatic_choice(hessian, expected):
    matrix = hessian()
    n = matrix.shape[0]
    assert type(BackendChoice("auto").load(matrix, np.zeros((0, n)))) is expected


def test_gives_up_qdldl_when_refinement_cannot_repair_its_answer(monkeypatch):
    monkeypatch.setattr(sparse_backends, "WEAK_REGULARISATION", (1e-11, -0.1))
    monkeypatch.setattr(
        "scipy_ipm._linalg.backend_choice.WEAK_REGULARISATION", sparse_backends.WEAK_REGULARISATION
    )
    n = 400
    jacobian = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    solver = LinearSolver("auto", Tally())
    first = solver.factor_if_convex(KKTMatrix(Hessian(), from_scipy(jacobian), np.ones(n)))
    bottom = jacobian @ np.sin(np.arange(n) ** 2 / 2000)
    assert not first.solve(np.zeros(n), bottom).is_accurate
    dw, _, second = solver.solve_or_refactor(first, np.zeros(n), bottom)
    assert second is not first
    assert_allclose(jacobian @ dw, bottom, atol=1e-8)


def test_gives_up_qdldl_when_a_forced_dual_shift_leaves_most_of_the_residual():
    n = 400
    matrix = KKTMatrix(Hessian(), from_scipy(1e-5 * sparse.eye_array(n)), np.ones(n))
    solver = LinearSolver("auto", Tally())
    solver.solve_or_refactor(solver._factor(matrix, 0.0, 1e-8), np.zeros(n), np.ones(n))
    dw, _ = solver.factor_if_convex(matrix).solve(np.zeros(n), np.ones(n))[:2]
    assert isinstance(solver._choice._backend, Feral)
    assert_allclose(dw, 1e5, rtol=1e-6)
