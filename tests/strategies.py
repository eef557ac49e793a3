"""Hypothesis strategies that draw a problem's own numbers, so that a failure shrinks.

Their floats favour zeros, repeats and tiny values. The functions' values broadcast over trailing
axes of x, so that batches can use them too.
"""

from typing import NamedTuple

import numpy as np
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

DERIVATIVES = st.sampled_from(["hess", "hessp", "jac", "none"])


def numbers(shape, low, high):
    return arrays(float, shape, elements=st.floats(low, high, allow_subnormal=False))


class Problem(NamedTuple):
    """x'Hx / 2 + g'x + q Σ x⁴ / 4, under rows of the form x'Bx / 2 + a'x."""

    hessian: np.ndarray
    slope: np.ndarray
    quartic: float
    bends: np.ndarray
    normals: np.ndarray
    rows: tuple
    box: tuple
    x0: np.ndarray
    answer: np.ndarray | None = None

    def fun(self, x):
        quadratic = np.einsum("i...,ij,j...->...", x, self.hessian, x)
        return quadratic / 2 + self.slope @ x + self.quartic * (x**4).sum(0) / 4

    def jac(self, x):
        return self.hessian @ x + self.slope + self.quartic * x**3

    def hess(self, x):
        return self.hessian + np.diag(3 * self.quartic * x**2)

    def constr(self, x):
        return np.einsum("i...,kij,j...->k...", x, self.bends, x) / 2 + self.normals @ x

    def constr_jac(self, x):
        return self.bends @ x + self.normals

    def constr_hess(self, x, v):
        return np.tensordot(v, self.bends, 1)

    def violation(self, x):
        values, lower, upper = np.r_[self.constr(x), x], *np.c_[self.rows, self.box]
        return np.r_[lower - values, values - upper, 0].max()

    def keywords(self, derivatives="hess"):
        """For `minimize`. Rows that are all linear are passed as such, if derivatives are."""
        own = {"jac": self.jac, "hess": self.hess}
        of_rows = {"jac": self.constr_jac, "hess": self.constr_hess}
        if derivatives == "hessp":
            own = {"jac": self.jac, "hessp": lambda x, p: self.hess(x) @ p}
        elif derivatives != "hess":
            own, of_rows = (
                {"jac": d["jac"]} if derivatives == "jac" else {} for d in (own, of_rows)
            )
        rows = NonlinearConstraint(self.constr, *self.rows, **of_rows)
        if own and not self.bends.any():
            rows = LinearConstraint(self.normals, *self.rows)
        return dict(own, fun=self.fun, x0=self.x0, bounds=Bounds(*self.box), constraints=rows)


@st.composite
def limits_around(draw, values):
    """Ranges that hold these values, with multipliers that are zero unless a value is at an end."""
    size = len(values)
    sides = draw(arrays(int, size, elements=st.sampled_from([0, -1, 1])))
    below, above = draw(numbers((2, size), 0.01, 4))
    is_open = draw(arrays(bool, size))
    lower = values - np.where(is_open, np.inf, below) if size else values
    lower, upper = np.where(sides < 0, values, lower), np.where(sides > 0, values, values + above)
    return (lower, upper), sides * draw(numbers(size, 0, 3))


@st.composite
def convex(draw):
    """Strictly convex, under linear rows, a ball and bounds, with a planted answer."""
    n, m = draw(st.integers(1, 4)), draw(st.integers(0, 2))
    root, answer, away = (
        draw(numbers((n, n), -3, 3)),
        draw(numbers(n, -2, 2)),
        draw(numbers(n, -1, 1)),
    )
    normals = draw(numbers((m, n), -3, 3))
    rows, v = draw(limits_around(normals @ answer))
    box, z = draw(limits_around(answer))
    # Moving straight to the ball's centre may be barred, so the ball is active only if it is alone.
    pull = draw(st.floats(0, 3)) * (not (v.any() or z.any() or m))
    is_alone = pull > 0 and (box[0] < answer).all() and (answer < box[1]).all()
    centre = answer + np.copysign(0.3 + np.abs(away), away)
    level = answer @ answer / 2 - centre @ answer + (0 if is_alone else draw(st.floats(0.1, 9)))
    problem = Problem(
        root.T @ root + 0.1 * np.eye(n),
        np.zeros(n),
        draw(st.floats(0, 1)),
        np.r_[np.zeros((m, n, n)), [np.eye(n)]],
        np.r_[normals, [-centre]],
        (np.append(rows[0], -np.inf), np.append(rows[1], level)),
        box,
        draw(numbers(n, -5, 5)),
        answer,
    )
    forces = np.append(v, pull * is_alone) @ problem.constr_jac(answer) + z
    return problem._replace(slope=-problem.jac(answer) - forces)


@st.composite
def nonconvex(draw):
    """Indefinite, on an ellipsoid, and outside a ball. The feasible set is never empty."""
    n = draw(st.integers(2, 4))
    entries, axes = draw(numbers((n, n), -3, 3)), draw(numbers(n, 0.3, 3))
    centre, hole = draw(numbers((2, n), -1, 1))
    bends = np.array([np.diag(axes), np.eye(n)])
    level = draw(st.floats(0.5, 3)) - axes @ centre**2 / 2
    clearance = draw(st.floats(0, 0.1)) - hole @ hole / 2
    return Problem(
        entries + entries.T,
        draw(numbers(n, -3, 3)),
        draw(st.floats(0, 1)),
        bends,
        np.array([-axes * centre, -hole]),
        (np.array([level, clearance]), np.array([level, np.inf])),
        (np.full(n, -6.0), np.full(n, 6.0)),
        draw(numbers(n, -5, 5)),
    )


@st.composite
def jamming(draw):
    """Wächter and Biegler's family: the least x with x² ≥ a and x ≥ b, from below zero."""
    lower, x0 = draw(numbers(2, 0.5, 2)), draw(numbers(1, -5, -1.5))
    bends, normals, free = (
        np.array([[[2.0]], [[0.0]]]),
        np.array([[0.0], [1.0]]),
        np.full(1, np.inf),
    )
    rows = lower, np.full(2, np.inf)
    return Problem(np.zeros((1, 1)), np.ones(1), 0.0, bends, normals, rows, (-free, free), x0)


def decay(t, height, rate, base):
    return height * np.exp(-rate * t) + base


def peak(t, height, centre, base):
    return height * np.exp(-((t - centre) ** 2) / 2) + base


def parabola(t, a, b, c):
    return (a * t + b) * t + c


class Fit(NamedTuple):
    f: object
    xdata: np.ndarray
    ydata: np.ndarray
    p0: np.ndarray
    bounds: tuple
    truth: np.ndarray

    def residuals(self, p):
        return self.f(self.xdata, *p) - self.ydata

    def jac(self, p):
        return np.transpose([self.f(self.xdata, *(p + 1e-30j * e)).imag * 1e30 for e in np.eye(3)])

    def cost(self, p):
        return np.sum(self.residuals(p) ** 2) / 2


@st.composite
def fits(draw):
    """Noisy data in any unit, with a start near enough to the truth for there to be one minimum."""
    f, t = draw(st.sampled_from([decay, peak, parabola])), np.linspace(0, 4, 15)
    unit = 10.0 ** draw(st.integers(-6, 6))
    units = np.array([unit, unit if f is parabola else 1, unit])
    truth = np.array([draw(st.floats(*ends)) for ends in ((2, 5), (0.7, 2), (0, 1))])
    start = np.append(truth[:2] * draw(numbers(2, 0.6, 1.5)), draw(st.floats(0, 2)))
    y = (f(t, *truth) + draw(numbers(15, -0.1, 0.1))) * unit
    bounds = draw(st.sampled_from([-np.inf, 0.0])), np.inf
    return Fit(f, t, y, start * units, bounds, truth * units)
