"""Getting strictly inside the `keep_feasible` rows before the objective is ever called."""

import dataclasses
from itertools import islice

import numpy as np

from .._linalg.linear_solver import LinearSolver, Tally
from .._numbers import Array
from .._options import Options
from .._problem.curvature import Curvature
from .._problem.function import Function
from .._problem.model import PUSH, Model
from .._problem.slack_form import SlackProblem
from .restoration import restore
from .workspace import Workspace

MAX_STEPS = 500


def move_inside(model: Model, x: Array, options: Options, tally: Tally) -> Array:
    """Algorithm 3.1's first phase: restoration on the kept rows alone, with f switched off.

    Its barrier keeps the slacks off their limits, so the rows come to hold strictly as they
    approach the slacks. Returns the last point reached, which the caller must check.
    """
    nothing = np.zeros((1, len(x)))
    kept_alone = dataclasses.replace(
        model,
        objective=Function("fun", 1, nothing.__matmul__, nothing),
        row_lower=np.where(model.kept, model.row_lower, -np.inf),
        row_upper=np.where(model.kept, model.row_upper, np.inf),
        kept=np.zeros_like(model.kept),
    )
    problem = SlackProblem(kept_alone, x, PUSH)
    solver = LinearSolver(options.linear_solver, tally)
    work = Workspace(options, solver, Curvature(kept_alone, options, problem.units))
    for iterate in islice(restore(problem, problem.start, work), MAX_STEPS):
        x = iterate.point.user_x
        if model.is_inside(x):
            break
    return x
