"""Run the experiments and rewrite the figures in docs/benchmarks.md: python -m benchmarks"""

import argparse
import json
import re
import subprocess
import sys
from pathlib import Path

from . import ablation, autodiff, everyday, many_starts, resources, tables
from .judge import Quality
from .score import Run

ROOT = Path(__file__).parent.parent
RUNS, PAGE = ROOT / "benchmarks" / "runs", ROOT / "docs" / "benchmarks.md"
OURS = ",".join(tables.OURS)

# The arguments of `benchmarks.compare`. Large problems run alone, since their threads count.
EXPERIMENTS = {
    "hessians": f"cutest ipopt,{OURS},pounce,trust-constr,slsqp --jobs 2 --seconds 5",
    "gradients": "cutest ipopt,default,slsqp --derivatives 1 --jobs 2 --seconds 5",
    "values": "small slsqp,default,cyipopt --derivatives 0 --jobs 2 --seconds 5",
    "moved": "cutest ipopt,default --move-start 1 --jobs 2",
    "units": f"cutest ipopt,{OURS} --units 1 --jobs 2 --seconds 5",
    "units-values": "small slsqp,default --derivatives 0 --units 1 --jobs 2 --seconds 5",
    "good-start": "small slsqp,default --derivatives 0 --good-start 0.001 --jobs 2",
    "noise": "small slsqp,default --derivatives 0 --noise 1e-9 --jobs 2",
    "grid": "grid ipopt,default --seconds 120",
    "large": "large ipopt,default --seconds 60",
    "loose": 'hs ipm-tr --options {"gtol":1e-6} --jobs 2',
    "published": 'hs loqo,nitro,ipm-tr,pdpb --options {"as_published":true} --jobs 2',
    "published-loose": 'hs ipm-tr --options {"as_published":true,"gtol":1e-6} --jobs 2',
    "published-primal": 'hs nitro --options {"as_published":true,"primal_dual":false} --jobs 2',
}
# Tables that measure themselves: their header, and what makes their rows.
TABLES = {
    "scale": (resources.HEADER, resources.at_scale),
    "everyday": (everyday.HEADER, everyday.compared),
    "many-starts": (many_starts.HEADER, many_starts.compared),
    "workers": (many_starts.WORKERS_HEADER, many_starts.with_workers),
    "ablation": (ablation.HEADER, ablation.measured),
    "autodiff": (autodiff.HEADER, autodiff.compared),  # Last: no process may fork after JAX runs.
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
    figures["large-by-problem"] = tables.by_problem(saved("large")[0], ["ipopt", "default"])
    figures["losses"] = tables.losses(*saved("hessians"))
    variants = {
        ("nitro", "as published"): "published",
        ("nitro", "as published, primal"): "published-primal",
        ("nitro", "modern"): "hessians",
        ("ipm-tr", "as published"): "published-loose",
        ("ipm-tr", "modern"): "loose",
    }
    figures["papers"] = tables.beside_papers(
        {key: saved(name)[0] for key, name in variants.items()}
    )
    for name, (header, _) in TABLES.items():
        figures[name] = tables.markdown(header, json.loads((RUNS / f"{name}.json").read_text()))
    figures["machine"] = tables.machine()

    def filled(match: re.Match[str]) -> str:
        return f"<!-- {match[1]} -->\n{figures[match[1]]}\n<!-- /{match[1]} -->"

    for page in (PAGE, PAGE.with_name("architecture.md")):
        page.write_text(re.sub(r"(?s)<!-- (\S+) -->.*?<!-- /\1 -->", filled, page.read_text()))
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
