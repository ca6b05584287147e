"""Tell whether the data that the user's functions read have changed since a run.

`hess_inv` is worked out when it is first read, by new calls. Values at the answer cannot vouch for
those, because a term may vanish there. So a run also looks once beside its answer.
"""

import contextlib
from collections.abc import Callable

import numpy as np

from implicit_manifolds.common.arrays import Array, max_norm
from implicit_manifolds.derivatives.verification import GENERIC_DISTANCE
from implicit_manifolds.errors import TimeLimitError
from implicit_manifolds.solver.steps.model import StepModel

# Beyond noise, a value may be off by the first share of its scale, and a curvature by the second.
_OF_VALUES, _OF_CURVATURE = 1e-12, 1e-5
# A change of up to this many times the gap between two calls is noise.
_OF_SCATTER = 1e4


class Witness:
    """What the functions gave at a model's point, and beside it."""

    def __init__(self, model: StepModel) -> None:
        self._model, self._cost = model, model.context.cost
        here, function = model.iterate, self._cost.function
        x, constraints = here.x, here.constraints
        self._costs = [(function.calls.first_point, self._cost.first_value), (x, here.cost)]
        self._rows = [(x, here.values)]
        self._curvature: Array | None = None
        with contextlib.suppress(ArithmeticError, ValueError, TimeLimitError):
            # An automatic gradient was verified at this point, so all values there are known.
            is_given = function.has_given_derivatives
            y = None if is_given else function.calls.setting.ray(x, 1)(GENERIC_DISTANCE)
            if y is not None:
                self._costs.append((y, function.calls.value_beside_path(y)[0]))
            elif is_given:  # this needs no other feasible point
                self._curvature = function.probe_given_hessian(x)
            y = (
                constraints.setting.ray(x)(GENERIC_DISTANCE)
                if y is None and here.values.size
                else y
            )
            if y is not None:
                self._rows.append((y, constraints.values(y)))

    def has_changed(self) -> bool:
        """Call the functions again, and say whether any gives another result."""
        here, verdict, function = self._model.iterate, self._model.optimality, self._cost.function
        if self._curvature is not None:
            change = (function.probe_given_hessian(here.x) - self._curvature) * here.sizes
            scale = max_norm(self._curvature * here.sizes) + max_norm(here.gradient * here.sizes)
            if _differ(change, 0.0, _OF_CURVATURE * (scale + verdict.gradient_size)):
                return True
        of_rows = 100 * here.noise + _OF_VALUES * here.row_scale
        noise = 100 * max(verdict.noise, self._cost.noise) + _OF_VALUES * verdict.gradient_size
        return any(
            _gives_other(here.constraints.plain_values, y, values, of_rows)
            for y, values in self._rows
        ) or any(_gives_other(function.calls.uncounted, y, cost, noise) for y, cost in self._costs)


def _gives_other(
    function: Callable[[Array], Array], y: Array, then: Array | float, noise: Array | float
) -> bool:
    """Say whether the value at y has changed by far more than it does from call to call."""
    now = function(y)
    return _differ(now, then, noise) and _differ(
        now, then, noise + _OF_SCATTER * np.nan_to_num(np.abs(function(y) - now))
    )


def _differ(now: Array, then: Array | float, noise: Array | float) -> bool:
    return not np.isclose(now, then, _OF_VALUES, noise, equal_nan=True).all()
