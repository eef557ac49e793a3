"""Newton's equations for the perturbed optimality conditions, with the z eliminated."""

from .._linalg.hessian import Hessian
from .._numbers import Array
from .._problem.point import Point
from .._problem.slack_form import SlackProblem
from .iterate import Iterate, Step


class Newton:
    """Loads the problem's KKT system at an iterate. The caller factors it, then asks for steps.

    `dual` is the D of the linearised rows, A Δw - D Δy = -residual.
    """

    def __init__(
        self, problem: SlackProblem, iterate: Iterate, hessian: Hessian, dual: Array | float = 0.0
    ) -> None:
        self.iterate, self.hessian = iterate, hessian
        self.kkt, self._bounds = problem.kkt, problem.bounds
        self._stiffness = iterate.z / iterate.point.distance
        self.sigma = problem.bounds.total(self._stiffness)
        self.kkt.load(hessian, iterate.point.jacobian, self.sigma, dual)

    def step(
        self,
        mu: float,
        correction: Array | None = None,
        residual: Array | None = None,
        refine: bool = True,
    ) -> Step:
        """The step that aims at d z = μ - `correction`, and removes `residual` from the rows."""
        iterate, bounds = self.iterate, self._bounds
        bottom = -(iterate.point.residual if residual is None else residual)
        if not bounds.count:
            dw, dy = self.kkt.solve(-iterate.gradient, bottom, refine)
            return Step(dw, dy, iterate.z, iterate.z)
        target = (mu if correction is None else mu - correction) / iterate.point.distance
        top = bounds.force(target - mu * bounds.damping) - iterate.gradient if mu else -iterate.gradient
        dw, dy = self.kkt.solve(top, bottom, refine)
        change = bounds.change(dw)
        return Step(dw, dy, target - iterate.z - self._stiffness * change, change)

    def times(self, dw: Array) -> Array:
        """(H + Σ) Δw, with no shift."""
        product = self.sigma * dw
        n = self.iterate.point.jacobian.shape[1]
        product[:n] += self.hessian @ dw[:n]
        return product


def barrier_gradient(problem: SlackProblem, point: Point, mu: float) -> Array:
    """The gradient of f + μ barrier."""
    bounds = problem.bounds
    if not bounds.count:
        return point.gradient
    return point.gradient + bounds.force(mu * (bounds.damping - 1.0 / point.distance))
