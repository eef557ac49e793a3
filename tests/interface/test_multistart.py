"""Many starts: where they lie, what is gathered, and what survives a failure."""

import os
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint, NonlinearConstraint

from problems import Recorder
from scipy_ipm import Status, multistart, report

BOX = [(-3, 3), (-2, 2)]
CAMEL_MINIMA = np.repeat([-1.0316285, -0.2154638, 2.1042503], 2)


def camel(v):
    x, y = v
    return (4 - 2.1 * x**2 + x**4 / 3) * x**2 + x * y + (4 * y**2 - 4) * y**2


def search(fun=camel, **keywords):
    return multistart(fun, [1, 1], **{"bounds": BOX, "starts": 8, "rng": 0} | keywords)


def assert_same_search(result):
    serial = search()
    assert_array_equal([m.x for m in result.minima], [m.x for m in serial.minima])
    assert [m.hits for m in result.minima] == [m.hits for m in serial.minima]


@pytest.mark.parametrize("unit", [np.ones(2), np.array([1e-9, 1e6])])
def test_all_six_minima_of_the_camel_in_any_units(unit):
    box = np.array(BOX) * unit[:, None]
    result = multistart(lambda u: camel(u / unit), unit, bounds=box, starts=64, rng=0)
    assert_allclose([found.fun for found in result.minima], CAMEL_MINIMA, atol=1e-6)
    assert sum(found.hits for found in result.minima) + sum(result.failures.values()) == 64
    assert_array_equal(result.x, result.minima[0].x)
    assert "Local minima (6 found)" in str(report(result))


def test_starts_suit_each_variable():
    fun = Recorder(lambda x: np.nan)  # So that each solve ends where it starts.
    bounds = [(1e-9, 1e3), (None, None), (2, 3)]
    result = multistart(fun, [1, 1e6, 2.5], bounds=bounds, starts=33, rng=0)
    wide, free, boxed = np.array(fun.points).T
    assert_array_equal(fun.points[0], [1, 1e6, 2.5])
    assert 1e-5 < np.median(wide) < 1e-1
    assert 3e6 < np.ptp(free) <= 4e6
    assert 2 <= boxed.min() < boxed.max() <= 3
    assert (result.success, result.minima, result.failures) == (False, [], {Status.NOT_FINITE: 33})


def test_a_free_variable_that_starts_at_zero_takes_its_size_from_the_first_solve():
    result = multistart(lambda x: ((x[0] / 1e4) ** 2 - 1) ** 2 + x[0] / 1e5, [0], rng=0)
    assert [np.sign(found.x[0]) for found in result.minima] == [-1, 1]


def test_given_starts_and_constraints_from_a_generator():
    floor = ({"type": "ineq", "fun": lambda x: x[1]} for _ in range(1))
    result = search(starts=[[0, 0.5], [0.1, 0.6], [-1.7, 0.8]], constraints=floor)
    assert [found.hits for found in result.minima] == [2, 1]


@pytest.mark.parametrize("bad", [0, -2, 2.5, True, "many", [], [1, 2], [[1, 2, 3]], [[np.nan, 1]]])
def test_bad_starts(bad):
    with pytest.raises(ValueError, match="starts"):
        search(starts=bad)


@pytest.mark.parametrize("error", [KeyboardInterrupt, StopIteration, ZeroDivisionError])
def test_an_exception_keeps_the_finished_starts(error):
    starts = [[0, 0.5], [-1.7, 0.8], [2.5, -1.5]]

    def fun(x):
        if x[0] == 2.5:
            raise error
        return camel(x)

    with pytest.raises(error) as caught:
        search(fun, starts=starts)
    assert [found.hits for found in caught.value.result.minima] == [1, 1]


@pytest.mark.parametrize("seconds", [1e-9, 0.05])
def test_max_time_covers_the_whole_search(seconds):
    fun = Recorder(lambda x: time.sleep(0.002) or camel(x))
    result = search(fun, starts=200, options={"max_time": seconds})
    assert len(fun.points) < 100
    assert result.failures[Status.LIMIT_REACHED] > 190


def test_progress_counts_the_starts(capsys):
    pytest.importorskip("tqdm")
    search(options={"progress": True})
    assert "8/8" in capsys.readouterr().err


def test_a_pool_gives_the_serial_result():
    assert_same_search(search(lambda x: camel(x), workers=2))


@pytest.mark.filterwarnings("ignore")
def test_dask_gives_it_too_with_a_worker_lost_on_the_way(tmp_path):
    distributed = pytest.importorskip("distributed")
    lost = tmp_path / "lost"

    def fun(v):
        if v[0] < -1 and not lost.exists():
            lost.touch()
            os._exit(1)
        x, y = v
        return (4 - 2.1 * x**2 + x**4 / 3) * x**2 + x * y + (4 * y**2 - 4) * y**2

    with distributed.Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        assert_same_search(search(fun, workers=client.map))
    assert lost.exists()


def wells(x):
    return (x[0] ** 2 - 1) ** 2 + x[0] / 5


def ripple(x):
    return 1e-9 * np.random.default_rng(x.view(np.uint64)).normal()


SQUARE = {"bounds": [(-2, 2)] * 2}
CIRCLE = {"type": "eq", "fun": lambda x: x @ x - 1}
TINY_HOLE = {"type": "ineq", "fun": lambda x: 1e-9 * (x @ x - 1)}
LANDSCAPES = {
    "wide_bounds": (2, wells, {"bounds": [(-1e4, 1e4), (1, 1)]}),
    "tiny_objective": (2, lambda x: 1e-14 * (wells(x) + x[1] ** 2), SQUARE),
    "large_constant": (2, lambda x: 1e7 + wells(x) + x[1] ** 2, SQUARE),
    "noise": (2, lambda x: 1e3 * (wells(x) + x[1] ** 2 + ripple(x)), SQUARE),
    "single_precision": (2, lambda x: np.float32(3 + wells(x) + x[1] ** 2), SQUARE),
    "cancellation": (1, lambda x: 1e10 * (x @ x - 2 * x.sum() + 2), SQUARE),
    "flat": (1, lambda x: 5 + np.sum(x**6), SQUARE),
    "flat_and_bent": (1, lambda x: (x[1] - x[0] ** 2) ** 2 + max(abs(x[0]) - 0.5, 0) ** 3, SQUARE),
    "ring": (1, lambda x: (x @ x - 1) ** 2, SQUARE),
    "two_ditches": (2, lambda x: (x[0] ** 2 - 1) ** 2, SQUARE),
    "on_a_circle": (2, lambda x: x[0] * x[1], SQUARE | {"constraints": CIRCLE}),
    "steep_on_a_circle": (1, lambda x: 1e12 * (x[0] + 2 * x[1] + 5**0.5), {"constraints": CIRCLE}),
    "flat_on_a_circle": (1, lambda x: (x[0] - 1) ** 4, SQUARE | {"constraints": CIRCLE}),
    "across_a_hole": (2, lambda x: x[0], {"bounds": [(-2, 2), (0, 0)], "constraints": TINY_HOLE}),
}


@pytest.mark.parametrize("name", LANDSCAPES)
def test_answers_are_one_minimum_unless_the_objective_rises_between_them(name):
    count, fun, keywords = LANDSCAPES[name]
    result = multistart(fun, [1.5, 1], starts=8, rng=1, **keywords)
    assert len(result.minima) == count
    assert sum(found.hits for found in result.minima) > count


def test_a_shallow_minimum_beside_a_deep_one():
    result = multistart(lambda x: wells(x) + 1.3 * x[0], [1], starts=[0.7, -1])
    assert [np.sign(found.x[0]) for found in result.minima] == [-1, 1]


def test_comparing_minima_keeps_the_promises_of_a_solve():
    fun = Recorder(lambda x: (x[0] + 2 * x[1] ** 2, np.array([1, 4 * x[1]])))
    outside = NonlinearConstraint(lambda x: x @ x, 1, np.inf, keep_feasible=True)
    strip = LinearConstraint([0, 1], -0.2, 0.2)
    starts = [[1.5, 0.1], [-1.5, 0.1], [1.8, -0.1]]
    result = search(fun, jac=True, constraints=[outside, strip], starts=starts)
    assert [found.hits for found in result.minima] == [1, 2]
    assert result.total_nfev == len(fun.points)
    assert all(x @ x > 1 and x[0] > -3 for x in fun.points)


def test_comparing_minima_stays_within_maxfun():
    alone = search(starts=[[0, 0.5]]).nfev
    result = search(starts=[[0, 0.5], [0, -0.5], [0, 0.5]], options={"maxfun": alone + 1})
    assert result.total_nfev <= 3 * (alone + 1)
    assert sorted(found.hits for found in result.minima) == [1, 2]


def starts_from(rng):
    fun = Recorder(lambda x: np.nan)
    search(fun, rng=rng)
    return np.array(fun.points)


def test_the_state_of_a_generator_decides_the_starts():
    one, other = np.random.default_rng(1), np.random.default_rng(2)
    other.bit_generator.state = one.bit_generator.state
    first = starts_from(one)
    assert_array_equal(first, starts_from(other))
    assert not np.array_equal(first, starts_from(one))


def test_seeds_of_other_kinds_repeat():
    sequence = np.random.SeedSequence(4)
    assert_array_equal(starts_from(sequence), starts_from(sequence))
    assert_array_equal(*(starts_from(np.random.RandomState(4)) for _ in range(2)))


@pytest.mark.parametrize("bad", [-1, 0.5, "seed"])
def test_a_bad_rng_is_named_before_any_call(bad):
    with pytest.raises((TypeError, ValueError), match="rng"):
        multistart(lambda x: 1 / 0, [0], rng=bad)


def test_the_calls_that_tell_minima_apart_grow_only_as_the_starts_do():
    starts = 2 * np.pi * np.arange(60) + 3
    result = multistart(lambda x: np.cos(x[0]) + x[0] / 100, [0], starts=starts)
    assert len(result.minima) == 60
    assert result.total_nfev - sum(found.nfev for found in result.minima) <= 5 * 60


def test_a_variable_without_effect_does_not_multiply_many_level_minima():
    starts = [(2 * np.pi * k + 3, y) for y in (-1e4, 1e4) for k in range(15)]
    result = multistart(lambda x: np.cos(x[0]), [0, 0], starts=starts)
    assert [found.hits for found in result.minima] == [2] * 15
