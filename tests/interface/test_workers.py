"""Workers solve the caller's problem or say that they cannot, and end cleanly."""

import os
import pickle
import subprocess
import sys
import threading
import types
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from textwrap import dedent

import numpy as np
import pytest
from numpy.testing import assert_allclose

import scipy_ipm
from scipy_ipm import minimize, multistart

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="It waits for a child")
MODEL = "centre = 0\ndef cost(x):\n    return ((x - centre) ** 2).sum()\n"
SCRIPT = """
import ctypes, functools, multiprocessing, os, sys, threading, time
import numpy as np, model
from scipy_ipm import minimize, multistart

absolute = ctypes.CDLL(None).abs if os.name == "posix" else abs
cached = functools.cache(lambda *x: sum((v - absolute(-3)) ** 2 for v in x))

def native(x):
    return cached(*x) + 0 * absolute(1)

def error_of(call):
    try:
        call()
    except BaseException as error:
        return error

def interrupted(x):
    if x[0] > 0:
        time.sleep(600)
    raise KeyboardInterrupt

if __name__ == "__main__":
    model.centre = 2
"""


@pytest.fixture
def run_script(tmp_path):
    """In a new interpreter with no tools on its path, where no other test has left threads."""

    def run(body):
        (tmp_path / "model.py").write_text(MODEL)
        lines = "".join(f"    {line}\n" for line in dedent(body).splitlines())
        (tmp_path / "script.py").write_text(
            f"{SCRIPT}{lines}    assert not multiprocessing.active_children()\n"
        )
        env = {name: value for name, value in os.environ.items() if "THREADS" not in name}
        env |= {"PYTHONPATH": str(Path(scipy_ipm.__file__).parents[1]), "PATH": str(tmp_path)}
        command = [sys.executable, tmp_path / "script.py"]
        done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=120)
        assert not (done.returncode or done.stderr), done.stderr
        return done.stdout

    return run


def test_workers_share_the_cores_and_end_cleanly(run_script):
    printed = run_script("""
        two, caller = {"workers": 2}, os.getpid()

        def frugal(x):
            assert os.getpid() == caller or os.environ["OPENBLAS_NUM_THREADS"] == "1"
            return (x[0] - 2) ** 2

        many = os.cpu_count() + 1
        found = multistart(frugal, [1], starts=2, workers=many, options={"verbose": 1})
        assert np.allclose(found.x, 2)

        def stuck(x):
            time.sleep(600 * (os.getpid() != caller))
            return x @ x

        assert "max_time" in minimize(stuck, [0, 0], options=two | {"max_time": 0.3}).message
        error = error_of(lambda: multistart(interrupted, [1], starts=[-1, 1], workers=2))
        assert isinstance(error, KeyboardInterrupt)
        error = error_of(lambda: multistart(lambda x: os._exit(1), [1], workers=2))
        assert "workers" in str(error)
    """)
    assert printed.count("iterations:") == 2


def test_what_new_processes_lack_is_refused_and_a_pool_of_forks_has_it(run_script):
    run_script("""
        lock = threading.Lock()
        for fun in (model.cost, lambda x: x @ x + lock.locked()):
            error = error_of(lambda: minimize(fun, [1], options={"workers": 2}))
            assert isinstance(error, ValueError) and "`map` of your own" in str(error)
        if sys.platform == "linux":
            with multiprocessing.get_context("fork").Pool(2) as pool:
                assert np.allclose(minimize(model.cost, [1], options={"workers": pool.map}).x, 2)
        assert np.allclose(minimize(native, [0], options={"workers": 2}).x, 3)
    """)


def test_an_exception_of_the_scripts_own_class_can_be_caught(run_script):
    run_script("""
        class Tangled(Exception):
            def __init__(self, cell, text):
                super().__init__(f"{text} at {cell}")

        def fails(x):
            raise Tangled(7, "a knot")

        error = error_of(lambda: multistart(fails, [0], starts=[0], workers=2))
        assert type(error) is Tangled and str(error) == "a knot at 7"
    """)


SIMULATOR = """
import sys
from subprocess import PIPE, Popen

PROGRAM = "import sys\\nfor line in sys.stdin: print((float(line) - 3) ** 2, flush=True)"

def start():
    return Popen([sys.executable, "-c", PROGRAM], stdin=PIPE, stdout=PIPE, text=True)

def ask(process, x):
    for value in x:
        print(value, file=process.stdin, flush=True)
    return sum(float(process.stdout.readline()) for _ in x)

PROCESS = start()

def cost(x):
    return ask(PROCESS, x)
"""


@linux_only
def test_each_worker_starts_its_own_simulator(run_script, tmp_path):
    (tmp_path / "simulator.py").write_text(SIMULATOR)
    run_script("""
        import simulator

        def cost(x):
            os.waitpid(simulator.PROCESS.pid, os.WNOHANG)  # It raises for the child of another.
            return simulator.cost(x)

        assert np.allclose(minimize(cost, np.zeros(6), options={"workers": 2}).x, 3)
        own = simulator.start()
        fun = lambda x: simulator.ask(own, x)
        error = error_of(lambda: multistart(fun, [1], starts=1, workers=2))
        assert "cannot be sent to the workers" in str(error), repr(error)
    """)


def test_a_busy_worker_is_killed_with_the_processes_that_it_started(run_script, tmp_path):
    run_script(f"""
        import contextlib, pathlib, psutil, subprocess
        note = pathlib.Path({str(tmp_path / "pid")!r})

        def fun(x):
            if x[0] > 0:
                child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(100)"])
                note.write_text(str(child.pid))
                child.wait()
            while not (note.exists() and note.read_text()):
                time.sleep(0.01)
            raise KeyError

        assert type(error_of(lambda: multistart(fun, [1], starts=[-1, 1], workers=2))) is KeyError
        pid, deadline = int(note.read_text()), time.time() + 30
        with contextlib.suppress(psutil.NoSuchProcess):
            while psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
                assert time.time() < deadline
    """)


def elsewhere(function, items):
    """A map that pickles all that passes, as a pool does, to a worker with no memory."""
    with ThreadPoolExecutor(1) as pool:
        copies = [pickle.loads(pickle.dumps(function)) for _ in items]
        answers = pool.map(lambda copy, item: pickle.dumps(copy(item)), copies, items)
        return list(map(pickle.loads, answers))


@pytest.fixture
def model(monkeypatch):
    """A module whose `centre` is 2 here, and 0 for the workers of its `spread`."""
    module = types.ModuleType("model")
    exec(MODEL, vars(module))
    monkeypatch.setitem(sys.modules, "model", module)

    def spread(function, items):
        module.centre = 0
        answers = elsewhere(function, items)
        module.centre = 2
        return answers

    module.centre, module.spread = 2, spread
    return module


@pytest.mark.parametrize("start", [[0.0], [1.0]])  # At 1 the two functions agree.
def test_workers_with_another_objective_are_refused(model, start):
    with pytest.raises(ValueError, match="workers computed"):
        minimize(model.cost, start, options={"workers": model.spread})


@pytest.mark.parametrize("is_objective", [True, False])
def test_so_are_they_in_many_starts(model, is_objective):
    cost = model.cost
    near = {"type": "ineq", "fun": lambda x: 1 - cost(x)}
    problem = {"fun": cost} if is_objective else {"fun": lambda x: x[0], "constraints": near}
    with pytest.raises(ValueError, match="workers computed"):
        multistart(**problem, x0=[1], starts=2, workers=model.spread)


def test_a_random_function_is_not_refused():
    rng = np.random.default_rng(0)
    options = {"workers": elsewhere, "maxiter": 3}
    assert minimize(lambda x: x @ x + 1e-4 * rng.normal(), [1.0], options=options).nfev > 1


@pytest.mark.parametrize("n", [1, 3])
def test_nor_is_one_that_caches_its_values(n):
    cache, rng = {}, np.random.default_rng(0)

    def fun(x):
        return cache.setdefault(x.tobytes(), 1 + x @ x + 1e-4 * rng.normal())

    for result in (
        minimize(fun, np.ones(n), options={"workers": elsewhere, "maxiter": 8}),
        multistart(fun, np.ones(n), bounds=[(-1, 2)] * n, starts=2, rng=0, workers=elsewhere),
    ):
        assert result.nfev > n


@pytest.mark.parametrize("is_remembered", [True, False])
def test_large_data_is_sent_only_to_workers_that_lack_it(is_remembered):
    data, sizes = np.linspace(0, 2, 50_000), []

    def spread(function, items):
        sent = pickle.dumps(function)
        sizes.append(len(sent))
        return map(pickle.loads(sent), items) if is_remembered else elsewhere(function, items)

    result = minimize(lambda x: np.cosh(x[0] - data).mean(), [3], options={"workers": spread})
    assert_allclose(result.x, 1, atol=1e-5)
    assert len(sizes) > 3
    assert (sum(size > data.nbytes for size in sizes) == 1) == is_remembered


class MeshError(ArithmeticError):
    def __init__(self, cell, text="tangled"):
        super().__init__(f"cell {cell} is {text}")
        self.cell = cell


def raise_locked(x):
    raise MeshError(7, threading.Lock()) from None


def raise_local(x):
    class LocalError(MeshError):
        pass

    error = LocalError(7)
    error.lock = threading.Lock()
    raise error


def raise_plain(x):
    raise MeshError(7)


@pytest.mark.parametrize("fun", [raise_plain, raise_locked, raise_local])
def test_an_exception_keeps_its_kind_its_text_and_its_place(fun):
    with pytest.raises(MeshError, match=r"^cell 7 is [^ ]") as caught:
        multistart(fun, [1], starts=2, workers=elsewhere)
    assert caught.value.cell == 7
    assert fun.__name__ in str(caught.value.__cause__)


def test_futures_are_cancelled_after_an_error():
    futures = [Future() for _ in range(3)]
    futures[0].set_exception(MeshError(1))
    with pytest.raises(MeshError):
        minimize(lambda x: x @ x, [1, 1, 1], options={"workers": lambda *_: futures})
    assert [future.cancelled() for future in futures] == [False, True, True]
