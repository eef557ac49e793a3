"""Compare solvers on some problems: python -m benchmarks.compare hs ipopt,default"""

import argparse
import json
from pathlib import Path

from .environment import set_environment


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", help="a set of benchmarks/sets, or names with commas")
    parser.add_argument(
        "solvers",
        type=lambda text: text.split(","),
        help="with commas, the baseline first: default, loqo, nitro, ipm-tr, pdpb, "
        "ipopt, uno, cyipopt, pounce, trust-constr, slsqp",
    )
    parser.add_argument("--derivatives", type=int, choices=(0, 1, 2), default=2)
    parser.add_argument("--options", type=json.loads, default={}, help="as JSON, for our methods")
    parser.add_argument("--seconds", type=float, default=20, help="of processor time, for a solve")
    parser.add_argument("--move-start", type=int, metavar="SEED", help="move every x0 at random")
    parser.add_argument("--plain-start", type=float, metavar="VALUE", help="x0 is all this value")
    parser.add_argument("--offset", type=int, metavar="SEED", help="count from distant zeros")
    parser.add_argument("--units", type=int, metavar="SEED", help="pose them in random units")
    parser.add_argument("--good-start", type=float, metavar="SHARE", help="start near a solution")
    parser.add_argument("--noise", type=float, metavar="LEVEL", help="with --derivatives 0")
    parser.add_argument("--jobs", type=int, default=1, help="above 1, a solve gets one thread")
    parser.add_argument("--each", action="store_true", help="print every run")
    parser.add_argument("--out", type=Path, help="save the runs as JSON")
    return parser.parse_args()


def main() -> None:
    given = parse()
    set_environment(one_thread=given.jobs > 1)
    from .problem import best_values
    from .runner import each_run
    from .score import score
    from .series import Series
    from .variations import Variation

    variation = Variation(*(getattr(given, name) for name in Variation._fields))
    how = variation, json.dumps(given.options), given.seconds
    runs = {solver: [] for solver in given.solvers}
    wanted = [Series(given.problems, solver, *how, is_timed=True) for solver in runs]
    for series, finished in each_run(wanted, given.jobs):
        runs[series.solver].append(finished)
        if given.each:
            print(finished, flush=True)
    if given.out:
        given.out.write_text(json.dumps([run for own in runs.values() for run in own]))
    for solver, own in runs.items():
        figures = score(own, runs[given.solvers[0]], best_values())._asdict()
        missed, at_saddles = figures.pop("missed"), figures.pop("at_saddles")
        print(f"{solver:13}", *(f"{name}={value:.3g}" for name, value in figures.items()))
        print(" " * 13, "missed:", *missed)
        print(" " * 13, "at saddles:", *at_saddles)


if __name__ == "__main__":
    main()
