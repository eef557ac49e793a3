"""One contract for the KKT system, on every back end, against the unreduced dense equations."""

from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import null_space

from scipy_ipm._linalg import backends
from scipy_ipm._linalg.backends import BACKENDS, Feral, Lapack, Qdldl
from scipy_ipm._linalg.hessian import Hessian, LowRank
from scipy_ipm._linalg.kkt import KKTSystem, Tally
from scipy_ipm._linalg.matrices import from_scipy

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

    def assert_solved_by(self, system, dual=0.0, atol=1e-7):
        dw, dy = system.solve(self.top, self.bottom)
        atol *= max(1, np.abs(dw).max())
        assert_allclose(self.curvature(system.shift) @ dw + dy @ self.rows(), self.top, atol=atol)
        assert_allclose(self.rows() @ dw - dual * dy, self.bottom, atol=atol)


def equations(seed, convex=True):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(N, N)) * (rng.random((N, N)) < 0.3)
    jacobian = rng.normal(size=(M, N)) * (rng.random((M, N)) < 0.4) + 4 * np.eye(M, N)
    sigma = 10 ** rng.uniform(-3, 3, N + SLACKS)
    hessian = root @ root.T if convex else root + root.T
    return Equations(hessian, jacobian, sigma, rng.normal(size=N + SLACKS), rng.normal(size=M))


def loaded(backend, case, form=np.asarray, dual=0.0, hessian=None):
    system = KKTSystem(N, SLACKS, M, backend, Tally())
    system.load(hessian or Hessian(form(case.hessian)), form(case.jacobian), case.sigma, dual)
    return system


@given(SEEDS, FORMS, st.sampled_from([0.0, 1e-3]))
def test_solves_the_unreduced_equations(backend, seed, form, dual):
    case = equations(seed)
    system = loaded(backend, case, form, dual)
    assert system.factor()
    assert system.tally.factorizations == 1
    case.assert_solved_by(system, dual)


@given(SEEDS, FORMS)
def test_inertia_tells_the_sign_of_the_reduced_hessian(backend, seed, form):
    case = equations(seed, convex=False)
    least = case.least_reduced_eigenvalue()
    assume(abs(least) > 1e-3)
    system = loaded(backend, case, form)
    assert system.factor() == (least > 0)
    assert system.factor_convex()
    assert (system.shift == 0) == (least > 0)
    assert case.least_reduced_eigenvalue(system.shift) > 0
    assert system.shift <= 10 * np.abs(case.hessian).sum(axis=1).max()
    assume(case.least_reduced_eigenvalue(system.shift) > 0.05)  # qdldl cannot pivot.
    case.assert_solved_by(system)


@given(SEEDS)
def test_dependent_rows(backend, seed):
    case = equations(seed)
    case.jacobian[-1], case.bottom[-1] = 2 * case.jacobian[-2], 2 * case.bottom[-2]
    system = loaded(backend, case)
    assert system.factor_convex()
    case.assert_solved_by(system, atol=1e-5)


@given(SEEDS, FORMS)
def test_the_pattern_may_change_between_loads(backend, seed, form):
    system = loaded(backend, equations(seed), form)
    for case in map(equations, [seed, seed + 1, seed + 2, seed]):
        system.load(Hessian(form(case.hessian)), form(case.jacobian), case.sigma, 0.0)
        assert system.factor()
        case.assert_solved_by(system)


@given(SEEDS)
def test_a_low_rank_hessian_and_its_inertia(backend, seed):
    basis = np.random.default_rng(seed).normal(size=(4, N))
    low_rank = LowRank(2.0, basis, np.diag([3.0, 9.0, -1.0, -2.0]))
    formed = 2 * np.eye(N) - basis.T @ np.linalg.inv(low_rank.middle) @ basis
    case = equations(seed)._replace(hessian=formed)
    least = case.least_reduced_eigenvalue()
    assume(abs(least) > 1e-3)
    system = loaded(backend, case, hessian=Hessian(low_rank=low_rank))
    assert system.factor() == (least > 0)
    assert system.factor_convex()
    case.assert_solved_by(system)


@given(SEEDS)
def test_a_hessian_known_by_products(backend, seed):
    case = equations(seed)
    system = loaded(backend, case, hessian=Hessian(operator=case.hessian.dot))
    assert system.factor_convex()
    case.assert_solved_by(system, atol=1e-4)
    assert system.tally.cg_iterations > 0


def test_a_singular_matrix_is_reported_on_refactoring_too(backend):
    factors = BACKENDS[backend](2, 0)
    factors.load(np.ones((2, 2)), np.zeros((0, 2)))
    assert factors.factor(np.array([1.0, -3.0])) == 1
    regularisation = 0.0 if factors.pivots else factors._static_shift
    assert factors.factor(np.zeros(2) - regularisation) is None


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
    system = KKTSystem(n, 0, 0, "auto", Tally())
    system.load(Hessian(matrix), np.zeros((0, n)), np.ones(n), 0.0)
    assert type(system._backend) is expected


def test_gives_up_qdldl_when_refinement_cannot_repair_its_answer(monkeypatch):
    monkeypatch.setattr(backends, "STATIC_DUAL_SHIFT", 0.1)
    n = 400
    jacobian = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    system = KKTSystem(n, 0, n - 2, "auto", Tally())
    system.load(Hessian(), from_scipy(jacobian), np.ones(n), 0.0)
    assert system.factor()
    assert type(system._backend) is Qdldl
    bottom = jacobian @ np.sin(np.arange(n) ** 2 / 2000)
    dw, _ = system.solve(np.zeros(n), bottom)
    assert type(system._backend) is Feral
    assert_allclose(jacobian @ dw, bottom, atol=1e-8)
