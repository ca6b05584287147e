"""Find what keeps Newton's method from converging: a kink, or a constraint without a gradient.

Both show in how f(x + d) + f(x - d) - 2 f(x) shrinks with d: as its square where f is smooth, as d
itself at a kink, and not at all where it is noise.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from implicit_manifolds.common.arrays import Array, Mask, magnitudes, times
from implicit_manifolds.geometry.lagrangian import Balance
from implicit_manifolds.geometry.probing import Probes
from implicit_manifolds.optimizer.constrained.model import ConstrainedModel

#: Multiples of a millionth of each variable's size.
WIDE = (1.0, 10.0, 100.0, 1e3, 1e4)
#: Multiples of the steps of differences.
CLOSE = (1.0, 10.0, 100.0)

# At a kink a run keeps slipping off a constraint, so one that is this near counts as binding.
_NEAR = 1e-2

_REFORMULATE = (
    "as abs, max, min or a norm at zero have, so the KKT conditions cannot be met. Reformulate it: "
    "replace abs(u) by a new variable t with -t <= u <= t, or max(u) by t with u <= t, or square "
    "the norm."
)


@dataclass(frozen=True)
class Obstacle:
    """`levels` are for a RootedSystem, if the obstacle is a vanishing gradient."""

    message: str
    levels: Array | None = None


def cost_kink(
    cost: Callable[[Array], float],
    model: ConstrainedModel,
    lengths: Array,
    multiples: Sequence[float],
) -> Obstacle | None:
    """All calls are at feasible points."""
    balance, here, base = model.balance, model.balance.linearization, model.cost
    line = Probes(here).face_line(lengths, multiples[-1])

    def bend(multiple: float) -> Array:
        ends = [end for sign in (1, -1) if (end := line(sign * multiple)) is not None]
        rises = [cost(y) - base - balance.euclidean_gradient @ (y - here.x) for y in ends]
        return np.array([sum(rises) if len(ends) == 2 else np.nan])

    if not _grows_linearly(bend, multiples, np.array([model.noise])).any():
        return None
    return Obstacle(f"The cost has a kink (it is not smooth) at this point, {_REFORMULATE}")


def constraint_obstacle(balance: Balance) -> Obstacle | None:
    """A constraint that binds, and has a kink or a vanishing gradient at the point."""
    here, system = balance.linearization, balance.linearization.system
    binds = system.limits.gap(here.values) <= _NEAR * np.maximum(here.row_scale, here.tolerance)
    if not binds.any():
        return None
    direction = Probes(here).free_direction(1e-6 * here.variable_scale, WIDE[-1])

    def bend(multiple: float) -> Array:
        ends = (system.values(here.x + sign * multiple * direction) for sign in (1, -1))
        return sum(ends) - 2 * here.values

    if (kinked := binds & _grows_linearly(bend, WIDE, here.noise)).any():
        name = system.row_name(int(np.argmax(kinked)))
        return Obstacle(f"{name} has a kink (it is not smooth) at this point, {_REFORMULATE}")
    slopes, rise = times(magnitudes(here.jacobian), np.abs(direction)), np.abs(bend(WIDE[-2]))
    is_flat = (rise > 10 * WIDE[-2] * slopes + 100 * here.noise) & (balance.multipliers != 0)
    is_flat |= (rise > 100 * here.noise) & (slopes == 0) & system.limits.fixed
    if not (is_flat := is_flat & binds).any():
        return None
    message = (
        f"The gradient of {system.row_name(int(np.argmax(is_flat)))} vanishes on the set, so no "
        "multipliers exist. Reformulate it without the square: write u = 0 for u**2 = 0, and "
        "one equation for each term of a sum of squares."
    )
    return Obstacle(message, is_flat * np.minimum(1e-4 * rise, here.feasible_set.tolerance / 10))


def _grows_linearly(
    bend: Callable[[float], Array], multiples: Sequence[float], noise: Array
) -> Mask:
    """Whether each bend grows about tenfold, twice in a row. A smooth one grows a hundredfold."""
    last, streak = bend(multiples[0]), np.zeros(noise.size)
    for number, multiple in enumerate(multiples[1:], 1):
        if not (streak + len(multiples) - number >= 2).any() or (streak >= 2).any():
            break
        following = bend(multiple)
        ratio = following / np.where(np.abs(last) > 10 * noise, last, np.nan)
        last, streak = following, (streak + 1) * ((ratio > 6) & (ratio < 25))
    return streak >= 2
