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

# Beyond noise, a value may be off by this share of its scale.
_VALUE_TOLERANCE = 1e-12
# A curvature may be off by this share of its scale.
_CURVATURE_TOLERANCE = 1e-5
# A change of up to this many times the gap between two calls is noise.
_SCATTER_FACTOR = 1e4


class Witness:
    """A record of the functions' values at a model's point and beside it, to compare later."""

    def __init__(self, model: StepModel) -> None:
        self._model, self._cost = model, model.context.cost
        iterate, function = model.iterate, self._cost.function
        x, constraints = iterate.x, iterate.constraints
        self._costs = [(function.calls.first_point, self._cost.first_value), (x, iterate.cost)]
        self._rows = [(x, iterate.values)]
        self._curvature: Array | None = None
        with contextlib.suppress(ArithmeticError, ValueError, TimeLimitError):
            # An automatic gradient was verified at this point, so all values there are known.
            is_given = function.has_given_derivatives
            y = None if is_given else function.calls.setting.ray(x, 1)(GENERIC_DISTANCE)
            if y is not None:
                self._costs.append((y, function.calls.probe_value(y)[0]))
            elif is_given:  # this needs no other feasible point
                self._curvature = function.probe_given_hessian(x)
            if y is None and iterate.values.size:
                y = constraints.setting.ray(x)(GENERIC_DISTANCE)
            if y is not None:
                self._rows.append((y, constraints.values(y)))

    def has_changed(self) -> bool:
        """Call the functions again, and say whether any gives another result."""
        iterate, optimality, function = (
            self._model.iterate,
            self._model.optimality,
            self._cost.function,
        )
        if self._curvature is not None:
            change = (function.probe_given_hessian(iterate.x) - self._curvature) * iterate.sizes
            scale = max_norm(self._curvature * iterate.sizes) + max_norm(
                iterate.gradient * iterate.sizes
            )
            if _differ(change, 0.0, _CURVATURE_TOLERANCE * (scale + optimality.gradient_size)):
                return True
        row_noise = 100 * iterate.noise + _VALUE_TOLERANCE * iterate.row_scale
        cost_noise = (
            100 * max(optimality.noise, self._cost.noise)
            + _VALUE_TOLERANCE * optimality.gradient_size
        )
        return any(
            _value_has_changed(iterate.constraints.plain_values, y, values, row_noise)
            for y, values in self._rows
        ) or any(
            _value_has_changed(function.calls.uncounted, y, cost, cost_noise)
            for y, cost in self._costs
        )


def _value_has_changed(
    function: Callable[[Array], Array], y: Array, recorded: Array | float, noise: Array | float
) -> bool:
    """Say whether the value at y has changed by far more than it does from call to call."""
    now = function(y)
    return _differ(now, recorded, noise) and _differ(
        now, recorded, noise + _SCATTER_FACTOR * np.nan_to_num(np.abs(function(y) - now))
    )


def _differ(now: Array, recorded: Array | float, noise: Array | float) -> bool:
    return not np.isclose(now, recorded, _VALUE_TOLERANCE, noise, equal_nan=True).all()
