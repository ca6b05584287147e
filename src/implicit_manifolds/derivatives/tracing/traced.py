"""The array that a traced function receives."""

from collections.abc import Callable, Iterator
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.numpy.numpy_boxes import ArrayBox
from autograd.tracer import getval, isbox, trace_primitives_map

import implicit_manifolds.derivatives.tracing.linear_algebra  # noqa: F401 (it fills RULES)
from implicit_manifolds.derivatives.tracing.kept import Watched
from implicit_manifolds.derivatives.tracing.primitives import (
    RULES,
    UntraceableError,
    is_complex,
    operand,
    reshape,
    shape_of,
    sliced,
)


class Traced(Watched):
    """Autograd's box, with NumPy's protocols and the methods of an array."""

    __slots__ = ()
    # With this, pandas leaves `series * x` to us.
    __pandas_priority__ = 5000

    shape = property(lambda self: shape_of(self._value))
    ndim = property(lambda self: len(shape_of(self._value)))
    size = property(lambda self: getattr(self._value, "size", 1))
    T = property(np.transpose)
    mT = property(np.matrix_transpose)
    real = property(anp.real)
    imag = property(anp.imag)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if options.get("out", (None,))[0] is inputs[0]:
            del options["out"]  # `total += traced` rebinds its name to the result
        if method == "outer":
            first, second = map(operand, inputs)
            inputs = reshape(first, shape_of(first) + (1,) * len(shape_of(second))), second
        elif method != "__call__" or options:
            raise UntraceableError(f"{ufunc.__name__}.{method} with {sorted(options)}")
        if ufunc in RULES:
            return RULES[ufunc](*inputs)
        if ufunc in trace_primitives_map and ufunc is not np.rint:
            return trace_primitives_map[ufunc](*map(operand, inputs))
        raise UntraceableError(f"{ufunc.__name__} has no rule")

    def __array_function__(self, function: Any, _: Any, args: Any, options: Any) -> Any:
        if function in RULES:
            return RULES[function](*args, **options)
        if function in (np.round, np.around):
            raise UntraceableError("it rounds")
        return function._implementation(*args, **options)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        """np.asarray can return only an array of traced numbers, so that is put on the bill."""
        if dtype is not None and np.dtype(dtype).kind != "O":
            raise UntraceableError("it converts x to a plain array")
        if self.ndim:
            self._node.ledger.split(self.size)
        entries = np.empty(self.shape, dtype=object)
        for index in np.ndindex(self.shape):
            entries[index] = self[index] if index else self
        return entries

    def __getitem__(self, index: Any) -> Any:
        parts = index if isinstance(index, tuple) else (index,)
        if any(isinstance(part, slice) for part in parts) and all(map(_is_basic, parts)):
            return sliced(self, index)
        return ArrayBox.__getitem__(self, index)

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __format__(self, specification: str) -> str:
        return format(getval(self), specification)

    def __str__(self) -> str:
        return str(getval(self))

    def __repr__(self) -> str:
        return repr(getval(self))

    def __copy__(self) -> "Traced":
        return self

    def __deepcopy__(self, _: Any) -> "Traced":
        return self

    def __pos__(self) -> "Traced":
        return self

    def reshape(self, *shape: Any, order: str = "C") -> Any:
        return RULES[np.reshape](self, shape[0] if len(shape) == 1 else shape, order)

    def transpose(self, *axes: Any) -> Any:
        return np.transpose(self, axes[0] if len(axes) == 1 else axes or None)

    def astype(self, dtype: Any, copy: bool = True) -> Any:
        if np.dtype(dtype) == np.complex128:
            return np.add(self, 0j)
        if np.dtype(dtype) != np.float64 or is_complex(self):
            raise UntraceableError(f"it converts to {np.dtype(dtype)}")
        return self

    def view(self, kind: Any) -> "Traced":
        """Autograd's concatenate calls this."""
        if kind is not np.ndarray:
            raise UntraceableError("it takes a view of another type")
        return self

    def tolist(self) -> Any:
        return [entry.tolist() for entry in self] if self.ndim else self

    def item(self) -> Any:
        return reshape(self, ())


def _is_basic(part: Any) -> bool:
    return part is None or part is Ellipsis or isinstance(part, slice | int)


def _method(function: Any) -> Callable[..., Any]:
    return lambda *arguments, **options: RULES[function](*arguments, **options)


def _reflected(function: Any) -> Callable[..., Any]:
    return lambda self, other: RULES[function](other, self)


def _binary(function: Any) -> Callable[..., Any]:
    rule = RULES[function]

    def apply(self: Traced, other: Any) -> Any:
        defers = not isbox(other) and getattr(other, "__array_ufunc__", True) is None
        return NotImplemented if defers else rule(self, other)

    return apply


_METHODS = """sum mean var std max min prod cumsum cumprod dot copy ravel squeeze swapaxes repeat
    take diagonal trace clip conj conjugate all any argmax argmin argsort nonzero"""
# NumPy applies a ufunc to an array of objects by calling the method of that name on each.
_UFUNC_METHODS = """sqrt cbrt exp exp2 expm1 log log2 log10 log1p sin cos tan arcsin arccos arctan
    sinh cosh tanh arcsinh arccosh arctanh hypot arctan2 fabs deg2rad radians"""
for _name in (*_METHODS.split(), *_UFUNC_METHODS.split()):
    setattr(Traced, _name, _method(getattr(np, _name)))
_OPERATORS: dict[str, Any] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "truediv": np.divide,
}
_OPERATORS |= {"pow": np.power, "mod": np.remainder, "matmul": np.matmul}
for _name, _ufunc in _OPERATORS.items():
    setattr(Traced, f"__{_name}__", _binary(_ufunc))
    setattr(Traced, f"__r{_name}__", _reflected(_ufunc))
_OTHERS: dict[str, Any] = {"flatten": np.ravel, "__neg__": np.negative, "__abs__": np.absolute}
for _name, _ufunc in _OTHERS.items():
    setattr(Traced, _name, _method(_ufunc))
Traced.round = lambda *arguments: np.round(*arguments)  # type: ignore[attr-defined]
