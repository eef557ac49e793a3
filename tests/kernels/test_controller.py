"""The controller's loop, with scripted methods and remedies."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint

from problems import first_iterate, nearest
from scipy_ipm import Status
from scipy_ipm._interior.iterate import Iterate
from scipy_ipm._linalg.linear_solver import FactorizationError
from scipy_ipm._methods.loqo import loqo
from scipy_ipm._problem.budget import LimitError
from scipy_ipm._run.controller import REMEDIES, control
from scipy_ipm._run.divergence import Divergence
from scipy_ipm._run.events import Event, events
from scipy_ipm._run.monitor import Monitor, Stopped
from scipy_ipm._run.state import RunState
from scipy_ipm._run.steps import steps_from
from scipy_ipm._stopping.outcome import Outcome

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # A solve silences NumPy.
TARGET = [3.0, 4.0]


def through(*points):
    """A method whose steps lead to these points, and then end."""

    def method(start, work):
        yield start
        problem = start.problem
        for x in points:
            point = problem.point_at(problem.variables(np.array(x, float)))
            yield Iterate(problem, point, start.y, start.z, 0.0)

    return method


def prepared(method, observe=lambda monitor, iterate: False, **keywords):
    start, work = first_iterate(**nearest(TARGET, x0=[1.0, 1.0]) | keywords)
    run = RunState(method, work, Monitor(start, observe), Divergence(start))
    run.monitor.enter("scripted", start)
    return run, steps_from(run, start)


def test_every_event_has_a_remedy():
    assert set(REMEDIES) == set(Event)


def test_a_minimum_ends_the_run_before_the_steps_do():
    run, steps = prepared(through([2, 2], TARGET, [9, 9]))
    outcome = control(run, steps)
    assert (outcome.status, run.monitor.nit) == (Status.CONVERGED, 2)
    assert_allclose(outcome.iterate.point.user.x, TARGET)


def test_steps_that_end_short_of_it_are_a_stall():
    run, steps = prepared(through([2, 2]))
    assert [event for event, _ in events(run, steps)] == [Event.STALLED, Event.STILL_STALLED]


def test_steps_that_go_nowhere_are_a_stall_long_before_the_limit():
    run, steps = prepared(through(*[[2, 2]] * 100))
    assert next(events(run, steps))[0] is Event.STALLED
    assert run.monitor.nit <= 4


def test_the_first_remedy_that_applies_is_taken(monkeypatch):
    tried = []

    def remedy(name, applies):
        def apply(run, iterate):
            tried.append(name)
            if name == "singular":
                raise FactorizationError
            return Outcome(Status.UNBOUNDED, iterate, name) if applies else None

        return apply

    table = [
        remedy("no", False),
        remedy("singular", True),
        remedy("yes", True),
        remedy("too", True),
    ]
    monkeypatch.setitem(REMEDIES, Event.STALLED, tuple(table))
    assert control(*prepared(through())).detail == "yes"
    assert tried == ["no", "singular", "yes"]


def test_the_steps_go_on_where_no_remedy_applies(monkeypatch):
    monkeypatch.setitem(REMEDIES, Event.MINIMUM, ())
    run, steps = prepared(through(TARGET, [2, 2]))
    assert [event for event, _ in events(run, steps)][:2] == [Event.MINIMUM, Event.STALLED]
    assert run.monitor.nit == 2


def test_a_method_that_never_steps_is_restarted_once_and_then_given_up():
    starts = []

    def method(start, work):
        starts.append(start)
        yield start
        raise FactorizationError

    assert control(*prepared(method)).status is Status.STALLED
    assert len(starts) == 2


def test_a_stall_at_an_infeasible_point_is_followed_by_restoration():
    methods = iter([through(), loqo])
    plane = LinearConstraint([1, 1], 5, 5)
    run, steps = prepared(lambda *given: next(methods)(*given), constraints=plane)
    outcome = control(run, steps)
    assert run.monitor.history[1].restoring
    assert outcome.status is Status.CONVERGED
    assert_allclose(outcome.iterate.point.user.x, [2, 3], atol=1e-7)


def test_the_last_iteration_allowed_can_still_succeed():
    assert control(*prepared(through([2, 2], TARGET), maxiter=2)).status is Status.CONVERGED
    with pytest.raises(LimitError, match="maxiter"):
        control(*prepared(through([2, 2], TARGET), maxiter=1))


def test_a_request_to_stop_comes_before_a_success():
    with pytest.raises(Stopped):
        control(*prepared(through(TARGET), observe=lambda monitor, iterate: monitor.nit == 1))
