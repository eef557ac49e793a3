"""Run the experiments and rewrite the figures in docs/benchmarks.md: python -m benchmarks"""

import argparse
import json
import re
import subprocess
import sys
from pathlib import Path

from . import everyday, resources, tables
from .judge import Quality
from .score import Run

ROOT = Path(__file__).parent.parent
RUNS, PAGE = ROOT / "benchmarks" / "runs", ROOT / "docs" / "benchmarks.md"
OURS = ",".join(tables.OURS)
QUASI_NEWTON_MODELS = "pendulum:2000,chain:20000,obstacle:200,entropy:200"

# The arguments of `benchmarks.compare`. Large problems run alone, since their threads count.
EXPERIMENTS = {
    "hessians": f"cutest ipopt,{OURS},pounce,trust-constr,slsqp --jobs 2",
    "gradients": f"cutest ipopt,{OURS},slsqp --derivatives 1 --jobs 2",
    "values": f"small slsqp,{OURS},cyipopt --derivatives 0 --jobs 2",
    "moved": "cutest ipopt,default --move-start 1 --jobs 2",
    "units": f"cutest ipopt,{OURS} --units 1 --jobs 2 --seconds 5",
    "units-values": "small slsqp,default --derivatives 0 --units 1 --jobs 2 --seconds 5",
    "good-start": "small slsqp,default --derivatives 0 --good-start 0.001 --jobs 2",
    "noise": "small slsqp,default --derivatives 0 --noise 1e-9 --jobs 2",
    "grid": "grid ipopt,default --seconds 120",
    "large": f"large ipopt,{OURS},pounce --seconds 60",
    "large-gradients": f"{QUASI_NEWTON_MODELS} ipopt,default --derivatives 1 --seconds 60",
    "loose": 'hs ipm-tr --options {"gtol":1e-6} --jobs 2',
}
# Tables that measure themselves: their header, and what makes their rows.
TABLES = {
    "scale": (resources.HEADER, resources.at_scale),
    "everyday": (everyday.HEADER, everyday.compared),
}


def measure(name: str) -> None:
    RUNS.mkdir(exist_ok=True)
    out = RUNS / f"{name}.json"
    if name in TABLES:
        out.write_text(json.dumps(list(TABLES[name][1]())))
    else:
        command = [sys.executable, "-m", "benchmarks.compare", *EXPERIMENTS[name].split()]
        subprocess.run([*command, "--out", out], cwd=ROOT, check=True)


def saved(name: str) -> tuple[list[Run], list[str]]:
    """An experiment's runs and solvers."""
    runs = [Run(*fields) for fields in json.loads((RUNS / f"{name}.json").read_text())]
    solvers = EXPERIMENTS[name].split()[1].split(",")
    return [run._replace(quality=Quality(*run.quality)) for run in runs], solvers


def publish() -> None:
    """Each figure replaces what stands between the page's two comments of its name."""
    figures = {name: tables.scores(*saved(name)) for name in EXPERIMENTS}
    figures["large-by-problem"] = tables.by_problem(*saved("large"))
    figures["losses"] = tables.losses(*saved("hessians"))
    figures["papers"] = tables.beside_papers(
        {"nitro": saved("hessians")[0], "ipm-tr": saved("loose")[0]}
    )
    for name, (header, _) in TABLES.items():
        figures[name] = tables.markdown(header, json.loads((RUNS / f"{name}.json").read_text()))
    figures["machine"] = tables.machine()

    def filled(match: re.Match[str]) -> str:
        return f"<!-- {match[1]} -->\n{figures[match[1]]}\n<!-- /{match[1]} -->"

    PAGE.write_text(re.sub(r"(?s)<!-- (\S+) -->.*?<!-- /\1 -->", filled, PAGE.read_text()))
    profile = tables.performance_profile(*saved("hessians"))
    profile.savefig(PAGE.with_name("performance-profile.png"), dpi=100)


def main() -> None:
    known = [*EXPERIMENTS, *TABLES]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", nargs="*", choices=known, default=known, help="keep the saved runs of the others"
    )
    chosen = parser.parse_args().only
    for name in known:
        if name in chosen or not (RUNS / f"{name}.json").exists():
            print(f"== {name}", flush=True)
            measure(name)
    publish()


if __name__ == "__main__":
    main()
