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

# The first calls are repeated once x has moved by this share of its size.
_MOVED = 1e-3
# By then a result that follows the cost has changed by more than this share. One from an inner
# solver that is started warm has not.
_CHANGED = 1e-5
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
        """Say whether the first call, if it is repeated now, gives another result."""
        if (first := self._first) is None:
            return False
        return _has_changed(first[1], lambda: _digest(self.__wrapped__(first[0].copy())))


def _digest(result: Any) -> Array:
    """Return two sums of the entries, which stand for a result that may be too large to keep."""
    try:
        entries = np.ravel(cast(Any, result).tocsr().data if sp.issparse(result) else result)
        entries = entries.astype(float, copy=False)
    except (TypeError, ValueError, RuntimeError):  # it is refused where it is used
        return np.zeros(2)
    total = np.add.reduce
    return np.array([total(entries[::2]) - total(entries[1::2]) / 3, total(np.abs(entries))])


def _has_changed(first: Array, again: Callable[[], Array]) -> bool:
    """Say whether `again()` differs from `first`, and by far more than from its own repetition.

    Noise differs from call to call, and stored results do not.
    """
    now = again()
    change = max_norm(now - first) if now.shape == first.shape else 0.0
    return change > _CHANGED * max_norm(first) and max_norm(again() - now) < change / 1e3


class Detector:
    """Notices shared state by repeating each function's first call after the cost has moved on."""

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
        """Remember the constraints' values at the start x, and check now if Phase 1 needs it.

        Phase 1 never calls the cost, so it could not meet a constraint that waits for the cost. If
        a violated row ignores its argument, the cost is therefore called once off the set.
        """
        self._constraints = constraints
        self._x = x
        self._values = constraints.first_values
        is_violated = ~(constraints.limits.excess(self._values) <= 0)
        if not (may_leave_set and any_of(is_violated)):
            return
        ray = constraints.setting.ray(x)
        for piece in constraints.pieces:
            function, rows = piece.function, piece.rows
            if function.given.is_linear or not any_of(is_violated[rows]):
                continue
            if _ignores_argument(
                function.calls.uncounted, ray, self._values[rows], is_violated[rows]
            ):
                self._cost(np.array(ray(_DISTANCES[0])))
                self.check()
                return

    def observe(self, x: Array) -> None:
        """Take note of an iterate, and check once it is far enough from the first one."""
        if self._constraints is None:
            return
        self._origin = x if self._origin is None else self._origin
        if max_norm((x - self._origin) / np.maximum(np.abs(self._origin), 1e-3)) > _MOVED:
            self.check()

    def check(self) -> None:
        """Repeat the first calls, once in a run. Raise SharedStateError if a result has changed."""
        constraints, self._constraints = self._constraints, None
        if constraints is None:
            return
        has_changed = _has_changed(self._values, lambda: constraints.plain_values(self._x))
        if has_changed or any(derivative.has_changed() for derivative in self._derivatives):
            raise SharedStateError


def _ignores_argument(
    function: Callable[[Array], Array], ray: Any, values: Array, rows: Any
) -> bool:
    """Say whether any row in the mask `rows` keeps its value all along the ray."""
    try:
        for distance in _DISTANCES:
            moved_values = function(ray(distance))
            rows = rows & ((moved_values == values) | (np.isnan(moved_values) & np.isnan(values)))
            if not any_of(rows):
                return False
    except (ArithmeticError, ValueError):
        return False
    return True


class Simulation:
    """Wraps the cost and the constraints, so that a call of one at a new point calls all in turn.

    Attributes:
        cost, constraints: The wrapped functions, to be solved in place of the user's.
        calls: How often the user's cost was called.
    """

    def __init__(self, cost: Definition, constraints: list[Constraint], size: int) -> None:
        self._definitions = [cost, *(constraint.definition for constraint in constraints)]
        self._point = b""
        self._gradient: Any = None
        # Each function takes its differences in turn, mostly at the same points.
        self._values: dict[bytes, list[Any]] = {}
        self._capacity = min(4 * size + 20, 10**7 // size + 2)
        self.calls = 0
        self.cost, *ordered = map(self._ordered, range(len(self._definitions)))
        self.constraints = [
            replace(constraint, definition=definition)
            for constraint, definition in zip(constraints, ordered, strict=True)
        ]

    def move_to(self, x: Array) -> None:
        """Call the cost and then each constraint at x, unless the simulation is there already."""
        if (key := x.tobytes()) == self._point:
            return
        self._point = b""  # if a call raises, the simulation is at no known point
        self._gradient = None
        self.calls += 1
        self._values[key] = [copy.copy(given.function(x.copy())) for given in self._definitions]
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
        """Return a definition that keeps SciPy's order of calls. The cost has the index 0."""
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
        """Wrap a derivative, so that the values and the cost's gradient are called before it."""

        def ordered(x: Array, *more: Any) -> Any:
            self._gradient_at(x)
            return function(x, *more)

        return ordered if callable(function) else function
