"""Find what keeps Newton's method from converging: a kink, or a gradient that vanishes.

A kink shows in how f(x + d) + f(x - d) - 2 f(x) shrinks with d: as its square where f is smooth,
as d itself at a kink, and not at all where it is noise.
"""

from collections.abc import Callable

import numpy as np

from implicit_manifolds.common.arrays import (
    EPSILON,
    Array,
    Mask,
)
from implicit_manifolds.common.differences import second_difference
from implicit_manifolds.geometry.probes import Probes
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.solver.status import Diagnosis
from implicit_manifolds.solver.steps.model import StepModel

# The lengths of the probes for a kink: in millionths of each size.
_MULTIPLES = (0.01, 0.1, 1.0, 10.0, 100.0, 1e3, 1e4)
# At a kink a run keeps slipping off a constraint, so one that is this near counts as binding.
_BINDING = 1e-2
_REFORMULATE = (
    "(it is not smooth) at this point, as abs, max, min or a norm at zero have. Reformulate it: "
    "replace abs(u) by a new variable t with -t <= u <= t, or max(u) by t with u <= t, or square "
    "the norm."
)


def find_kink(model: StepModel) -> Diagnosis | None:
    """Look for a kink of the rows or of the cost."""
    iterate, cost = model.iterate, model.context.cost
    if (kink := _kinked_row(iterate)) is not None:
        return kink
    line = Probes(iterate).active_line(1e-6 * iterate.variable_scale, _MULTIPLES[-1])
    gradient = iterate.gradient

    def bend(multiple: float) -> Array:
        ends = [end for sign in (1, -1) if (end := line(sign * multiple)) is not None]
        rises = [cost.probe(y) - model.cost - gradient @ (y - iterate.x) for y in ends]
        return np.array([sum(rises) if len(ends) == 2 else np.nan])

    is_kinked = _grows_linearly(bend, lambda _: np.array([model.noise])).any()
    return Diagnosis(f"The cost has a kink {_REFORMULATE}", "the cost") if is_kinked else None


def vanishing_gradient(iterate: Iterate) -> Diagnosis | None:
    """Name a binding row whose gradient is zero, if there is one."""
    rows = _RowsAlongLine(iterate)
    rise, slopes = np.abs(rows.bend(_MULTIPLES[-2])), rows.slopes
    is_flat = (rise > 10 * _MULTIPLES[-2] * slopes + 100 * iterate.noise) & (
        iterate.multipliers != 0
    )
    is_flat |= (rise > 100 * iterate.noise) & (slopes == 0) & iterate.constraints.limits.fixed
    is_flat = is_flat & rows.binds
    if not is_flat.any():
        return None
    return Diagnosis(
        f"The gradient of {iterate.constraints.row_name(int(np.argmax(is_flat)))} vanishes on the "
        "set, so no multipliers exist. Reformulate it without the square: write u = 0 for "
        "u**2 = 0, and one equation for each term of a sum of squares."
    )


def _kinked_row(iterate: Iterate) -> Diagnosis | None:
    """Name the first binding row that has a kink, if there is one."""
    rows, constraints = _RowsAlongLine(iterate), iterate.constraints
    if not rows.binds.any():
        return None
    is_kinked = rows.binds & _grows_linearly(rows.bend, rows.rounding)
    if not is_kinked.any():
        return None
    name = constraints.row_name(int(np.argmax(is_kinked)))
    inequalities = is_kinked & ~constraints.limits.fixed
    return Diagnosis(f"{name} has a kink {_REFORMULATE}", name, inequalities)


class _RowsAlongLine:
    """The rows on a random line through an iterate, at multiples of a short step."""

    def __init__(self, iterate: Iterate) -> None:
        self._iterate = iterate
        reach = _BINDING * np.maximum(iterate.row_scale, iterate.tolerance)
        self._step = Probes(iterate).free_direction(1e-6 * iterate.variable_scale, _MULTIPLES[-1])
        self.binds: Mask = iterate.constraints.limits.slack(iterate.values) <= reach
        self.slopes = iterate.row_lengths(self._step)

    def bend(self, multiple: float) -> Array:
        """Return g(x + d) + g(x − d) − 2 g(x), where d is this multiple of the step."""
        iterate = self._iterate
        bend: Array = second_difference(
            lambda move: iterate.constraints.values(iterate.x + move),
            iterate.values,
            multiple * self._step,
        )
        return bend

    def rounding(self, multiple: float) -> Array:
        """Return the noise in `bend`. Rounding of x + d counts where a row's own terms are tiny."""
        return self._iterate.noise + 2 * EPSILON * abs(multiple) * self.slopes


def _grows_linearly(bend: Callable[[float], Array], noise: Callable[[float], Array]) -> Mask:
    """Say whether each bend grows tenfold twice in a row, where a smooth one grows 100-fold."""
    last = bend(_MULTIPLES[0])
    streak = np.zeros(last.size)
    for number, multiple in enumerate(_MULTIPLES[1:], 1):
        if not (streak + len(_MULTIPLES) - number >= 2).any() or (streak >= 2).any():
            break
        following = bend(multiple)
        is_clear = np.abs(last) > 10 * noise(_MULTIPLES[number - 1])
        ratio = following / np.where(is_clear, last, np.nan)
        streak = np.where((ratio > 6) & (ratio < 25), streak + 1, 0.0)
        last = following
    return streak >= 2
