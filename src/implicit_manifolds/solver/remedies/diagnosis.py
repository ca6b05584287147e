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
    here, cost = model.iterate, model.context.cost
    if (kink := _kinked_row(here)) is not None:
        return kink
    line, gradient = (
        Probes(here).active_line(1e-6 * here.variable_scale, _MULTIPLES[-1]),
        here.gradient,
    )

    def bend(multiple: float) -> Array:
        ends = [end for sign in (1, -1) if (end := line(sign * multiple)) is not None]
        rises = [cost.probe(y) - model.cost - gradient @ (y - here.x) for y in ends]
        return np.array([sum(rises) if len(ends) == 2 else np.nan])

    is_kinked = _grows_linearly(bend, lambda _: np.array([model.noise])).any()
    return Diagnosis(f"The cost has a kink {_REFORMULATE}", "the cost") if is_kinked else None


def vanishing_gradient(here: Iterate) -> Diagnosis | None:
    """Name a binding row whose gradient is zero, if there is one."""
    rows = _RowsAlongLine(here)
    rise, slopes = np.abs(rows.bend(_MULTIPLES[-2])), rows.slopes
    is_flat = (rise > 10 * _MULTIPLES[-2] * slopes + 100 * here.noise) & (here.multipliers != 0)
    is_flat |= (rise > 100 * here.noise) & (slopes == 0) & here.constraints.limits.fixed
    if not (is_flat := is_flat & rows.binds).any():
        return None
    return Diagnosis(
        f"The gradient of {here.constraints.row_name(int(np.argmax(is_flat)))} vanishes on the "
        "set, so no multipliers exist. Reformulate it without the square: write u = 0 for "
        "u**2 = 0, and one equation for each term of a sum of squares."
    )


def _kinked_row(here: Iterate) -> Diagnosis | None:
    rows, constraints = _RowsAlongLine(here), here.constraints
    if not rows.binds.any():
        return None
    if not (is_kinked := rows.binds & _grows_linearly(rows.bend, rows.rounding)).any():
        return None
    name = constraints.row_name(int(np.argmax(is_kinked)))
    inequalities = is_kinked & ~constraints.limits.fixed
    return Diagnosis(f"{name} has a kink {_REFORMULATE}", name, inequalities)


class _RowsAlongLine:
    """The rows on a random line through an iterate, at multiples of a short step."""

    def __init__(self, here: Iterate) -> None:
        self._here, reach = here, _BINDING * np.maximum(here.row_scale, here.tolerance)
        self._step = Probes(here).free_direction(1e-6 * here.variable_scale, _MULTIPLES[-1])
        self.binds: Mask = here.constraints.limits.slack(here.values) <= reach
        self.slopes = here.row_lengths(self._step)

    def bend(self, multiple: float) -> Array:
        here = self._here
        bend: Array = second_difference(
            lambda move: here.constraints.values(here.x + move), here.values, multiple * self._step
        )
        return bend

    def rounding(self, multiple: float) -> Array:
        """The probes are rounded too, which matters where the row's own terms are tiny."""
        return self._here.noise + 2 * EPSILON * abs(multiple) * self.slopes


def _grows_linearly(bend: Callable[[float], Array], noise: Callable[[float], Array]) -> Mask:
    """Say whether each bend grows tenfold twice in a row, where a smooth one grows 100-fold."""
    last = bend(_MULTIPLES[0])
    streak = np.zeros(last.size)
    for number, multiple in enumerate(_MULTIPLES[1:], 1):
        if not (streak + len(_MULTIPLES) - number >= 2).any() or (streak >= 2).any():
            break
        following = bend(multiple)
        ratio = following / np.where(
            np.abs(last) > 10 * noise(_MULTIPLES[number - 1]), last, np.nan
        )
        last, streak = following, (streak + 1) * ((ratio > 6) & (ratio < 25))
    return streak >= 2
