"""Running solves in forked processes, so that a crash or a hang costs only that solve."""

import json
import math
import multiprocessing
import signal
import time
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing.connection import Connection

import numpy as np

from . import judge, peer_cache, solvers
from .problem import Problem, names_in, stored_size
from .score import OUT_OF_TIME, Run
from .series import Series

REPEATS, REPEAT_SECONDS = 3, 0.3  # A short solve is repeated, and its best time counts.
HUNG_SECONDS = 900  # By the clock, for a process that waits and so uses no processor time.
FORK = multiprocessing.get_context("fork")


def run(wanted: Sequence[Series], jobs: int) -> dict[Series, list[Run]]:
    runs: dict[Series, list[Run]] = {series: [] for series in wanted}
    for series, finished in each_run(runs, jobs):
        runs[series].append(finished)
    return runs


def each_run(wanted: Iterable[Series], jobs: int) -> Iterator[tuple[Series, Run]]:
    """Problem by problem, so that each is read once, and its solvers are timed side by side."""
    waiting = defaultdict(list)
    for series in wanted:
        solvers.load(series.solver)
        known = peer_cache.recall(series)
        for name in names_in(series.problems):
            if name in known:
                yield series, known[name]
            else:
                waiting[name].append(series)
    names = sorted(waiting, key=stored_size, reverse=True)  # So that no long one is left for last.
    pool = ProcessPoolExecutor(jobs, FORK)
    try:
        for finished in pool.map(_on_problem, names, map(waiting.get, names)):
            for series, one in finished:
                peer_cache.keep(series, one)
                yield series, one
    finally:
        pool.shutdown(cancel_futures=True)


def _on_problem(name: str, wanted: Sequence[Series]) -> list[tuple[Series, Run]]:
    """Our untimed solves share a process, since forking one costs more than most of them."""
    problem, runs = Problem(name), {}
    shared = [each for each in wanted if not each.is_timed and each.solver not in solvers.PEERS]
    for group in (shared, *([series] for series in wanted if series not in shared)):
        while left := [series for series in group if series not in runs]:
            runs.update(_in_one_process(problem, left))
    return list(runs.items())


def _in_one_process(problem: Problem, wanted: Sequence[Series]) -> dict[Series, Run]:
    """The runs up to and including the first that ends the process."""
    reader, writer = FORK.Pipe(duplex=False)
    process, runs = FORK.Process(target=_report, args=(problem, wanted, writer)), {}
    process.start()
    writer.close()
    try:
        for series in wanted:
            if not reader.poll(HUNG_SECONDS + series.seconds):
                error = OUT_OF_TIME
                break
            runs[series] = reader.recv()
        else:
            return runs
    except EOFError:
        process.join()
        error = OUT_OF_TIME if process.exitcode == -signal.SIGPROF else "crashed"
    finally:
        process.kill()
        process.join()
    return runs | {series: Run(problem.name, series.solver, error=error)}


def _report(problem: Problem, wanted: Sequence[Series], pipe: Connection) -> None:
    warnings.simplefilter("ignore")
    for series in wanted:
        try:
            pipe.send(_solve(problem, series))
        except Exception as error:
            signal.setitimer(signal.ITIMER_PROF, 0)
            pipe.send(Run(problem.name, series.solver, error=repr(error)[:200]))


def _solve(problem: Problem, series: Series) -> Run:
    posed, back = series.variation.pose(problem)
    options = json.loads(series.options)
    solve = solvers.prepare(series.solver, posed, series.variation.derivatives, options)
    times: list[float] = []
    while len(times) < (REPEATS if series.is_timed else 1) and sum(times) < REPEAT_SECONDS:
        signal.setitimer(signal.ITIMER_PROF, series.seconds)  # It ends the process, even in C.
        posed.f.calls, start = 0, time.perf_counter()
        answer = solve()
        times.append(time.perf_counter() - start)
    signal.setitimer(signal.ITIMER_PROF, 0)
    costs = min(times) if series.is_timed else math.nan, int(answer.iterations), posed.f.calls
    answer = back(answer)
    quality = judge.measure(problem, np.asarray(answer.x, dtype=float), answer.y)
    return Run(problem.name, series.solver, bool(answer.success), quality, *costs)
