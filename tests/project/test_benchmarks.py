"""The benchmarks' judge, score, ledger and switches, on which every published figure rests."""

import inspect
from importlib.util import find_spec
from math import isnan
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

from benchmarks import __main__ as command
from benchmarks.accounts import PHASES, PURPOSES, calls_by_phase, evaluations_by_purpose
from benchmarks.judge import Quality, measure
from benchmarks.mechanisms import MECHANISMS, place_of, replaced, watched
from benchmarks.performance_profile import ratios
from benchmarks.score import OUT_OF_TIME, Run, score
from problems import hs71
from scipy_ipm import minimize
from scipy_ipm._run.controller import REMEDIES

# min x[0] + x[1] on the disc of radius √2, with x[1] >= -5. The answer is (-1, -1), with y = 1/2.
DISC = SimpleNamespace(
    n=2,
    m=1,
    f=lambda x: [x.sum()],
    grad=lambda x: np.ones(2),
    constraints=lambda x: np.array([x @ x]),
    jacobian=lambda x: sparse.csr_array([2 * x]),
    hessian=lambda x, y: 2 * y[0] * np.eye(2),
    xl=np.array([-np.inf, -5]),
    xu=np.full(2, np.inf),
    cl=np.array([-np.inf]),
    cu=np.array([2.0]),
)


@pytest.mark.parametrize(
    ("x", "y", "is_solution"),
    [
        ([-1, -1], [0.5], True),
        ([-1, -1], None, True),
        ([-1, -1], [0.4], False),
        ([1, 1], [-0.5], False),
        ([1, 1], None, False),
        ([-0.5, -0.5], [1], False),
        ([-2, -2], [0.25], False),
        ([np.nan, 0], [0], False),
    ],
)
def test_judge(x, y, is_solution):
    quality = measure(DISC, np.array(x, dtype=float), y and np.array(y, dtype=float))
    assert quality.is_solution(best=None) == is_solution


@pytest.mark.parametrize(
    ("x", "y", "best", "is_saddle"),
    [([-1, -1], 0.5, None, False), ([1, 1], -0.5, None, True), ([1, 1], -0.5, 2.0, False)],
)
def test_the_top_of_a_circle_is_solved_but_a_saddle(x, y, best, is_saddle):
    circle = SimpleNamespace(**vars(DISC) | {"cl": DISC.cu})
    quality = measure(circle, np.array(x, dtype=float), np.array([y]))
    assert quality.is_solution(best)
    assert quality.is_saddle(best) == is_saddle


def test_score():
    good, saddle, wrong = Quality(1, 0, 1e-9), Quality(2, 0, 1e-7, 0.1), Quality(2, 0, 1)
    peer = [Run(name, "peer", True, good, 1.0, 10, 10) for name in "abcde"]
    ours = [
        Run("a", "ours", True, good, 0.5, 10, 20),
        Run("b", "ours", True, saddle, 0.125, 10, 20),
        Run("c", "ours", True, wrong, 9.0, 99, 99),
        Run("d", "ours", error="crashed"),
        Run("e", "ours", error=OUT_OF_TIME),
    ]
    result = score(ours, peer, dict.fromkeys("abcde", 1.0))
    assert result[:10] == pytest.approx((5, 2, 1, 1, 1, 1, 1, 0.25, 1, 2))
    assert (result.missed, result.at_saddles) == (["c", "d", "e"], ["b"])


def test_an_untimed_run_gives_counts_but_no_time_ratio():
    untimed = Run("a", "peer", True, Quality(1, 0, 0), evaluations=10)
    result = score([untimed._replace(seconds=1.0, evaluations=5)], [untimed], {})
    assert isnan(result.time_ratio)
    assert result.evaluation_ratio == pytest.approx(0.5)


def test_a_profile_measures_against_the_best_solver_that_solved_each_problem():
    good, wrong = Quality(1, 0, 0), Quality(1, 0, 1)
    costs = {
        "ours": [(good, 10), (good, 30), (wrong, 5)],
        "peer": [(good, 40), (wrong, 1), (wrong, 5)],
    }
    runs = {
        solver: [
            Run(name, solver, True, q, iterations=k)
            for name, (q, k) in zip("abc", own, strict=True)
        ]
        for solver, own in costs.items()
    }
    found = {solver: own.tolist() for solver, own in ratios(runs, {}, "iterations").items()}
    assert found == {"ours": [1, 1, np.inf], "peer": [4, np.inf, np.inf]}


# The gradient vanishes at the start, which is a saddle.
FROM_A_SADDLE = {"fun": lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, "x0": [0.0, 0.0]}


def test_the_ledger_charges_every_evaluation_once():
    counts = evaluations_by_purpose(FROM_A_SADDLE)
    assert counts.total() == minimize(**FROM_A_SADDLE).nfev
    assert counts.keys() >= {"Start and scaling", "Differences", "Saddles and plateaus"}


def test_the_ledger_finds_every_phase_and_repeats_exactly():
    minimize(**FROM_A_SADDLE)
    counts = calls_by_phase(FROM_A_SADDLE)
    assert counts.keys() == PHASES.keys()
    assert calls_by_phase(FROM_A_SADDLE) == counts


def test_the_ledger_names_modules_that_exist():
    parts = {part for parts in (*PURPOSES.values(), *PHASES.values()) for part in parts}
    assert [part for part in parts if not find_spec(f"scipy_ipm.{part}")] == []


@pytest.mark.parametrize("mechanism", MECHANISMS)
def test_a_switch_replaces_what_exists_by_its_like(mechanism):
    for name, new in MECHANISMS[mechanism].items():
        old = getattr(*place_of(name))
        assert callable(old) == callable(new)
        if callable(old):
            inspect.signature(new).bind(*inspect.signature(old).parameters)
    with replaced(MECHANISMS[mechanism]):
        assert minimize(**hs71()).fun == pytest.approx(17.014017, rel=1e-6)


def test_a_switch_for_something_that_is_gone_is_an_error():
    with pytest.raises(AttributeError, match="gone"), replaced({"_run.at_stall.gone": None}):
        pass


def test_every_remedy_that_continues_a_run_has_a_switch():
    switched = {getattr(*place_of(name)) for switch in MECHANISMS.values() for name in switch}
    left = {
        remedy.__name__ for own in REMEDIES.values() for remedy in own if remedy not in switched
    }
    assert left == {"succeed", "call_unbounded", "hand_back"}  # The last goes with the SQP steps.


def test_a_switch_reaches_the_remedies_and_is_undone():
    with replaced(
        MECHANISMS["Leaving saddles"]
        | MECHANISMS["Leaving plateaus"]
        | MECHANISMS["Returning to a lower point"]
    ):
        assert minimize(**FROM_A_SADDLE).fun == pytest.approx(1)
    assert minimize(**FROM_A_SADDLE).fun == pytest.approx(0, abs=1e-8)


def test_watching_changes_nothing_and_tells_which_mechanisms_were_reached():
    with watched() as reached:
        result = minimize(**FROM_A_SADDLE)
    assert result.nfev == minimize(**FROM_A_SADDLE).nfev
    assert "Leaving saddles" in reached
    assert "Bundle steps" not in reached


def test_every_table_has_one_place():
    text = "".join(page.read_text(encoding="utf-8") for page in command.PAGES)
    for name in (*command.TABLES, "losses", "machine"):
        assert text.count(f"<!-- {name} -->\n") == text.count(f"<!-- /{name} -->") == 1, name


def test_a_figure_replaces_only_its_own_place(tmp_path, monkeypatch):
    page, text = tmp_path / "page.md", "<!-- a -->\n{}<!-- /a -->\n<!-- b -->\n{}<!-- /b -->\n"
    page.write_text(text.format("", "kept\n"))
    monkeypatch.setattr(command, "PAGES", [page])
    for figure in ("first", "second"):
        command.write({"a": figure})
        assert page.read_text() == text.format(f"{figure}\n", "kept\n")


def test_the_batches_are_judged_against_their_peers():
    pytest.importorskip("casadi")
    from benchmarks import batches

    for *_, together, worse in batches.compared(members=4):
        assert (together, worse) == ("100.0%", 0)
    ((_, fits, ours, theirs, lost, *_),) = batches.plain([(30, 2)])
    assert fits >= ours >= theirs > lost == 0
