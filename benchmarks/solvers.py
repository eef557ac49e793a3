"""Every solver at its default tolerances, on the same functions. `derivatives` is 2, 1 or 0."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import optimize, sparse

import scipy_ipm

from .problem import Problem

# Each peer, and the package that holds it.
PEERS = {
    "ipopt": "casadi",
    "uno": "casadi",
    "cyipopt": "cyipopt-wheels",
    "pounce": "pounce-solver",
    "trust-constr": "scipy",
    "slsqp": "scipy",
}
MAX_ITERATIONS = 3000
QUIET_IPOPT = {"print_level": 0, "sb": "yes", "max_iter": MAX_ITERATIONS}
UNO = {"preset": "filtersqp", "logger": "SILENT", "max_iterations": MAX_ITERATIONS}
QUIET_CASADI = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
}
IPOPT_INFINITY = 2e19
DIFFERENCED_TOLERANCE = 1e-6  # Forward differences cannot reach IPOPT's default.


class Answer(NamedTuple):
    x: np.ndarray
    y: np.ndarray | None
    """Signed so that grad f + J' y vanishes away from the bounds."""
    success: bool
    iterations: int


def load(name: str) -> None:
    """Load a solver's library, so that the processes forked for its solves need not."""
    if PEERS.get(name) == "casadi":
        ca.has_nlpsol(name)
    elif name in ("cyipopt", "pounce"):
        import_module(name)


def prepare(name: str, p: Problem, derivatives: int, options: dict) -> Callable[[], Answer]:
    """The part to be timed. Imports and modelling are done first. `options` go to ours alone."""
    if name == "ipopt" and derivatives:
        return _compiled_ipopt(p, derivatives)
    if name == "uno":
        return _compiled_uno(p, derivatives)
    if name in ("ipopt", "cyipopt", "pounce"):
        module = import_module("pounce" if name == "pounce" else "cyipopt")
        return partial(_native_interface, module, p, derivatives)
    if name == "slsqp":
        return partial(_slsqp, p, derivatives)
    method = None if name == "default" else name
    return partial(_minimize, method, p, derivatives, {} if name == "trust-constr" else options)


def minimize_keywords(p: Problem, derivatives: int, dense: bool) -> dict[str, Any]:
    form = "dense" if dense else "sparse"
    of_objective = [("jac", p.grad), ("hess", getattr(p.f_hess, form))][:derivatives]
    of_constraints = dict(
        [("jac", getattr(p.jac, form)), ("hess", getattr(p.c_hess, form))][:derivatives]
    )
    k, constraints = p.linear_count, []
    if k:
        matrix = p.A.toarray() if dense else p.A
        constraints.append(optimize.LinearConstraint(matrix, p.cl[:k], p.cu[:k]))
    if p.m > k:
        constraints.append(optimize.NonlinearConstraint(p.c, p.cl[k:], p.cu[k:], **of_constraints))
    is_bounded = np.isfinite(p.xl).any() or np.isfinite(p.xu).any()
    return dict(
        of_objective,
        fun=lambda x: p.f(x)[0],
        x0=p.x0.copy(),
        bounds=optimize.Bounds(p.xl, p.xu) if is_bounded else None,
        constraints=constraints,
        options={"maxiter": MAX_ITERATIONS},
    )


def _minimize(method: str | None, p: Problem, derivatives: int, options: dict) -> Answer:
    keywords = minimize_keywords(p, derivatives, p.is_dense)
    keywords["options"] |= options
    result = scipy_ipm.minimize(**keywords, method=method)  # It forwards trust-constr to SciPy.
    y = np.concatenate([np.zeros(0), *result.v[: len(keywords["constraints"])]])
    return Answer(result.x, y, result.success, result.nit)


def _slsqp(p: Problem, derivatives: int) -> Answer:
    keywords = minimize_keywords(p, min(derivatives, 1), dense=True)
    result = optimize.minimize(**keywords, method="SLSQP")
    return Answer(result.x, None, result.success, result.get("nit", 0))


class _Callbacks:
    """A problem as cyipopt and POUNCE take it."""

    def __init__(self, p: Problem, derivatives: int) -> None:
        self._p, self._linear, self._is_differenced = p, p.A.tocoo(), not derivatives
        self.iterations = 0
        self.constraints = p.constraints if p.linear_count else p.c
        self.gradient = p.grad if derivatives else partial(optimize.approx_fprime, f=self.objective)
        if derivatives == 2:
            hessian = p.lagrangian_hess
            self.hessian = lambda x, y, weight: hessian(x, y[p.linear_count :], weight)
            self.hessianstructure = lambda: (hessian.rows, hessian.columns)

    def objective(self, x: np.ndarray) -> float:
        return self._p.f(x)[0]

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        p = self._p
        if self._is_differenced and p.m > p.linear_count:
            curved = optimize.approx_fprime(x, p.c).reshape(-1, p.n)[p.jac.rows, p.jac.columns]
        else:
            curved = p.jac(x)
        return np.concatenate([self._linear.data, curved])

    def jacobianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        p, linear = self._p, self._linear
        return np.r_[linear.row, p.jac.rows + p.linear_count], np.r_[linear.col, p.jac.columns]

    def intermediate(self, *state: Any, **named: Any) -> bool:
        self.iterations = state[1] if state else named["iter_count"]
        return True


def _native_interface(module: Any, p: Problem, derivatives: int) -> Answer:
    callbacks, bounds = _Callbacks(p, derivatives), {"lb": p.xl, "ub": p.xu, "cl": p.cl, "cu": p.cu}
    bounds = {key: np.clip(v, -IPOPT_INFINITY, IPOPT_INFINITY) for key, v in bounds.items()}
    nlp = module.Problem(n=p.n, m=p.m, problem_obj=callbacks, **bounds)
    for key, value in _ipopt_options(derivatives).items():
        nlp.add_option(key, value)
    x, info = nlp.solve(p.x0.copy())
    return Answer(x, np.asarray(info["mult_g"]), info["status"] in (0, 1), callbacks.iterations)


def _ipopt_options(derivatives: int) -> dict[str, Any]:
    options = dict(QUIET_IPOPT)
    if derivatives < 2:
        options["hessian_approximation"] = "limited-memory"
    if not derivatives:
        options["tol"] = DIFFERENCED_TOLERANCE
    return options


def _compiled_ipopt(p: Problem, derivatives: int) -> Callable[[], Answer]:
    """CasADi's build of IPOPT and MUMPS, with no Python in the loop."""
    x, y, weight, none = ca.MX.sym("x", p.n), ca.MX.sym("y", p.m), ca.MX.sym("w"), ca.MX.sym("p", 0)
    jacobian = ca.vertcat(ca.DM(sparse.csc_matrix(p.A)), p.jac.function(x).T)
    options = {
        "ipopt": _ipopt_options(derivatives),
        "no_nlp_grad": True,
        "grad_f": ca.Function("grad_f", [x, none], [ca.MX(1, 1) + 0, p.grad.function(x)]),
        "jac_g": ca.Function("jac_g", [x, none], [ca.MX(p.m, 1), jacobian]),
    }
    if derivatives == 2:
        hessian = p.lagrangian_hess.function(x, y[p.linear_count :, 0], weight)
        options["hess_lag"] = ca.Function("hess_lag", [x, none, weight, y], [hessian])
    return _in_casadi("ipopt", p, options)


def _compiled_uno(p: Problem, derivatives: int) -> Callable[[], Answer]:
    """CasADi's build of Uno, as a filter SQP method. CasADi derives what it needs."""
    if derivatives != 2:
        raise ValueError("Uno runs only with exact Hessians")
    return _in_casadi("uno", p, {"uno": UNO, "expand": True})


def _in_casadi(plugin: str, p: Problem, options: dict[str, Any]) -> Callable[[], Answer]:
    x = ca.MX.sym("x", p.n)
    constraints = ca.densify(
        ca.vertcat(ca.mtimes(ca.DM(sparse.csc_matrix(p.A)), x), p.c.function(x))
    )
    nlp = {"x": x, "f": p.f.function(x), "g": constraints}
    solver = ca.nlpsol("solver", plugin, nlp, QUIET_CASADI | options)
    vectors = {"x0": p.x0, "lbx": p.xl, "ubx": p.xu, "lbg": p.cl, "ubg": p.cu}
    data = {key: ca.DM(vector) for key, vector in vectors.items()}

    def solve() -> Answer:
        result, stats = solver(**data), solver.stats()
        p.f.calls = stats["n_call_nlp_f"]
        point, multipliers = result["x"].full().ravel(), result["lam_g"].full().ravel()
        return Answer(point, multipliers, stats["success"], stats["iter_count"])

    return solve
