"""The derivatives of a solution with respect to parameters of its problem."""

from collections.abc import Callable, Mapping
from contextvars import copy_context
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .._fitting.least_squares import as_minimization
from .._interface.functions import as_numbers
from .._linalg.matrices import is_finite
from .._numbers import Array
from .._problem.budget import Budget
from .._solution.effects import DifferencedEffects, each_effect, from_effects
from .._solution.local_model import LocalModel, answered
from .._solution.problem import Problem
from .._solution.result import read_success
from .._stored import Sensitivity


def sensitivity(
    result: OptimizeResult, problem: Callable[[Array], Mapping[str, Any]], p: ArrayLike
) -> Sensitivity:
    """How the solution, its value and its multipliers move with parameters, from one solve.

    Parameters
    ----------
    result : OptimizeResult
        A success of ``minimize(**problem(p))`` or ``least_squares(**problem(p))``.
    problem : callable
        Takes a vector of parameters, and returns that function's keywords as a dict. A parameter
        may stand anywhere: in the objective, a constraint or a bound. It is called at `p` and
        at values on both sides of it, and nothing is solved again.
    p : array_like, shape (k,)
        The parameters. A single number counts as a vector of one.

    Returns
    -------
    object
        With the derivatives ``x``, of shape (n, k), ``fun``, of shape (k,), and ``v``, which has
        an array of k columns for each block of ``result.v``. They hold for as long as the active
        set stays the same.

    Raises
    ------
    ValueError
        If `result` is a failure, or does not solve ``problem(p)``.
    RuntimeError
        If the option `maxfun` or `max_time` is reached.

    Warns
    -----
    OptimizeWarning
        Naming the constraints and bounds that are weakly active or dependent, the variables of a
        flat direction, or a parameter in which the problem is not smooth.

    See Also
    --------
    covariance : Error bars for a constrained fit.

    Examples
    --------
    >>> from scipy_ipm import minimize, sensitivity
    >>> def problem(p):
    ...     disc = {"type": "ineq", "fun": lambda x: p[0] ** 2 - x @ x}
    ...     return {"fun": lambda x: -3 * x[0] - 4 * x[1], "x0": [0, 0], "constraints": disc}
    >>> slopes = sensitivity(minimize(**problem([5])), problem, [5])
    >>> slopes.x[:, 0].round(4), slopes.fun.round(4)
    (array([0.6, 0.8]), array([-5.]))
    """
    if not callable(problem):
        raise TypeError(f"problem must be a function of the parameters, not {problem!r:.80}")
    values, context = np.atleast_1d(as_numbers(p, "p")), copy_context()
    if values.ndim != 1 or not values.size or not is_finite(values):
        raise ValueError(f"p must be a vector of one or more finite numbers, not {p!r:.80}")

    def read(p: Array, budget: Budget | None = None) -> Problem:
        keywords = context.copy().run(problem, p.copy())
        if "cost" in result and isinstance(keywords, Mapping):
            keywords = as_minimization(keywords)
        return Problem.read(keywords, context, budget)

    solution, first = read_success(result), read(values)
    question = partial(_derivatives, partial(read, budget=first.budget), values)
    return answered(solution, first, question)


def _derivatives(read: Callable[[Array], Problem], p: Array, local: LocalModel) -> Sensitivity:
    effects = each_effect(DifferencedEffects(read, p, local), len(p))
    has_bounds = read(p).given.bounds is not None  # The last call leaves any shared state at p.
    return from_effects(local, effects, has_bounds)
