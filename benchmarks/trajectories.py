"""Trajectory models by trapezoidal collocation, named as in `trajectory:glider`.

Each starts from the guess of someone who has none: a straight line between the states that are
given at both ends, the first state otherwise, and controls of zero.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from .model import Model
from .scalable import trapezoid_defects

INTERVALS = 100
SHORTEST_SHARE = 0.05  # Of the guessed duration, where that is free.
INF, FREE = np.inf, np.nan


class Trajectory(NamedTuple):
    """Each function takes the states and then the controls, as vectors over the nodes."""

    rates: Callable[..., Sequence[Any]]
    cost: Callable[..., Any]
    """The integrand."""
    first: Sequence[float]
    last: Sequence[float]
    bounds: Sequence[tuple[float, float]]
    duration: float
    is_duration_free: bool = False
    """If so, the time step is a variable, and `duration` its guess."""
    path: Callable[..., Any] | None = None
    """It must not be negative at any node."""


def _reactor(share: Any, heat: Any, cooling: Any) -> Sequence[Any]:
    reaction = share * ca.exp(4 * heat / (1 + heat)) / 4
    return 1 - share - reaction, 0.8 * reaction - heat - cooling * (heat + 0.2)


def _epidemic(susceptible: Any, infected: Any, distancing: Any) -> Sequence[Any]:
    infections = 2.4 * (1 - distancing) * susceptible * infected
    return -infections, infections - 0.8 * infected


def _trailer(x: Any, y: Any, heading: Any, hitch: Any, speed: Any, steer: Any) -> Sequence[Any]:
    turn = speed * ca.tan(steer) / 2
    return speed * ca.cos(heading), speed * ca.sin(heading), turn, turn - speed * ca.sin(hitch) / 3


def _beam(place: Any, speed: Any, tilt: Any, spin: Any, torque: Any) -> Sequence[Any]:
    moment = torque - place * (2 * speed * spin + 9.81 * ca.cos(tilt))
    return speed, (place * spin**2 - 9.81 * ca.sin(tilt)) / 1.4, spin, moment / (2 + place**2)


def _glider(x: Any, height: Any, speed: Any, climb: Any, lift: Any) -> Sequence[Any]:
    drag = (0.03 + 0.05 * lift**2) * speed**2
    turn = lift * speed - ca.cos(climb) / speed
    return speed * ca.cos(climb), speed * ca.sin(climb), -drag - ca.sin(climb), turn


def _tanks(upper: Any, lower: Any, pump: Any) -> Sequence[Any]:
    return pump - 0.6 * ca.sqrt(upper), 0.6 * ca.sqrt(upper) - 0.5 * ca.sqrt(lower)


ANY, POSITIVE = (-INF, INF), (0, INF)
TRAJECTORIES = {
    # With a fixed time step.
    "reactor": Trajectory(
        _reactor,
        lambda share, heat, cooling: 10 * (share - 0.6) ** 2 + heat**2 + 0.1 * cooling**2,
        (1, 0),
        (FREE, FREE),
        ((0, 1), (-0.2, 0.3), (0, 2)),
        duration=6,
    ),
    "fishery": Trajectory(
        lambda prey, hunters, effort: (
            prey * (1.2 - hunters - 0.5 * effort),
            hunters * (prey - 0.9 - 0.3 * effort),
        ),
        lambda prey, hunters, effort: (prey - 0.9) ** 2 + (hunters - 1.2) ** 2 + 0.05 * effort**2,
        (0.4, 0.6),
        (FREE, FREE),
        (POSITIVE, POSITIVE, (0, 1)),
        duration=10,
    ),
    "epidemic": Trajectory(
        _epidemic,
        lambda susceptible, infected, distancing: infected + distancing**2,
        (0.99, 0.01),
        (FREE, FREE),
        ((0, 1), (0, 0.08), (0, 0.8)),
        duration=15,
    ),
    "beam": Trajectory(
        _beam,
        lambda place, speed, tilt, spin, torque: place**2 + 0.01 * torque**2,
        (0.8, 0, 0, 0),
        (-0.5, 0, 0, 0),
        ((-1, 1), ANY, (-0.3, 0.3), ANY, (-15, 15)),
        duration=3,
    ),
    "magnet": Trajectory(
        lambda gap, speed, current, volts: (speed, 1 - (current / gap) ** 2, volts - 2 * current),
        lambda gap, speed, current, volts: (gap - 0.5) ** 2 + 0.02 * volts**2,
        (1.5, 0, 1.5),
        (0.5, 0, 0.5),
        ((0.2, 2), ANY, POSITIVE, (-5, 5)),
        duration=5,
    ),
    # With a free one.
    "satellite": Trajectory(
        lambda p, q, r, u, v, w: ((u - q * r) / 2, (v + 2 * p * r) / 3, (w - p * q) / 4),
        lambda p, q, r, u, v, w: 1 + 0.2 * (u**2 + v**2 + w**2),
        (1, -0.7, 0.5),
        (0, 0, 0),
        (ANY,) * 3 + ((-0.6, 0.6),) * 3,
        duration=5,
        is_duration_free=True,
    ),
    "trailer": Trajectory(
        _trailer,
        lambda x, y, heading, hitch, speed, steer: 1 + speed**2 / 4 + steer**2,
        (0, 0, 0, 0),
        (14, 5, 0, 0),
        (ANY, ANY, ANY, (-0.7, 0.7), (-1, 1.5), (-0.5, 0.5)),
        duration=10,
        is_duration_free=True,
    ),
    "glider": Trajectory(
        _glider,
        lambda x, height, speed, climb, lift: 1 + 0.5 * lift**2,
        (0, 2, 1, 0),
        (10, 0.5, FREE, 0),
        (ANY, POSITIVE, (0.3, INF), (-1, 1), (-0.5, 1.5)),
        duration=10,
        is_duration_free=True,
    ),
    "tanks": Trajectory(
        _tanks,
        lambda upper, lower, pump: 1,
        (0.1, 0.1),
        (1, 1.44),
        ((0.01, 2), (0.01, 2), (0, 1.2)),
        duration=10,
        is_duration_free=True,
    ),
    "puck": Trajectory(
        lambda x, y, u, v, east, north: (u, v, east - 0.3 * u, north - 0.3 * v),
        lambda x, y, u, v, east, north: 1 + 0.3 * (east**2 + north**2),
        (0, 0, 0, 0),
        (6, 2, 0, 0),
        (ANY,) * 4 + ((-1, 1),) * 2,
        duration=5,
        is_duration_free=True,
        path=lambda x, y, u, v, east, north: (x - 3) ** 2 + (y - 0.7) ** 2 - 1,
    ),
}


def load(name: str) -> Model:
    """The variables are each state and each control at every node, and then any free time step."""
    given, nodes = TRAJECTORIES[name], INTERVALS + 1
    states, series = len(given.first), len(given.bounds)
    x = ca.SX.sym("x", series * nodes + given.is_duration_free)
    values, step = ca.vertsplit(x[: series * nodes], nodes), given.duration / INTERVALS
    dt = x[-1] if given.is_duration_free else step
    defects = trapezoid_defects(values[:states], given.rates(*values), dt)
    path = given.path(*values) if given.path else ca.SX(0, 1)
    weights = np.r_[0.5, np.ones(INTERVALS - 1), 0.5]
    cost = dt * ca.sum1(ca.DM(weights) * given.cost(*values))

    first, last = np.array(given.first, dtype=float), np.array(given.last, dtype=float)
    lower, upper = (np.outer(side, np.ones(nodes)) for side in zip(*given.bounds, strict=True))
    for side in (lower, upper):
        side[:states, 0], side[:states, -1] = (
            first,
            np.where(np.isnan(last), side[:states, -1], last),
        )
    guess = np.zeros((series, nodes))
    guess[:states] = np.linspace(first, np.where(np.isnan(last), first, last), nodes).T
    x0, xl, xu = (
        np.r_[at_nodes.ravel(), of_step][: x.numel()]
        for at_nodes, of_step in ((guess, step), (lower, SHORTEST_SHARE * step), (upper, INF))
    )
    cu = np.r_[np.zeros(defects.numel()), np.full(path.numel(), INF)]
    return Model(x, cost, ca.vertcat(defects, path), x0, xl, xu, 0, cu)
