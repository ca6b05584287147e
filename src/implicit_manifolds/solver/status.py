"""What a run tells its user: each iterate, and why it ended."""

import math
import time
from dataclasses import asdict, dataclass
from enum import IntEnum
from typing import Any

from implicit_manifolds.common.arrays import Array, Mask
from implicit_manifolds.common.naming import published


@published()
class Status(IntEnum):
    """Why a run ended. Only CONVERGED is a success. The numbers are `status` in SciPy's result.

    Attributes:
        CONVERGED: The KKT conditions hold, to the tolerance or to the noise of the functions.
        MAX_ITERATIONS: The run reached `max_iterations`.
        MAX_TIME: The run reached `max_time`.
        MAX_COST_EVALUATIONS: The run reached `max_cost_evaluations`.
        SMALL_STEP: ‖xₖ − xₖ₋₁‖ < `min_step_size` before the KKT conditions held.
        SMALL_COST_CHANGE: |fₖ − fₖ₋₁| < `min_cost_change` before the KKT conditions held.
        STALLED: No step lowers the cost, yet the point could not be shown to be a minimum.
        INFEASIBLE: No feasible point was found.
        UNBOUNDED: The cost keeps falling, without limit or as the point runs away.
        NOT_FINITE: A function gave NaN or inf at the start, or at every feasible point found.
        INTERRUPTED: The run was interrupted from the keyboard.
        CALLBACK: The callback returned True or raised StopIteration.
    """

    CONVERGED = 0
    MAX_ITERATIONS = 1
    MAX_TIME = 2
    MAX_COST_EVALUATIONS = 3
    SMALL_STEP = 4
    SMALL_COST_CHANGE = 5
    STALLED = 6
    INFEASIBLE = 7
    UNBOUNDED = 8
    NOT_FINITE = 9
    INTERRUPTED = 10
    CALLBACK = 99

    @property
    def message(self) -> str:
        """What the status means, and what to do next. A result's `message` may say more."""
        return _MESSAGES[self]


_RESUME = "The point is the best feasible one so far; restart from it"

NOISY = (
    "Converged: the KKT conditions hold to within the noise of the cost, about {:.0e}. That noise "
    "set the accuracy."
)
NOISY_ROWS = (
    "Converged: the KKT conditions hold to within the noise of the constraints, about {:.0e}. That "
    "noise set the accuracy."
)
IN_HULL = (
    "Converged: the KKT conditions hold for a mean of the gradients at nearby points, so zero lies "
    "in their hull."
)
AT_KINK = (
    "Converged where {} has a kink: the KKT conditions hold for a mean of the gradients at nearby "
    "points, so zero lies in their hull."
)
_NOT_FINITE_ON_THE_SET = (
    "A function gave NaN or inf at every feasible point that was found, such as the one returned. "
    "Check its data for NaN or inf, add bounds that keep x where it is defined, or give a feasible "
    "point to begin from."
)
TOO_LATE = "Stopped at the time limit before a feasible point was found."
TOO_LONG = "Stopped at the iteration limit before a feasible point was found. Raise the limit."
SHORT_STEP = "The step of the differences is too short for the noise: leave it unset."
USE_PSD = (
    "An inequality uses eigenvalues, which are not smooth where they are equal. To keep a matrix "
    "semidefinite, pass it as psd, or in a constraint of the type 'psd'."
)
INEXACT = (
    "Converged to within the accuracy of the gradient, which is not exact. Calls of the cost found "
    "no lower point nearby."
)
TIGHT_TOLERANCE = (
    "Stalled at a KKT error of {:.0e}, which rounding keeps above the tolerance. The point is a "
    "solution as far as can be told. Raise min_gradient_norm, or tol."
)
STALL_ADVICE = " Test the derivatives that you gave with check_derivatives."

_MESSAGES = {
    Status.CONVERGED: "Converged: the KKT conditions hold.",
    Status.MAX_ITERATIONS: f"Stopped at the iteration limit. {_RESUME} or raise the limit.",
    Status.MAX_TIME: f"Stopped at the time limit. {_RESUME} or raise max_time.",
    Status.MAX_COST_EVALUATIONS: (
        f"Stopped at the limit on cost evaluations. {_RESUME} or raise max_cost_evaluations."
    ),
    Status.SMALL_STEP: (
        "The step fell below min_step_size before the KKT conditions held. Lower min_step_size."
    ),
    Status.SMALL_COST_CHANGE: (
        "The cost changed by less than min_cost_change before the KKT conditions held. "
        "Lower min_cost_change."
    ),
    Status.STALLED: (
        "Stalled: no step lowers the cost, yet the KKT conditions do not hold. The problem may be "
        "noisy, not smooth, or degenerate at this point."
    ),
    Status.INFEASIBLE: (
        "The constraints seem infeasible: no feasible point was found. Check them, or try another "
        "start."
    ),
    Status.UNBOUNDED: (
        "The cost seems unbounded below: it keeps falling, without limit or as the point runs "
        "away. Check its sign, or add bounds."
    ),
    Status.NOT_FINITE: (
        "A function gave NaN or inf at the start. Check its data for NaN or inf, start elsewhere, "
        "or add bounds that keep x where it is defined."
    ),
    Status.INTERRUPTED: f"Interrupted from the keyboard. {_RESUME} to go on.",
    Status.CALLBACK: f"Stopped by the callback. {_RESUME} to go on.",
}


@dataclass(frozen=True)
class Diagnosis:
    """What keeps a run from succeeding near its point."""

    message: str
    #: The name of the cost or row that has a kink. Zero in the hull of gradients excuses that.
    kinked: str | None = None
    #: The inequalities among the kinked rows.
    kinked_rows: Mask | None = None


class StartError(Exception):
    """A run cannot begin. It ends with this status and message, at this point."""

    def __init__(self, status: Status, message: str, point: Array, cost: float = math.nan) -> None:
        super().__init__(message)
        self.status, self.point, self.cost = status, point, cost


def not_finite(point: Array, cost: float, is_given: bool = True, name: str = "") -> StartError:
    """Return the error for a cost or gradient that is not finite at a first point.

    `is_given` is false for a point that phase 1 found. `name` is that of the cost's argument.
    """
    source = f", from {name}" if name else ""
    bad_cost = f"The cost is {cost}{source}."
    culprit = "The gradient of the cost is not finite." if math.isfinite(cost) else bad_cost
    message = Status.NOT_FINITE.message if is_given else _NOT_FINITE_ON_THE_SET
    return StartError(Status.NOT_FINITE, f"{message} {culprit}", point)


_HEADER = (
    f"{'Iteration':>9}  {'Cost':>22}  {'Gradient norm':>13}  {'KKT error':>9}  "
    f"{'Violation':>9}  {'Step':>9}  {'Cost calls':>10}"
)


@published("extend", "Iterate")
@dataclass(frozen=True)
class IterateReport:
    """What a callback sees of a feasible iterate xₖ.

    Attributes:
        iteration: The number k. The first feasible point has 0.
        point: xₖ, in the form of the user's points.
        cost: f(xₖ).
        gradient_norm: The norm of the gradient along the set.
        kkt_error: The error in the KKT conditions at xₖ.
        violation: The largest distance of a constraint's value from its limits.
        step_size: The Euclidean distance ‖xₖ − xₖ₋₁‖, or 0 at the start.
        cost_evaluations: The number of calls of the cost so far.
    """

    iteration: int
    point: Any
    cost: float
    gradient_norm: float
    kkt_error: float
    violation: float
    step_size: float
    cost_evaluations: int


def add_to_log(log: dict[str, list[Any]], iterate: IterateReport) -> None:
    for key, value in {"time": time.time(), **asdict(iterate)}.items():
        log.setdefault(key, []).append(value)


def print_row(iterate: IterateReport) -> None:
    if iterate.iteration == 0:
        print(_HEADER, "-" * len(_HEADER), sep="\n")
    print(
        f"{iterate.iteration:9d}  {iterate.cost:+22.14e}  {iterate.gradient_norm:13.2e}  "
        f"{iterate.kkt_error:9.2e}  {iterate.violation:9.2e}  {iterate.step_size:9.2e}  "
        f"{iterate.cost_evaluations:10d}"
    )
