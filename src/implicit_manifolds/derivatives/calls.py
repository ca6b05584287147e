"""Plain calls of one function of the user's, on which every source of derivatives rests."""

import math
import traceback
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from implicit_manifolds.common.arrays import Array, Shape, all_finite
from implicit_manifolds.common.validation import (
    function_result,
    real_matrix,
    real_vector,
    require_dense_fits,
)
from implicit_manifolds.derivatives.backend import (
    Backend,
    is_jax_array,
    load_backend,
)
from implicit_manifolds.derivatives.definition import Definition, Setting
from implicit_manifolds.derivatives.precision import in_double_precision
from implicit_manifolds.derivatives.stacked import Stacked
from implicit_manifolds.errors import InputError, reraise_interruption
from implicit_manifolds.linalg.patterns import PatternTracker

# An error from these modules says that a routine has failed at one point.
_ROUTINES = ("scipy.optimize.", "scipy.integrate.", "scipy.interpolate.", "scipy.linalg._solvers")


class Calls:
    """Counted calls of the user's function g at flat points. The constructor calls it at x.

    Flat points are never changed in place, so a remembered one is found by its identity.
    """

    def __init__(self, definition: Definition, setting: Setting, x: Array) -> None:
        self.definition, self.setting, self.first_point = definition, setting, x
        self.name = definition.name
        self.backend_name = definition.backend or setting.backend
        #: Whether it computes with JAX, whose double precision each call must turn on.
        self.uses_jax = self.backend_name == "jax"
        #: Whether it is known to run a routine of SciPy's that may fail.
        self.simulates = False
        self.backend: Backend = load_backend(self.backend_name)(definition.function, setting.shape)
        self.first_value = function_result(self._first_result(x), self.name)
        #: What counted calls go through. A source that compiles the function replaces it.
        self.evaluate: Callable[[Array], Any] = self.backend.plain_value
        self.shape: Shape = self.first_value.shape
        self.rows = math.prod(self.shape)
        self._result_name = f"The result of {self.name}"
        #: The latest (point, values) on the run's path, and the latest beside it.
        self._last = self._probe = (x, self.first_value.ravel())

    def __call__(self, x: Array) -> Array:
        """Return the flat values by a new call."""
        return real_vector(self.result(x), self._result_name, self.rows)

    def value(self, x: Array) -> Array:
        """Return the flat values at a point on the run's path, without a second call there."""
        if x is not self._last[0]:
            self._last = (x, self(x))
        return self._last[1]

    def probe_value(self, x: Array) -> Array:
        """Return the flat values at a probe, without forgetting those on the run's path."""
        if x is not self._probe[0]:
            self._probe = (x, self.value(x) if x is self._last[0] else self(x))
        return self._probe[1]

    def remember(self, x: Array, values: Array) -> None:
        self._last = (x, values)

    def value_at_equal_point(self, x: Array) -> Array:
        """Return the flat values by a new call, unless the last one was at an equal point."""
        return self._last[1] if np.array_equal(x, self._last[0]) else self.value(x)

    def uncounted(self, x: Array) -> Array:
        """Return the flat values by a new call that is not compiled, and so sees new data."""
        return real_vector(self.backend.plain_value(x), self._result_name, self.rows)

    def result(self, x: Array) -> Any:
        """Return the raw result, or NaN if a routine in g fails, so that the step shrinks."""
        if not all_finite(x):  # no function of the user's is called at such a point
            return np.full(self.shape, np.nan)
        self.setting.on_call()
        try:
            return self.evaluate(x)
        except (ArithmeticError, ValueError, RuntimeError, IndexError) as error:
            reraise_interruption(error)
            if not (self.simulates or _is_from_routine(error)):
                raise
            return np.full(self.shape, np.nan)

    def require_dense_fits(self) -> None:
        """Raise DenseLimitError if a dense Jacobian would exceed the limit."""
        if self.rows > 1:  # a gradient is no larger than the point
            columns, limit = self.first_point.size, self.setting.dense_limit
            require_dense_fits(self.rows, columns, limit, f"The Jacobian of {self.name}")

    def given_pattern(self, *, by_rows: bool) -> PatternTracker | None:
        """Return the user's sparsity pattern. Autodiff reads it by rows, differences by columns."""
        if self.definition.sparsity is None:
            return None
        name = f"The sparsity pattern of {self.name}"
        matrix = real_matrix(self.definition.sparsity, name, self.shape, self.setting.shape)
        pattern = abs(sp.csr_array(matrix if by_rows else matrix.T))
        pattern.eliminate_zeros()
        pattern.sort_indices()

        def refuse(*entry: int) -> None:
            raise InputError(
                f"{name} lacks entry {entry if by_rows else entry[::-1]}, where the Jacobian is "
                "not zero. Add it, or leave the pattern out."
            )

        return PatternTracker(pattern, refuse, has_forward=by_rows)

    def _first_result(self, x: Array) -> Any:
        """Call the function, and again in double precision if its result proves to be JAX's."""
        self.setting.on_call()
        function = self.definition.function
        if isinstance(function, Stacked):
            return function.first_value
        first = self.backend.plain_value(x)
        if self.uses_jax or not is_jax_array(first):
            return first
        self.uses_jax = True
        self.backend = type(self.backend)(in_double_precision(function), self.setting.shape)
        return self.backend.plain_value(x)


def _is_from_routine(error: Exception) -> bool:
    """Say whether one of SciPy's solvers, integrators or tables raised it."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    return str(frame.f_globals.get("__name__")).startswith(_ROUTINES)
