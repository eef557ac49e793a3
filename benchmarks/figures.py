"""What each table of the manual runs. A function returns its figures by their names in the page."""

import json
from collections.abc import Sequence
from pathlib import Path

from . import autodiff as with_jax
from . import batches as many_at_once
from . import coverage as error_bars
from . import everyday as everyday_calls
from . import fits as fitting
from . import ledger as accounting
from . import loops as warm_loops
from . import many_starts as searches
from . import peer_cache, performance_profile, resources, runner, tables
from .problem import SETS, Problem, best_values, names_in, stored_size
from .score import Run, score
from .series import Series
from .variations import Variation

JOBS = 2
LARGE_SECONDS, COLLOCATION_SECONDS = 60.0, 10.0
PROFILE = Path(__file__).parent.parent / "docs" / "performance-profile.png"
TIMED = ("ipopt", "default")
UNTIMED = ("loqo", "nitro", "ipm-tr", "pdpb", "uno", "pounce", "trust-constr", "slsqp")


def _pair(problems: str, peer: str, variation: Variation, **how: object) -> list[Series]:
    return [Series(problems, solver, variation, **how) for solver in ("default", peer)]


SOLVERS = [Series("cutest", name, is_timed=name in TIMED) for name in TIMED + UNTIMED]
VARIATIONS = {
    "From zeros": _pair("cutest", "ipopt", Variation(plain_start=0.0)),
    "From ones": _pair("cutest", "ipopt", Variation(plain_start=1.0)),
    "Other units": _pair("cutest", "ipopt", Variation(units=1)),
    "Offsets": _pair("cutest", "ipopt", Variation(offset=1)),
    "First derivatives only": _pair("cutest", "ipopt", Variation(derivatives=1)),
    "No derivatives": _pair("small", "slsqp", Variation(derivatives=0), is_timed=True),
    "… with offsets": _pair("small", "slsqp", Variation(derivatives=0, offset=1)),
    "… from a good start": _pair("small", "slsqp", Variation(derivatives=0, good_start=1e-3)),
    "… with noise": _pair("small", "slsqp", Variation(derivatives=0, noise=1e-9)),
}
LARGE = {
    name: _pair(problems, "ipopt", Variation(), seconds=LARGE_SECONDS, is_timed=True)
    for name, problems in (("Banded, on meshes and dense", "large"), ("Power flow", "grid"))
}
COLLOCATION = {
    name: _pair("collocation", "ipopt", variation, seconds=COLLOCATION_SECONDS, is_timed=True)
    for name, variation in (
        ("Exact Hessians", Variation()),
        ("First derivatives only", Variation(derivatives=1)),
    )
}
PAPERS = {
    ("nitro", "as published"): {"as_published": True},
    ("nitro", "as published, primal"): {"as_published": True, "primal_dual": False},
    ("nitro", "modern"): {},
    ("ipm-tr", "as published"): {"as_published": True, "gtol": 1e-6},
    ("ipm-tr", "modern"): {"gtol": 1e-6},
}


def _run(wanted: Sequence[Series], jobs: int) -> dict[Series, list[Run]]:
    """It also names the problems behind our counts, for which the tables have no room."""
    runs = runner.run(wanted, jobs)
    for series, own in runs.items():
        if series.solver == "default":
            result = score(own, own, best_values())
            posed = (f"{k}={v}" for k, v in series.variation._asdict().items() if v is not None)
            false = sorted(
                run.problem for run in own if run.success and run.problem in result.missed
            )
            print(series.problems, *posed, "\n  missed:", *result.missed)
            print("  of them false successes:", *false, "\n  at saddles:", *result.at_saddles)
    return runs


def _pairs(cases: dict[str, list[Series]], jobs: int) -> str:
    runs = _run([series for pair in cases.values() for series in pair], jobs)
    return tables.pairs({name: [runs[series] for series in pair] for name, pair in cases.items()})


def peers() -> dict[str, str]:
    """No table: it fills the peers' cache and builds every problem, on one core."""
    wanted = [*SOLVERS, *(series for pair in VARIATIONS.values() for series in pair)]
    runner.run([series for series in wanted if peer_cache.holds(series)], jobs=1)
    for name in (name for path in SETS.glob("*.txt") for name in names_in(path.stem)):
        if not stored_size(name):
            Problem(name)
    resources.pendulum(resources.PENDULUM_STEPS)
    return {}


def solvers() -> dict[str, str]:
    runs = {series.solver: own for series, own in _run(SOLVERS, JOBS).items()}
    performance_profile.draw(runs, best_values(), PROFILE)
    return {"solvers": tables.scores(runs), "losses": tables.losses(runs)}


def variations() -> dict[str, str]:
    return {"variations": _pairs(VARIATIONS, JOBS)}


def collocation() -> dict[str, str]:
    return {"collocation": _pairs(COLLOCATION, JOBS)}


def loops() -> dict[str, str]:
    return {"loops": tables.markdown(warm_loops.HEADER, warm_loops.compared())}


def fits() -> dict[str, str]:
    return {"fits": tables.markdown(fitting.HEADER, fitting.compared())}


def batches() -> dict[str, str]:
    together = tables.markdown(many_at_once.HEADER, many_at_once.compared())
    plain = tables.markdown(many_at_once.PLAIN_HEADER, many_at_once.plain())
    return {"batches": f"{together}\n\n{many_at_once.memory()}", "plain": plain}


def large() -> dict[str, str]:
    return {"large": _pairs(LARGE, jobs=1)}


def scale() -> dict[str, str]:
    return {"scale": tables.markdown(resources.HEADER, resources.at_scale())}


def everyday() -> dict[str, str]:
    summary = everyday_calls.summarised(list(everyday_calls.compared()))
    return {"everyday": tables.markdown(everyday_calls.SUMMARY_HEADER, summary)}


def coverage() -> dict[str, str]:
    return {"coverage": tables.markdown(error_bars.HEADER, error_bars.simulated())}


def many_starts() -> dict[str, str]:
    return {"many_starts": tables.markdown(searches.HEADER, searches.compared())}


def papers() -> dict[str, str]:
    printed, wanted = json.loads((SETS / "paper_counts.json").read_text()), {}
    for (method, variant), options in PAPERS.items():
        counts = printed[method].get("evaluations") or printed[method]["iterations"]
        wanted[method, variant] = Series(",".join(counts), method, options=json.dumps(options))
    runs = _run(list(wanted.values()), JOBS)
    return {"papers": tables.beside_papers(printed, {k: runs[s] for k, s in wanted.items()})}


def ledger() -> dict[str, str]:
    return {"ledger": accounting.ledger()}


def autodiff() -> dict[str, str]:
    return {"autodiff": tables.markdown(with_jax.HEADER, with_jax.compared())}


def ablation() -> dict[str, str]:
    from .ablation import HEADER, measured  # Only here: it names the solver's private parts.

    return {"ablation": tables.markdown(HEADER, measured(JOBS))}
