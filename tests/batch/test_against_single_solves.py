"""The stage beside the ordinary solver, on problems whose numbers Hypothesis draws."""

import numpy as np
from hypothesis import assume, event, given
from hypothesis import strategies as st
from scipy.optimize import Bounds, NonlinearConstraint

from scipy_ipm import Solver, curve_fit, least_squares, minimize
from strategies import convex, fits, nonconvex, numbers

MEMBERS = 4


def solved_together(problem, tilts, unit=1.0, worth=1.0):
    """Each member's objective is tilted. The batch sees x and the objective in other units."""
    solver = Solver(
        lambda x, p: worth * (problem.fun(x / unit) + (p * x / unit).sum(0)),
        problem.x0 * unit,
        tilts[0],
        bounds=Bounds(*np.multiply(problem.box, unit)),
        constraints=NonlinearConstraint(lambda x, p: problem.constr(x / unit), *problem.rows),
    )
    result = solver.solve_many(tilts)
    event(f"{result.together.sum()} members were finished together")
    chosen = result.together
    for tilt, x in zip(tilts[chosen], result.x[chosen] / unit, strict=True):
        assert problem.violation(x) < 1e-7
        yield problem._replace(slope=problem.slope + tilt), x


UNITS = st.sampled_from([1.0, 1e-7, 1e5])


@given(convex(), numbers((MEMBERS, 4), -1, 1), UNITS, UNITS)
def test_a_convex_member_is_as_low_as_a_single_solve(problem, tilts, unit, worth):
    # A single solve may overstep a row whose every term is below its tolerance.
    assume(not any(0 < np.abs(row).max() < 1e-3 for row in problem.normals))
    for member, x in solved_together(problem, tilts[:, : len(problem.x0)], unit, worth):
        single = minimize(**member.keywords())
        assert not single.success or member.fun(x) <= single.fun + 1e-6 * (1 + abs(single.fun))


@given(nonconvex(), numbers((MEMBERS, 4), -1, 1), UNITS, UNITS)
def test_solving_a_nonconvex_member_again_gains_nothing(problem, tilts, unit, worth):
    for member, x in solved_together(problem, tilts[:, : len(problem.x0)], unit, worth):
        again = minimize(**member.keywords() | {"x0": x})
        assert not again.success or member.fun(x) <= again.fun + 1e-6 * (1 + abs(again.fun))


@given(fits(), numbers((MEMBERS, 15), -0.02, 0.02))
def test_each_fit_is_as_low_as_a_single_one(fit, changes):
    data = fit.ydata * (1 + changes)
    popt, _, info, *_ = curve_fit(
        fit.f, fit.xdata, data, fit.p0, bounds=fit.bounds, axis=1, full_output=True
    )
    event(f"{info['result'].together.sum()} members were finished together")
    for y, p in zip(data, popt, strict=True):
        member = fit._replace(ydata=y)
        single = least_squares(member.residuals, fit.p0, member.jac, fit.bounds)
        assert member.cost(p) <= single.cost * (1 + 1e-6) + 1e-14 * y @ y
