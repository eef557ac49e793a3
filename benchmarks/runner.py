"""Running each solve in a process of its own, so that a crash or a hang costs only that solve."""

import multiprocessing
import time
import warnings
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from multiprocessing.connection import Connection, wait

import numpy as np

from . import judge, solvers, variations
from .problem import Problem, names_in
from .score import OUT_OF_TIME, Run

BUILD_SECONDS = 900
REPEATS, REPEAT_SECONDS = 3, 0.3  # A short solve is repeated, and its best time counts.
STARTED = "started"


@dataclass(frozen=True)
class Experiment:
    problems: str
    solvers: Sequence[str]
    """The first is the baseline."""
    derivatives: int = 2
    options: dict = field(default_factory=dict)
    seconds: float = 20
    move_start: int | None = None
    units: int | None = None
    good_start: float | None = None
    noise: float | None = None
    jobs: int = 1


def run(experiment: Experiment) -> Iterator[Run]:
    context = multiprocessing.get_context("fork")
    waiting = deque(
        Run(name, solver) for name in names_in(experiment.problems) for solver in experiment.solvers
    )
    running, deadlines = {}, {}
    while waiting or running:
        while waiting and len(running) < experiment.jobs:
            task, (reader, writer) = waiting.popleft(), context.Pipe(duplex=False)
            process = context.Process(target=_solve, args=(task, experiment, writer))
            process.start()
            writer.close()
            running[reader], deadlines[reader] = (task, process), time.monotonic() + BUILD_SECONDS
        ready = wait(list(running), timeout=0.2)
        for reader in [r for r in running if r in ready or time.monotonic() > deadlines[r]]:
            task, process = running[reader]
            try:
                message = reader.recv() if reader in ready else task._replace(error=OUT_OF_TIME)
            except EOFError:
                message = task._replace(error="crashed")
            if message == STARTED:
                deadlines[reader] = time.monotonic() + experiment.seconds
                continue
            process.kill()
            process.join()
            del running[reader], deadlines[reader]
            yield message


def _solve(task: Run, experiment: Experiment, pipe: Connection) -> None:
    warnings.simplefilter("ignore")
    try:
        problem = Problem(task.problem)
        if experiment.move_start is not None:
            problem.move_start(experiment.move_start)
        posed, back = problem, None
        if experiment.good_start is not None:
            posed = variations.with_good_start(posed, experiment.good_start)
        if experiment.units is not None:
            posed, back = variations.in_other_units(posed, experiment.units)
        if experiment.noise is not None:
            posed = variations.with_noise(posed, experiment.noise)
        solve = solvers.prepare(task.solver, posed, experiment.derivatives, experiment.options)
        pipe.send(STARTED)
        times: list[float] = []
        while len(times) < REPEATS and sum(times) < REPEAT_SECONDS:
            posed.f.calls, start = 0, time.perf_counter()
            answer = solve()
            times.append(time.perf_counter() - start)
        counts = min(times), int(answer.iterations), posed.f.calls
        answer = back(answer) if back else answer
        quality = judge.measure(problem, np.asarray(answer.x, dtype=float), answer.y)
        pipe.send(Run(task.problem, task.solver, bool(answer.success), quality, *counts))
    except Exception as error:
        pipe.send(task._replace(error=repr(error)[:200]))
