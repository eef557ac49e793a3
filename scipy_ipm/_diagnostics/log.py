"""The text that `verbose` prints."""

from scipy.optimize import OptimizeResult

from .._run.monitor import Record

HEADER_EVERY = 25
HEADER = (
    f"{'iter':>5} {'nfev':>6} {'objective':>15} {'violation':>10} {'optimality':>10} "
    f"{'compl.':>9} {'mu':>9} {'step':>9}  method, kind of step"
)


def print_iteration(record: Record) -> None:
    if record.nit % HEADER_EVERY == 0:
        print(HEADER)
    print(
        f"{record.nit:5d} {record.nfev:6d} {record.fun:15.8e} {record.constr_violation:10.2e} "
        f"{record.optimality:10.2e} {record.complementarity:9.2e} {record.barrier_parameter:9.2e} "
        f"{record.step:9.2e}  {record.method}, {record.step_kind}",
        flush=True,
    )


def print_summary(result: OptimizeResult) -> None:
    print(result.message)
    print(
        f"Method: {' then '.join(result.methods)}, iterations: {result.nit}, "
        f"function evaluations: {result.nfev}, factorisations: {result.nfact}, "
        f"objective: {result.fun:.8g}, optimality: {result.optimality:.2e}, "
        f"constraint violation: {result.constr_violation:.2e}, "
        f"execution time: {result.execution_time:.2g} s."
    )
