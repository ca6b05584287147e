"""Single numbers that put on a tape whatever is done with them.

Loops spend their time here, so arithmetic on two real numbers takes the shortest way. All else goes
through the rules that arrays use.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from implicit_manifolds.recorder.graph.operations import (
    ABSOLUTE,
    BY_UFUNC,
    POWER,
    PRODUCT,
    Operation,
)
from implicit_manifolds.recorder.graph.tape import ONE, Tape

#: The types of plain real numbers, for tests that are quicker than `isinstance`.
REAL = frozenset({float, int, bool, np.float64, np.int64, np.int32, np.bool_})
_SQUARE = BY_UFUNC[np.square].code
_RECIPROCAL = BY_UFUNC[np.reciprocal]
_LESS = BY_UFUNC[np.less].code
_LESS_EQUAL = BY_UFUNC[np.less_equal].code


class Symbolic:
    """A number or an array that may depend on the variables.

    `dispatch` adds the operators, methods and protocols of an array.
    """

    __slots__ = ()
    # With this, pandas leaves `series * x` to us.
    __pandas_priority__ = 5000

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    @property
    def plain(self) -> Any:
        """Its value at the point of the recording."""
        raise NotImplementedError

    def leave(self, reason: str) -> Any:
        """Abort the recording for this reason. A constant or a closed tape gives its value."""
        if (tape := self.tape) is not None and tape.is_open:
            tape.abort(reason)
        return self.plain

    def __float__(self) -> float:
        return float(self.leave("a variable is turned into a plain number, as compiled code needs"))

    def __complex__(self) -> complex:
        return complex(self.leave("a variable is turned into a plain complex number"))

    def __int__(self, rounding: Any = np.trunc) -> int:
        if (tape := self.tape) is None or not tape.branches_on_ints:
            return int(rounding(self.leave("a variable is turned into an int")))
        integer = rounding(self.item())
        tape.guards.append(integer.node)
        tape.outcomes.append(integer.number)
        return int(integer.number)

    def __hash__(self) -> int:
        return hash(self.leave("a variable is used as a key"))

    def __reduce__(self) -> Any:
        return np.asarray(self.leave("a variable is pickled"))[()].__reduce__()

    def __format__(self, specification: str) -> str:
        return format(self._as_text(), specification)

    def __str__(self) -> str:
        return str(self._as_text())

    def __repr__(self) -> str:
        return repr(self._as_text())

    def _as_text(self) -> Any:
        """Return the plain value, and note on the tape that a variable was written as text."""
        if (tape := self.tape) is not None:
            tape.has_text = True
        return self.plain


class Number(Symbolic):
    """A symbolic number, real or complex."""

    __slots__ = ()
    __iter__ = None
    shape, ndim, size = (), 0, 1

    def __copy__(self) -> "Number":
        return self

    def __deepcopy__(self, _: Any) -> "Number":
        return self


class Scalar(Number):
    """A real number: a `node` of the tape, and its value `number` at the recorded point."""

    __slots__ = ("node", "number", "tape")
    __hash__ = Symbolic.__hash__
    imag = 0.0

    def __init__(self, tape: Tape, node: int, number: float) -> None:
        self.tape, self.node, self.number = tape, node, number

    @property
    def plain(self) -> Any:
        return np.float64(self.number)

    @property
    def real(self) -> "Scalar":
        return self

    def __add__(self, other: Any) -> Any:
        tape, kind = self.tape, type(other)
        if kind is Scalar:
            node = tape.linear(self.node, 1.0, other.node, 1.0)
            return Scalar(tape, node, self.number + other.number)
        if kind in REAL:
            other = float(other)
            return Scalar(tape, tape.linear(self.node, 1.0, ONE, other), self.number + other)
        return self.operate(np.add, self, other)

    def __sub__(self, other: Any) -> Any:
        tape, kind = self.tape, type(other)
        if kind is Scalar:
            node = tape.linear(self.node, 1.0, other.node, -1.0)
            return Scalar(tape, node, self.number - other.number)
        if kind in REAL:
            other = float(other)
            return Scalar(tape, tape.linear(self.node, 1.0, ONE, -other), self.number - other)
        return self.operate(np.subtract, self, other)

    def __rsub__(self, other: Any) -> Any:
        if type(other) in REAL:
            tape, other = self.tape, float(other)
            return Scalar(tape, tape.linear(self.node, -1.0, ONE, other), other - self.number)
        return self.operate(np.subtract, other, self)

    def __mul__(self, other: Any) -> Any:
        tape, kind = self.tape, type(other)
        if kind is Scalar:
            node = tape.nonlinear(PRODUCT, self.node, other.node)
            return Scalar(tape, node, self.number * other.number)
        if kind in REAL:
            other = float(other)
            return Scalar(tape, tape.linear(self.node, other, ONE, 0.0), self.number * other)
        return self.operate(np.multiply, self, other)

    def __truediv__(self, other: Any) -> Any:
        tape = self.tape
        kind = None if tape.is_exact else type(other)  # both shortcuts use a reciprocal
        if kind is Scalar and other.number:
            node = tape.nonlinear(PRODUCT, self.node, tape.nonlinear(_RECIPROCAL.code, other.node))
            return Scalar(tape, node, self.number / other.number)
        if kind in REAL and other:
            other = float(other)
            return Scalar(tape, tape.linear(self.node, 1 / other, ONE, 0.0), self.number / other)
        return self.operate(np.divide, self, other)

    def __rtruediv__(self, other: Any) -> Any:
        if type(other) in REAL and not self.tape.is_exact:
            return self.apply(_RECIPROCAL) * other
        return self.operate(np.divide, other, self)

    def __pow__(self, other: Any) -> Any:
        if type(other) not in REAL:
            return self.operate(np.power, self, other)
        if other == 2:
            node = self.tape.nonlinear(_SQUARE, self.node)
            return Scalar(self.tape, node, self.number * self.number)
        return self if other == 1 else self.apply(POWER, constant(self.tape, other))

    def __neg__(self) -> "Scalar":
        return Scalar(self.tape, self.tape.linear(self.node, -1.0, ONE, 0.0), -self.number)

    def __abs__(self) -> "Scalar":
        return Scalar(self.tape, self.tape.nonlinear(ABSOLUTE.code, self.node), abs(self.number))

    def __lt__(self, other: Any) -> Any:
        return self._compared(np.less, _LESS, self, other)

    def __le__(self, other: Any) -> Any:
        return self._compared(np.less_equal, _LESS_EQUAL, self, other)

    def __gt__(self, other: Any) -> Any:
        return self._compared(np.less, _LESS, other, self)

    def __ge__(self, other: Any) -> Any:
        return self._compared(np.less_equal, _LESS_EQUAL, other, self)

    def __bool__(self) -> bool:
        return not self.operate(np.equal, self, 0.0)

    __radd__, __rmul__ = __add__, __mul__

    def apply(self, operation: Operation, other: "Scalar | None" = None) -> "Scalar":
        """Record operation(self), or operation(self, other)."""
        tape = self.tape
        if other is None:
            node = tape.nonlinear(operation.code, self.node)
            number = operation.value(self.number)
        else:
            node = tape.nonlinear(operation.code, self.node, other.node)
            number = operation.value(self.number, other.number)
        return Scalar(tape, node, float(number))

    def _compared(self, ufunc: Any, code: int, low: Any, high: Any) -> Any:
        """Record low < high or low <= high, which `ufunc` and `code` both name."""
        tape = self.tape
        low = constant(tape, low) if type(low) in REAL else low
        high = constant(tape, high) if type(high) in REAL else high
        if type(low) is not Scalar or type(high) is not Scalar:
            return self.operate(ufunc, low, high)
        holds = low.number < high.number if code == _LESS else low.number <= high.number
        return Condition(tape, tape.nonlinear(code, low.node, high.node), float(holds))


class Condition(Scalar):
    """A truth value, held as 1 or 0. Code that branches on it leaves a guard on the tape."""

    __slots__ = ()
    __hash__ = Symbolic.__hash__

    @property
    def plain(self) -> Any:
        return np.bool_(self.number)

    def __bool__(self) -> bool:
        self.tape.guards.append(self.node)
        self.tape.outcomes.append(self.number)
        return bool(self.number)

    def __int__(self, rounding: Any = None) -> int:
        return int(bool(self))

    __index__ = __int__

    def __add__(self, other: Any) -> Any:
        return self.operate(np.add, self, other)

    def __mul__(self, other: Any) -> Any:
        return self.operate(np.multiply, self, other)


class ComplexScalar(Number):
    """A complex number, of which at least one part is a Scalar."""

    __slots__ = ("imag", "real")

    def __init__(self, real: Any, imag: Any) -> None:
        self.real, self.imag = real, imag

    @property
    def tape(self) -> Any:
        return (self.real if isinstance(self.real, Scalar) else self.imag).tape

    @property
    def plain(self) -> Any:
        return np.complex128(*(getattr(part, "number", part) for part in (self.real, self.imag)))

    def __bool__(self) -> bool:
        return bool(self.real) or bool(self.imag)


def constant(tape: Tape, number: Any) -> Scalar:
    """Return a new node that holds a constant."""
    return Scalar(tape, tape.linear(ONE, float(number), ONE, 0.0), float(number))


def refusal(reason: str) -> Callable[..., NoReturn]:
    """Return a method that aborts the recording for this reason, or else raises TypeError."""

    def refuse(symbolic: Symbolic, *_: Any, **__: Any) -> NoReturn:
        symbolic.leave(reason)
        raise TypeError(reason)

    return refuse
