"""`Solver`, the public face of a problem that is solved for many parameters."""

import threading
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .._autodiff.packages import imported
from .._interface.arguments import Arguments
from .._interface.bounds import check_bounds, read_start
from .._interface.callback import callback_form
from .._interface.constraints import as_objects
from .._interface.options import read_options
from .._minimize import read_method
from .._solution.record import Solution
from .._solution.result import as_result
from .._solution.warm_start import read_earlier
from .._solve import Kept, Task, solve
from .._stored import Sensitivity
from .attempts import Success, warm_then_cold
from .derivatives import Differentiator
from .many import Members
from .parameters import Parameters
from .problem import ParametricProblem, copied, require_places_for_p


class Solver:
    """A problem that is set up once, and then solved for many values of a parameter `p`.

    Checks, sparsity patterns, their analysis and JAX's compiled code are kept from one solve to
    the next, and each solve starts from the last success. See ``docs/solver.md``.

    Parameters
    ----------
    fun : callable
        The objective, ``fun(x, p) -> float``. Every other function takes `p` last too:
        ``jac(x, p)``, ``hess(x, p)``, ``hessp(x, vector, p)``, and a constraint's ``fun(x, p)``,
        ``jac(x, p)`` and ``hess(x, v, p)``.
    x0 : array_like, shape (n,)
        The start of the first solve, and of any other whose warm start fails.
    p : array_like, or dicts, lists and tuples of arrays
        A sample of the parameter. Every later value must have the same shapes.
    method : {'loqo', 'nitro', 'ipm-tr', 'pdpb'}, optional
        As in `minimize`, but none of SciPy's methods.
    jac, hess, hessp, bounds, constraints, tol, callback, options : optional
        As in `minimize`. With the option ``autodiff="jax"``, the functions and their derivatives
        are compiled now, for every `p`.

    See Also
    --------
    minimize : Solve a problem once.

    Examples
    --------
    >>> from scipy_ipm import Solver
    >>> disc = {"type": "ineq", "fun": lambda x, radius: radius**2 - x @ x}
    >>> solver = Solver(lambda x, radius: -3 * x[0] - 4 * x[1], [0, 0], 5, constraints=disc)
    >>> [solver.solve(radius).x.round(4) for radius in (5, 6)]
    [array([3., 4.]), array([3.6, 4.8])]
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        x0: ArrayLike,
        p: Any,
        method: str | Callable[..., Any] | None = None,
        jac: Any = None,
        hess: Any = None,
        hessp: Callable[..., Any] | None = None,
        bounds: Any = None,
        constraints: Any = (),
        tol: float | None = None,
        callback: Callable[..., Any] | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        if not callable(fun):
            raise TypeError(f"fun must be callable, not {fun!r:.80}")
        if callback is not None:
            callback_form(callback)
        task = Task(read_method(method), callback, *read_options(options, tol))
        given = Arguments(fun, x0, (), jac, hess, hessp, bounds, as_objects(constraints))
        require_places_for_p(given)
        self._set_up(copied(given), p, task, None, None)

    def _set_up(
        self, given: Arguments, p: Any, task: Task, last: Success | None, solved: Success | None
    ) -> None:
        self._parameters = Parameters(p, is_traced=task.extra.autodiff is not None)
        # The functions may change their sample, so a pickle takes another copy.
        sample, own = (self._parameters.joined(self._parameters.read(p)) for _ in range(2))
        self._given, self._made_with = given, (sample, task)
        self._problem = ParametricProblem(given, own, task.extra.autodiff)
        self._first_warm_start, self._last = task.extra.warm_start, last
        plain = task._replace(is_differentiated=task.extra.autodiff is not None)
        self._task = plain.changed(autodiff=None, warm_start=None)
        self._derivatives = Differentiator(self._problem, self._parameters, self._task)
        self._idle: list[Kept] = []  # Each solve takes one out, so threads never share it.
        self._in_thread, self._latest = threading.local(), solved

    def solve(
        self,
        p: Any,
        x0: ArrayLike | None = None,
        bounds: Any = None,
        warm_start: OptimizeResult | None = None,
    ) -> OptimizeResult:
        """Solve the problem for one value of the parameter.

        Parameters
        ----------
        p : array_like, or dicts, lists and tuples of arrays
            With the shapes of the `p` that the solver was made with.
        x0 : array_like, shape (n,), optional
            Start here, and use nothing of an earlier answer. By default the solve starts from the
            last success, and again from the solver's own `x0` if that fails.
        bounds : Bounds or sequence of (min, max) pairs, optional
            In place of the solver's own bounds, for this solve alone. Equal bounds fix a variable.
        warm_start : OptimizeResult, optional
            An earlier result, whose multipliers the solve takes. It starts at `x0`, or else where
            that result ended, and is not tried again from elsewhere.

        Returns
        -------
        OptimizeResult
            As from `minimize`. Test its ``success``.

        Raises
        ------
        ValueError
            If `p`, `x0` or `bounds` has another shape than when the solver was made.

        Examples
        --------
        >>> from scipy_ipm import Solver
        >>> solver = Solver(lambda x, p: (x[0] - p) ** 2 + (x[1] - x[0]) ** 2, [0, 0], 1)
        >>> solver.solve(3).x.round(4)
        array([3., 3.])
        >>> solver.solve(3, bounds=[(None, None), (1, 1)]).x.round(4)
        array([2., 1.])
        """
        # An earlier solution is not the one that was asked for.
        self._latest = self._in_thread.success = None
        leaves, last, earlier = self._parameters.read(p), self._last, self._first_warm_start
        if warm_start is not None:
            earlier = read_earlier(warm_start, "warm_start")
            x0 = earlier.details["last_x"] if x0 is None else x0
        elif last is not None:
            earlier = None
        given = self._posed(leaves, x0, bounds)
        solution = self._solve(given, last if x0 is None else None, earlier)
        if solution.success:
            success = Success.of(solution, leaves, given.bounds, last)
            self._last = self._latest = self._in_thread.success = success
        return as_result(solution)

    def solve_many(self, p: Any, x0: ArrayLike | None = None) -> OptimizeResult:
        """Solve the problem for many values of the parameter, in one call.

        Small problems are solved together: the functions get x in shape (n, k), and `p` with its
        members last. Functions that cannot take that are called for one member at a time. No
        answer depends on the other members, or on earlier solves. See ``docs/many.md``.

        Parameters
        ----------
        p : array_like, or dicts, lists and tuples of arrays
            As for `solve`, with a leading axis of members. An array without it is shared by all.
        x0 : array_like, shape (n,) or (members, n), optional
            The start of all the members, or of each. By default it is the solver's own.

        Returns
        -------
        OptimizeResult
            Its fields, such as ``x``, ``fun``, ``success``, ``status``, ``message`` and each array
            in ``v``, have a leading axis of members. A member that fails spoils no other.

        Raises
        ------
        ValueError
            If `p` or `x0` has the wrong shape.

        Examples
        --------
        >>> from scipy_ipm import Solver
        >>> disc = {"type": "ineq", "fun": lambda x, radius: radius**2 - x[0] ** 2 - x[1] ** 2}
        >>> solver = Solver(lambda x, radius: -3 * x[0] - 4 * x[1], [0, 0], 5, constraints=disc)
        >>> result = solver.solve_many([5, 6, 10])
        >>> result.success.all(), result.fun.round(4)
        (np.True_, array([-25., -30., -50.]))
        """
        x0, has_bounds = self._given.x0 if x0 is None else x0, self._given.bounds is not None
        return self._members.solve(self._task, self._parameters.read_many(p), x0, has_bounds)

    @cached_property
    def _members(self) -> Members:
        return Members(self._problem, self._parameters, self._task)

    def sensitivity(self) -> Sensitivity:
        """How the solution of the last `solve`, its value and its multipliers move with `p`.

        It takes one factorisation. With the option ``autodiff="jax"`` it is exact. Otherwise the
        functions are differenced in `p`, and must be defined on both sides of it.

        Returns
        -------
        object
            As from `scipy_ipm.sensitivity`: the derivatives ``x``, of shape (n, k), ``fun``, of
            shape (k,), and ``v``. The k columns belong to the floats of `p`, flattened in the
            order of `jax.tree.leaves`, which takes the entries of a dict by their sorted keys.

        Raises
        ------
        ValueError
            If nothing has been solved yet, or if the last `solve` in this thread failed.

        Warns
        -----
        OptimizeWarning
            If the derivative is one-sided or not determined: see ``docs/sensitivity.md``.

        Examples
        --------
        >>> from scipy_ipm import Solver
        >>> disc = {"type": "ineq", "fun": lambda x, radius: radius**2 - x @ x}
        >>> solver = Solver(lambda x, radius: -3 * x[0] - 4 * x[1], [0, 0], 5, constraints=disc)
        >>> solver.solve(5).success
        True
        >>> slopes = solver.sensitivity()
        >>> slopes.x[:, 0].round(4), slopes.fun.round(4)
        (array([0.6, 0.8]), array([-5.]))
        """
        if (success := getattr(self._in_thread, "success", self._latest)) is None:
            raise ValueError(
                "There is no solution to differentiate: call solve first, and test its success"
            )
        return self._derivatives.sensitivity(success)

    def solution(self, p: Any, x0: ArrayLike | None = None) -> Any:
        """The minimiser as a JAX function of `p`.

        It works under `jax.jit`, `jax.grad`, `jax.jacfwd` and `jax.vmap`. Its derivatives are
        those of `sensitivity`, and there are none of higher order. It needs the extra ``jax``.

        Parameters
        ----------
        p : array_like, or dicts, lists and tuples of arrays
            With the shapes of the `p` that the solver was made with. It may be traced.
        x0 : array_like, shape (n,), optional
            The start, which may be traced too. By default it is the solver's own. Nothing of an
            earlier solve is used, so the same arguments always give the same answer.

        Returns
        -------
        jax.Array, shape (n,)
            In JAX's default precision, though the solve is always in double. Under `jax.jit` or
            `jax.vmap`, where JAX cannot raise, a failed solve makes it and its derivatives NaN.

        Raises
        ------
        RuntimeError
            If the solve fails, and the value of `p` is known during the call.

        Examples
        --------
        >>> import jax
        >>> from scipy_ipm import Solver
        >>> disc = {"type": "ineq", "fun": lambda x, radius: radius**2 - x @ x}
        >>> solver = Solver(
        ...     lambda x, radius: -3 * x[0] - 4 * x[1],
        ...     [0, 0],
        ...     5,
        ...     constraints=disc,
        ...     options={"autodiff": "jax"},
        ... )
        >>> area = jax.jit(jax.grad(lambda radius: solver.solution(radius).prod()))
        >>> round(float(area(5.0)), 4)
        4.8
        """
        return self._minimiser(p, x0)

    @cached_property
    def _minimiser(self) -> Callable[[Any, Any], Any]:
        jax = imported("jax", "p", "Solver.solution")
        from .jax_function import Host, Minimiser

        with jax.core.eval_context():
            sizes = self._members.layout.sizes
        bounds, n = self._given.bounds, len(self._given.x0)
        return Minimiser(Host(self._solve_afresh, self._derivatives, bounds, n, sizes))

    def _solve_afresh(self, leaves: list[Any], starts: Any) -> Iterable[Solution]:
        """One member takes the same path as many, so that `jax.vmap` changes no answer."""
        count, x0 = len(leaves[0]), self._given.x0 if starts is None else starts
        if self._members.entries:
            task = self._task if count > 1 else self._task.changed(workers=None, progress=False)
            return self._members.solutions(task, leaves, x0)
        each = zip(np.broadcast_to(x0, (count, len(self._given.x0))), *leaves, strict=True)
        posed = (self._posed(self._parameters.copied(own), start, None) for start, *own in each)
        return (self._solve(given, None, None) for given in posed)

    def _posed(self, leaves: list[Any], x0: Any, bounds: Any) -> Arguments:
        """The functions get their own copy of p, which they may change."""
        p = self._parameters.joined([np.copy(v) if type(v) is np.ndarray else v for v in leaves])
        given, n = self._problem.at(p), len(self._given.x0)
        if bounds is not None:
            given = given._replace(bounds=check_bounds(bounds, n))
        if x0 is not None:
            given = given._replace(x0=read_start(x0))
            if len(given.x0) != n:
                raise ValueError(
                    f"x0 must have {n} entries, as when the solver was made, not {len(given.x0)}"
                )
        return given

    def _solve(self, given: Arguments, last: Success | None, earlier: Any) -> Solution:
        """Start from the `last` success if there is one, or else with any `earlier` multipliers."""
        try:
            kept = self._idle.pop()
        except IndexError:
            kept = Kept()
        self._problem.call.allow(self._task.options.max_time)
        try:
            if last is not None:
                return warm_then_cold(self._task, given, last, kept)
            return solve(self._task.changed(warm_start=earlier), given, None, kept)
        except BaseException:
            kept.forget()  # It may have been left in the middle of a change.
            raise
        finally:
            self._idle.append(kept)

    def __getstate__(self) -> tuple[Any, ...]:
        solved = getattr(self._in_thread, "success", self._latest)
        return self._given, *self._made_with, self._last, solved

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._set_up(*state)
