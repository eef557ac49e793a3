"""The settings that reach the solver, already checked. `docs/options.md` describes each."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Options:
    gtol: float = 1e-8
    ftol: float | None = None
    xtol: float = 1e-8
    barrier_tol: float = 1e-8
    maxiter: int | None = None
    maxfun: float = math.inf
    max_time: float = math.inf
    verbose: int = 0
    initial_barrier_parameter: float = 0.1
    initial_barrier_tolerance: float | None = None
    initial_tr_radius: float | None = None
    initial_constr_penalty: float | None = None
    linear_solver: str = "auto"
    quasi_newton: str = "auto"
    maxcor: int | None = None
    primal_dual: bool = True
    as_published: bool = False
    default_maxiter: int = 1000
    confirms_infeasibility: bool = True
    """Whether the default asks a second method. A `Solver` asks a second start in its place."""
    restores_first: bool = False
    """That second start only asks whether there is a feasible point, so restoration opens it."""
    is_ftol_absolute: bool = False
    """Only SLSQP's dialect sets this. It is not among the user's options."""

    @property
    def iteration_limit(self) -> int:
        return self.default_maxiter if self.maxiter is None else self.maxiter
