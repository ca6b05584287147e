"""What a run shows of each iterate: to the callback, in the table and in the log."""

import time
from dataclasses import asdict, dataclass
from typing import Any

_HEADER = (
    f"{'Iteration':>9}  {'Cost':>22}  {'Gradient norm':>13}  {'KKT error':>9}  "
    f"{'Violation':>9}  {'Step':>9}  {'Cost calls':>10}"
)


@dataclass(frozen=True)
class Iterate:
    """One feasible iterate. `step_size` is the distance from the one before."""

    iteration: int
    point: Any
    cost: float
    gradient_norm: float
    kkt_error: float
    violation: float
    step_size: float
    cost_evaluations: int


def add_to_log(log: dict[str, list[Any]], iterate: Iterate) -> None:
    for key, value in {"time": time.time(), **asdict(iterate)}.items():
        log.setdefault(key, []).append(value)


def print_row(iterate: Iterate) -> None:
    if iterate.iteration == 0:
        print(_HEADER, "-" * len(_HEADER), sep="\n")
    print(
        f"{iterate.iteration:9d}  {iterate.cost:+22.14e}  {iterate.gradient_norm:13.2e}  "
        f"{iterate.kkt_error:9.2e}  {iterate.violation:9.2e}  {iterate.step_size:9.2e}  "
        f"{iterate.cost_evaluations:10d}"
    )
