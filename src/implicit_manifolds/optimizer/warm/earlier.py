"""Read an earlier result: of LFPSQP, of `minimize`, or of one of Pymanopt's optimizers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array, max_norm
from implicit_manifolds.constraints.multipliers import Multipliers
from implicit_manifolds.constraints.system import System
from implicit_manifolds.errors import InputError
from implicit_manifolds.optimizer.warm.legacy import Legacy
from implicit_manifolds.variables.form import Form


@dataclass(frozen=True)
class Forces:
    """The multipliers of the rows and of the variables' bounds, and the gradient they balance."""

    rows: Array
    bounds: Array
    gradient: Array

    @property
    def size(self) -> float:
        return max_norm(self.gradient)


class Earlier:
    def __init__(self, result: Any) -> None:
        is_scipy = isinstance(result, Mapping) and "x" in result
        if not (is_scipy or hasattr(result, "point")):
            raise InputError(
                f"warm_start must be the result of an earlier run, not {type(result).__name__}. "
                "To give only a point, pass it as the start."
            )
        self.point = result["x"] if is_scipy else result.point
        self._gradient = getattr(result, "jac" if is_scipy else "euclidean_gradient", None)
        # SciPy's own solvers have multipliers too, in another order and with other signs.
        self._multipliers = (
            getattr(result, "multipliers", None) if hasattr(result, "kkt_error") else None
        )
        self.legacy: Legacy = getattr(result, "warm_state", None) or Legacy()

    @staticmethod
    def mismatch(detail: str) -> InputError:
        return InputError(
            f"warm_start is from a problem of another shape: {detail} Pass a result of the same "
            "problem, with only its data changed, or leave warm_start out."
        )

    def flat_point(self, form: Form) -> Array:
        try:
            return form.flat(self.point, "its point")
        except InputError as error:
            raise self.mismatch(str(error)) from None

    def forces(self, system: System) -> Forces | None:
        """None if the earlier run found no multipliers."""
        if (given := self._multipliers) is None or self._gradient is None:
            return None
        if isinstance(given, Multipliers):
            parts = [part for part in (given.c, given.d) if np.size(part)]
            on_bounds = system.form.vector(given.bounds, "warm_start's multipliers")
        else:
            parts, count = [part for part in given if np.size(part)], len(system.members)
            has_bounds = len(given) == count + 1 and np.size(given[-1]) == system.variables
            on_bounds = np.array(parts.pop()) if has_bounds else np.zeros(system.variables)
        halves = [np.ravel([p.real, p.imag] if np.iscomplexobj(p) else p) for p in parts]
        spans = [member.rows for member in system.members if member.rows.stop > member.rows.start]
        theirs, ours = [each.size for each in halves], [span.stop - span.start for span in spans]
        if theirs != ours:
            raise self.mismatch(f"its constraints have {theirs} rows, and not {ours}.")
        rows = np.zeros(system.rows)
        for span, values in zip(spans, halves, strict=True):
            rows[span] = values
        if np.isnan(gradient := system.form.vector(self._gradient, "warm_start's gradient")).all():
            return None
        return Forces(*map(np.nan_to_num, (rows, on_bounds, gradient)))
