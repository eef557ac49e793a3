"""Compare solvers on some problems: python -m benchmarks.compare hs ipopt,default"""

import argparse
import json
import os
from pathlib import Path

THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS")


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", help="hs, small, cutest, large, grid, or names with commas")
    parser.add_argument(
        "solvers",
        type=lambda text: text.split(","),
        help="with commas, the baseline first: default, loqo, nitro, ipm-tr, pdpb, "
        "ipopt, cyipopt, pounce, trust-constr, slsqp",
    )
    parser.add_argument("--derivatives", type=int, choices=(0, 1, 2), default=2)
    parser.add_argument("--options", type=json.loads, default={}, help="as JSON, for our methods")
    parser.add_argument("--seconds", type=float, default=20, help="the limit for one solve")
    parser.add_argument("--move-start", type=int, metavar="SEED", help="move every x0 at random")
    parser.add_argument("--units", type=int, metavar="SEED", help="pose them in random units")
    parser.add_argument("--good-start", type=float, metavar="SHARE", help="start near a solution")
    parser.add_argument("--noise", type=float, metavar="LEVEL", help="with --derivatives 0")
    parser.add_argument("--jobs", type=int, default=1, help="above 1, a solve gets one thread")
    parser.add_argument("--each", action="store_true", help="print every run")
    parser.add_argument("--out", type=Path, help="save the runs as JSON")
    return parser.parse_args()


def main() -> None:
    arguments = vars(parse())
    prints_each, out = arguments.pop("each"), arguments.pop("out")
    os.environ.setdefault("RUST_LOG", "error")
    if arguments["jobs"] > 1:
        os.environ.update(dict.fromkeys(THREAD_COUNTS, "1"))
    # Only now, since BLAS reads its thread count as it loads.
    from .problem import best_values
    from .runner import Experiment, run
    from .score import score

    experiment, runs = Experiment(**arguments), []
    for finished in run(experiment):
        runs.append(finished)
        if prints_each:
            print(finished, flush=True)
    if out:
        out.write_text(json.dumps(runs))
    for solver in experiment.solvers:
        figures = score(solver, experiment.solvers[0], runs, best_values())._asdict()
        missed = figures.pop("missed")
        print(f"{solver:13}", *(f"{name}={value:.3g}" for name, value in figures.items()))
        print(" " * 13, "missed:", *missed)


if __name__ == "__main__":
    main()
