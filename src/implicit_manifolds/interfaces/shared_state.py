"""Functions that share one simulation: notice them, and then call them in SciPy's order.

SLSQP calls the cost, the constraints, the gradient and the Jacobians, in that order, at each point.
Frameworks rely on it: the later ones return what an earlier call stored, whatever their argument.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from implicit_manifolds.common.arrays import Array, any_of, max_norm
from implicit_manifolds.derivatives.definition import Definition
from implicit_manifolds.problem.constraints import Constraints
from implicit_manifolds.problem.pieces import Constraint

# Once the run has moved this share of its size, a result that follows the cost has moved by more
# than the second share, and one from an inner solver that is started warm has not.
_MOVED, _CHANGED = 1e-3, 1e-5
# A constraint that is the same at all these shares of the variables' sizes ignores its argument.
_DISTANCES = (1e-2, 1.0, 100.0)


class SharedStateError(Exception):
    """Ends a run whose functions have proved to depend on earlier calls."""


class _FirstCall:
    """A derivative that remembers a digest of its first result."""

    def __init__(self, function: Callable[[Array], Any]) -> None:
        self.__wrapped__ = function
        self._first: tuple[Array, Array] | None = None

    def __call__(self, x: Any) -> Any:
        if self._first is not None or not isinstance(x, np.ndarray):
            return self.__wrapped__(x)
        point, result = x.copy(), self.__wrapped__(x)
        self._first = point, _digest(result)
        return result

    def has_changed(self) -> bool:
        if (first := self._first) is None:
            return False
        return _has_changed(first[1], lambda: _digest(self.__wrapped__(first[0].copy())))


def _digest(result: Any) -> Array:
    try:
        entries = np.ravel(cast(Any, result).tocsr().data if sp.issparse(result) else result)
        entries = entries.astype(float, copy=False)
    except (TypeError, ValueError, RuntimeError):  # it is refused where it is used
        return np.zeros(2)
    total = np.add.reduce
    return np.array([total(entries[::2]) - total(entries[1::2]) / 3, total(np.abs(entries))])


def _has_changed(first: Array, again: Callable[[], Array]) -> bool:
    """Noise differs from call to call, and stored results do not."""
    now = again()
    change = max_norm(now - first) if now.shape == first.shape else 0.0
    return change > _CHANGED * max_norm(first) and max_norm(again() - now) < change / 1e3


class Detector:
    """Repeats each function's first call, once the cost has been called elsewhere."""

    def __init__(self, cost: Callable[[Array], Any]) -> None:
        self._cost = cost
        self._derivatives: list[_FirstCall] = []
        self._constraints: Constraints | None = None
        self._origin: Array | None = None

    def watching(self, definition: Definition) -> Definition:
        """Return a definition whose Jacobian function remembers its first result."""
        self._derivatives.append(_FirstCall(definition.jacobian))
        return replace(definition, jacobian=self._derivatives[-1])

    def begin(self, constraints: Constraints, x: Array, *, may_leave_set: bool) -> None:
        """Phase 1 never calls the cost, so it could not meet a constraint that waits for it."""
        self._constraints, self._x, self._values = constraints, x, constraints.first_values
        is_broken = ~(constraints.limits.excess(self._values) <= 0)
        if not (may_leave_set and any_of(is_broken)):
            return
        ray = constraints.setting.ray(x)
        for piece in constraints.pieces:
            function, rows = piece.function, piece.rows
            if function.given.is_linear or not any_of(is_broken[rows]):
                continue
            if _ignores_argument(
                function.calls.uncounted, ray, self._values[rows], is_broken[rows]
            ):
                self._cost(np.array(ray(_DISTANCES[0])))
                self.check()
                return

    def observe(self, x: Array) -> None:
        if self._constraints is None:
            return
        self._origin = x if self._origin is None else self._origin
        if max_norm((x - self._origin) / np.maximum(np.abs(self._origin), 1e-3)) > _MOVED:
            self.check()

    def check(self) -> None:
        """Only the first does anything. Raises SharedStateError."""
        constraints, self._constraints = self._constraints, None
        if constraints is None:
            return
        has_changed = _has_changed(self._values, lambda: constraints.plain_values(self._x))
        if has_changed or any(each.has_changed() for each in self._derivatives):
            raise SharedStateError


def _ignores_argument(
    function: Callable[[Array], Array], ray: Any, values: Array, rows: Any
) -> bool:
    try:
        for distance in _DISTANCES:
            others = function(ray(distance))
            rows = rows & ((others == values) | (np.isnan(others) & np.isnan(values)))
            if not any_of(rows):
                return False
    except (ArithmeticError, ValueError):
        return False
    return True


class Simulation:
    """The cost and the constraints, which are all called in turn at any point that one is."""

    def __init__(self, cost: Definition, constraints: list[Constraint], size: int) -> None:
        self._definitions = [cost, *(each.definition for each in constraints)]
        self._point = b""
        self._gradient: Any = None
        # Each function takes its differences in turn, mostly at the same points.
        self._values: dict[bytes, list[Any]] = {}
        self._capacity = min(4 * size + 20, 10**7 // size + 2)
        self.calls = 0
        self.cost, *ordered = map(self._ordered, range(len(self._definitions)))
        self.constraints = [
            replace(each, definition=definition)
            for each, definition in zip(constraints, ordered, strict=True)
        ]

    def move_to(self, x: Array) -> None:
        if (key := x.tobytes()) == self._point:
            return
        self._point, self._gradient, self.calls = b"", None, self.calls + 1
        self._values[key] = [copy.copy(each.function(x.copy())) for each in self._definitions]
        self._point = key
        if len(self._values) > self._capacity:
            del self._values[next(iter(self._values))]

    def _value(self, index: int, x: Array) -> Any:
        if (values := self._values.get(x.tobytes())) is None:
            self.move_to(x)
            values = self._values[self._point]
        return values[index]

    def _gradient_at(self, x: Array) -> Any:
        self.move_to(x)
        if self._gradient is None and callable(gradient := self._definitions[0].jacobian):
            self._gradient = copy.copy(gradient(x.copy()))
        return self._gradient

    def _ordered(self, index: int) -> Definition:
        given = self._definitions[index]
        if isinstance(given.jacobian, np.ndarray) or sp.issparse(given.jacobian):
            return given
        jacobian = self._after_gradient(given.jacobian)
        return replace(
            given,
            function=lambda x: self._value(index, x),
            jacobian=self._gradient_at if index == 0 and callable(jacobian) else jacobian,
            hessian=self._after_gradient(given.hessian),
            hessian_product=self._after_gradient(given.hessian_product),
        )

    def _after_gradient(self, function: Any) -> Any:
        def ordered(x: Array, *more: Any) -> Any:
            self._gradient_at(x)
            return function(x, *more)

        return ordered if callable(function) else function
