"""Problems with known answers, each as the keywords of `minimize`."""

from contextvars import copy_context
from typing import NamedTuple

import numpy as np
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from scipy_ipm._curvature.lagrangian_hessian import LagrangianHessian
from scipy_ipm._interface.arguments import Arguments, Translation
from scipy_ipm._interface.options import read_options
from scipy_ipm._interior.iterate import Iterate
from scipy_ipm._interior.start import cold_start
from scipy_ipm._interior.tolerances import Tolerances
from scipy_ipm._interior.workspace import Workspace
from scipy_ipm._linalg.linear_solver import LinearSolver, Tally
from scipy_ipm._problem.budget import Budget
from scipy_ipm._scaling.initial import scale_at_start

METHODS = ("loqo", "nitro", "ipm-tr", "pdpb")
HS71_X = np.array([1.0, 4.74299963, 3.82114998, 1.37940829])
HS71_V = np.array([-0.55229366, 0.16146857])


def assert_solved(result, x, atol=1e-6, rtol=0.0):
    assert result.success, result.message
    assert_allclose(result.x, x, atol=atol, rtol=rtol)


class Recorder:
    """A function that keeps the points at which it was called."""

    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x, *rest):
        self.points.append(np.array(x))
        return self.function(x, *rest)


def hs71_objective(x):
    return x[0] * x[3] * x[:3].sum() + x[2]


def hs71_gradient(x):
    total = x[:3].sum()
    return np.array([x[3] * (x[0] + total), x[0] * x[3], x[0] * x[3] + 1, x[0] * total])


def hs71_hessian(x):
    lower = np.zeros((4, 4))
    lower[:, 0] = x[3], x[3], x[3], x[0] + x[:3].sum()
    lower[3, 1:3] = x[0]
    return lower + lower.T


def hs71_rows(x):
    return np.array([x.prod(), x @ x])


def hs71_jacobian(x):
    return np.array([x.prod() / x, 2 * x])


def hs71_row_hessian(x, v):
    return v[0] * x.prod() / np.outer(x, x) * (1 - np.eye(4)) + 2 * v[1] * np.eye(4)


def hs71(derivatives=2, **of_constraint):
    """Hock and Schittkowski's problem 71."""
    objective = [("jac", hs71_gradient), ("hess", hs71_hessian)][:derivatives]
    rows = dict([("jac", hs71_jacobian), ("hess", hs71_row_hessian)][:derivatives]) | of_constraint
    return dict(
        objective,
        fun=hs71_objective,
        x0=np.array([1.0, 5.0, 5.0, 1.0]),
        bounds=Bounds(1, 5),
        constraints=[NonlinearConstraint(hs71_rows, [25, 40], [np.inf, 40], **rows)],
    )


def nearest(target, x0=None):
    """The squared distance to a target, with its derivatives."""
    target = np.asarray(target, dtype=float)
    return {
        "fun": lambda x: np.sum((x - target) ** 2),
        "x0": np.zeros(len(target)) if x0 is None else x0,
        "jac": lambda x: 2 * (x - target),
        "hess": lambda x: 2 * np.eye(len(target)),
    }


def linear(cost, x0):
    cost = np.asarray(cost, dtype=float)
    flat = np.zeros((len(cost), len(cost)))
    return {"fun": lambda x: cost @ x, "x0": x0, "jac": lambda x: cost, "hess": lambda x: flat}


def ball(lower, upper, centre=0.0, **keywords):
    """Limits on the squared distance from a centre."""
    return NonlinearConstraint(
        lambda x: np.sum((x - centre) ** 2),
        lower,
        upper,
        jac=lambda x: 2 * (x - centre),
        hess=lambda x, v: 2 * v[0] * np.eye(len(x)),
        **keywords,
    )


class Planted(NamedTuple):
    keywords: dict
    x: np.ndarray
    v: np.ndarray
    z: np.ndarray


def planted(seed, objective_scale=1.0, row_scale=1.0, form=np.asarray, copies=1, permuted=False):
    """A strictly convex problem built around a chosen solution and its multipliers.

    It has convex quadratic rows under upper limits, then linear equalities and ranges. The other
    arguments restate the same problem. `x`, `v` and `z` belong to its plain statement.
    """
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 9))
    curved, flat = int(rng.integers(1, 4)), int(rng.integers(1, 4))
    m = curved + flat
    x = rng.uniform(-2, 2, n)
    root = rng.normal(size=(n, n))
    hessian = root @ root.T / n + 0.5 * np.eye(n)
    slopes, bends = rng.normal(size=(m, n)), rng.uniform(0, 1, (curved, n))

    is_active = np.zeros(m + n, dtype=bool)
    is_active[rng.choice(m + n, rng.integers(0, n), replace=False)] = True
    signs = np.r_[np.ones(curved), rng.choice([-1, 1], flat + n)]
    multipliers = is_active * signs * rng.uniform(0.3, 2, m + n)
    value = np.r_[np.zeros(curved), slopes[curved:] @ x, x]
    gaps = np.where(rng.random((2, m + n)) < 0.3, np.inf, rng.uniform(0.5, 3, (2, m + n)))
    lower = np.where(multipliers < 0, value, value - gaps[0])
    upper = np.where(multipliers > 0, value, value + gaps[1])
    lower[:curved] = -np.inf
    is_equality = is_active & (rng.random(m + n) < 0.5)
    is_equality[:curved] = is_equality[m:] = False
    lower[is_equality] = upper[is_equality] = value[is_equality]
    gradient = -(multipliers[:m] @ slopes + multipliers[m:])
    x0, answer = x + rng.normal(size=n) * 2, Planted({}, x, multipliers[:m], multipliers[m:])

    order = rng.permutation(n) if permuted else np.arange(n)
    x, x0, gradient, hessian = x[order], x0[order], gradient[order], hessian[order][:, order]
    slopes, bends = slopes[:, order] * row_scale, bends[:, order] * row_scale
    gradient, hessian = gradient * objective_scale, hessian * objective_scale
    rows = [
        NonlinearConstraint(
            lambda u: slopes[:curved] @ (u - x) + bends @ (u - x) ** 2 / 2,
            -np.inf,
            upper[:curved] * row_scale,
            jac=lambda u: form(slopes[:curved] + bends * (u - x)),
            hess=lambda u, v: form(np.diag(v @ bends)),
        ),
        LinearConstraint(form(slopes[curved:]), *(b[curved:m] * row_scale for b in (lower, upper))),
    ]
    keywords = {
        "fun": lambda u: (u - x) @ (gradient + hessian @ (u - x) / 2),
        "x0": x0,
        "jac": lambda u: gradient + hessian @ (u - x),
        "hess": lambda u: form(hessian),
        "bounds": Bounds(lower[m:][order], upper[m:][order]),
        "constraints": rows * copies,
    }
    return answer._replace(keywords=keywords, x=x)


def without_derivatives(keywords, keep=0):
    """The same problem with only its first `keep` derivatives."""
    kept = ("jac", "hess")[:keep]
    constraints = [
        NonlinearConstraint(c.fun, c.lb, c.ub, **{name: getattr(c, name) for name in kept})
        if isinstance(c, NonlinearConstraint)
        else c
        for c in keywords.get("constraints", [])
    ]
    others = {k: v for k, v in keywords.items() if k in kept or k not in ("jac", "hess")}
    return others | {"constraints": constraints}


def banded(n):
    """A sparse convex problem with a planted answer: every third link of a chain is active."""
    x = 1 + 0.5 * np.sin(np.arange(n) / 7)
    v = np.where(np.arange(n - 1) % 3 == 0, 0.5, 0.0)

    def rows(u):
        return u[:-1] ** 2 + u[1:] ** 2

    def jacobian(u):
        return sparse.diags_array([2 * u[:-1], 2 * u[1:]], offsets=[0, 1], shape=(n - 1, n))

    def row_hessian(u, weights):
        return sparse.diags_array(2 * (np.r_[weights, 0] + np.r_[0, weights]))

    pull = x + x**3 + v @ jacobian(x)
    keywords = {
        "fun": lambda u: np.sum(u**2 / 2 + u**4 / 4 - pull * u),
        "x0": np.full(n, 0.5),
        "jac": lambda u: u + u**3 - pull,
        "hess": lambda u: sparse.diags_array(1 + 3 * u**2),
        "bounds": Bounds(0, np.inf),
        "constraints": [
            NonlinearConstraint(rows, -np.inf, rows(x) + (v == 0), jacobian, row_hessian)
        ],
    }
    return Planted(keywords, x, v, np.zeros(n))


def first_iterate(fun, x0, jac=None, hess=None, bounds=None, constraints=(), **options):
    """The starting iterate and a workspace, for testing a kernel on its own."""
    settings, extra = read_options(options, None)
    given = Arguments(fun, x0, (), jac, hess, None, bounds, constraints)
    translation = Translation(given, extra, copy_context(), Budget(settings))
    model = translation.model()
    with np.errstate(all="ignore"):
        origin = scale_at_start(model, translation.x)
        curvature = LagrangianHessian(model, settings, origin.problem.scaling, origin.curvature)
        problem, point, _ = origin
        first = Iterate(problem, point, np.zeros(problem.m), np.zeros(problem.bounds.count), 0.0)
        solver, tolerances = (
            LinearSolver(settings.linear_solver, Tally()),
            Tolerances(settings, first),
        )
        work = Workspace(settings, solver, curvature, tolerances)
        return cold_start(origin, work), work


def residual_jacobian(problem, point):
    """A = [J, -I], dense."""
    return np.hstack([point.jacobian, -np.eye(problem.m, problem.slacks)])
