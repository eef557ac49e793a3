"""Where the evaluations and the Python calls go: python -m benchmarks.ledger [problems]"""

import sys
import warnings
from collections import Counter

from .accounts import OTHER, PHASES, calls_by_phase, evaluations_by_purpose
from .problem import Problem, names_in
from .solvers import minimize_keywords
from .tables import markdown
from .variations import Variation

PROBLEMS = "hs"
OPTIONS = {"maxiter": 100}  # Or one run that never ends would outweigh all the others.
CASES = {
    "Exact Hessians": Variation(),
    "No derivatives": Variation(derivatives=0),
    "No derivatives, good start": Variation(derivatives=0, good_start=1e-3),
}
PURPOSES_AS_SHOWN = (
    "Start and scaling",
    "Line search",
    "Differences",
    "Measuring curvature",
    "Noise and kinks",
    "Saddles and plateaus",
    OTHER,
)


def ledger(problems: str = PROBLEMS) -> str:
    """Totals over the problems, for the default method."""
    warnings.simplefilter("ignore")
    evaluations, calls = ({case: Counter() for case in CASES} for _ in range(2))
    for problem in map(Problem, names_in(problems)):
        for case, variation in CASES.items():
            posed, _ = variation.pose(problem)
            call = minimize_keywords(posed, variation.derivatives, posed.is_dense) | {
                "options": OPTIONS
            }
            evaluations[case] += evaluations_by_purpose(call)
            calls[case] += calls_by_phase(call)
    by_purpose = _table("Evaluations", PURPOSES_AS_SHOWN, evaluations)
    return f"{by_purpose}\n\n{_table('Python calls', tuple(PHASES), calls)}"


def _table(title: str, accounts: tuple[str, ...], counts: dict[str, Counter[str]]) -> str:
    rows = ([case, own.total(), *(own[name] for name in accounts)] for case, own in counts.items())
    return markdown([title, "All", *accounts], rows)


if __name__ == "__main__":
    print(ledger(*sys.argv[1:]))
