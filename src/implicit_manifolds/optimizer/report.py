"""The iteration table."""

from implicit_manifolds.optimizer.result import Iterate

_HEADER = (
    f"{'Iteration':>9}  {'Cost':>22}  {'Gradient norm':>13}  {'KKT error':>9}  "
    f"{'Violation':>9}  {'Step':>9}  {'Cost calls':>10}"
)


def print_row(iterate: Iterate) -> None:
    if iterate.iteration == 0:
        print(_HEADER, "-" * len(_HEADER), sep="\n")
    print(
        f"{iterate.iteration:9d}  {iterate.cost:+22.14e}  {iterate.gradient_norm:13.2e}  "
        f"{iterate.kkt_error:9.2e}  {iterate.violation:9.2e}  {iterate.step_size:9.2e}  "
        f"{iterate.cost_evaluations:10d}"
    )
