"""Send operators, methods and NumPy's calls on symbolic values to their rules."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from implicit_manifolds.errors import describe_error, reraise_interruption
from implicit_manifolds.recorder.arrays import (
    SymbolicArray,
    adopted,
    as_array,
    concrete,
    holds_symbolic,
    moved,
    operand,
)
from implicit_manifolds.recorder.elementwise import COMPLEX_RULES, where
from implicit_manifolds.recorder.functions import as_type, require_known_order, ufunc_method
from implicit_manifolds.recorder.graph.tape import stop
from implicit_manifolds.recorder.linear_algebra import is_operator, matmul
from implicit_manifolds.recorder.primitives import (
    MOVING,
    PLAIN_PYTHON,
    RULES,
    TAKE_CALLBACKS,
    Composite,
    is_complex,
    rule_of,
    tape_of,
    without_proxies,
)
from implicit_manifolds.recorder.reach import module_of
from implicit_manifolds.recorder.routines import add_rules_for
from implicit_manifolds.recorder.scalars import (
    REAL,
    Number,
    Scalar,
    Symbolic,
    refusal,
)

# The shortest way for ufunc(plain number, Scalar).
_REFLECTED: dict[Any, Callable[..., Any]] = {
    np.add: Scalar.__add__,
    np.multiply: Scalar.__mul__,
    np.subtract: Scalar.__rsub__,
    np.divide: Scalar.__rtruediv__,
}


def call(function: Any, /, *args: Any, **options: Any) -> Any:
    """Call a library's function that is not a ufunc: by its rule if it gets variables.

    Without a rule, a function of NumPy's runs its own Python code on the symbolic arguments, and
    one of SciPy's stops the recording.
    """
    module = module_of(getattr(function, "__func__", function))
    if module.startswith("scipy."):
        add_rules_for(module.split(".")[1])
    elif function is np.dot:
        args = without_proxies(args)
    given = [*args, *options.values()]
    if function is np.fromiter or (function in MOVING and holds_symbolic(given)):
        return RULES[function](*args, **options)
    if not (_holds_variable(given) or function in TAKE_CALLBACKS):
        if _is_of_scipy(function) and any(map(_is_user_function, given)):
            stop(f"{function.__name__} has no rule")  # a callback may hand it a variable
        options = {name: _unwrapped(value) for name, value in options.items()}
        result = function(*_unwrapped(args), **options)
        is_argument = any(result is value for value in given)
        return adopted(result, copy=is_argument or getattr(result, "base", None) is not None)
    try:
        if (rule := rule_of(function)) is not None:
            out = options.pop("out", None)
            return _written(adopted(rule(*args, **options)), out)
        if _is_of_scipy(function) and function not in PLAIN_PYTHON:
            stop(f"{function.__name__} has no rule")
        if module_of(function).startswith("numpy.polynomial"):  # they test for NumPy's own arrays
            args = tuple(e.__array__() if type(e) is SymbolicArray else e for e in args)
        return adopted(getattr(function, "_implementation", function)(*args, **options))
    except (TypeError, AttributeError, NotImplementedError) as error:
        # The plain call does not raise these, so no handler of the user's may act on them.
        reraise_interruption(error)
        stop(describe_error(error))


def _is_of_scipy(function: Any) -> bool:
    """Say whether it is SciPy's, whose compiled code may crash on object arrays, unlike NumPy's."""
    return module_of(function).startswith("scipy")


def _is_user_function(value: Any) -> bool:
    return callable(value) and not isinstance(value, type | np.ufunc | Symbolic | LinearOperator)


def _holds_variable(value: Any) -> bool:
    """Say whether a value depends on the variables. A symbolic array of constants does not."""
    if isinstance(value, list | tuple):
        return not REAL.issuperset(map(type, value)) and any(map(_holds_variable, value))
    if isinstance(value, Symbolic):
        return value.tape is not None
    return isinstance(value, Composite) or holds_symbolic(value)


def _unwrapped(value: Any) -> Any:
    return concrete(value) if holds_symbolic(value) else value


def operate(ufunc: Any, *inputs: Any) -> Any:
    """Apply a ufunc as a Python operator. Return NotImplemented to defer to the other operand."""
    for other in inputs:
        if isinstance(other, Symbolic | np.ndarray) or type(other) in REAL:
            continue
        if is_operator(other):
            factor = inputs[0] if other is inputs[1] else inputs[1]
            if ufunc is np.multiply and sp.issparse(other) and isinstance(factor, Number):
                return RULES[sp.sparray](other, factor)
            if ufunc is np.matmul or (ufunc is np.multiply and not isinstance(other, sp.sparray)):
                return adopted(matmul(*inputs))
            return _apply(
                ufunc, *(value.toarray() if value is other else value for value in inputs)
            )
        if getattr(other, "__array_ufunc__", True) is None or not _is_numeric(other):
            return NotImplemented
    return _apply(ufunc, *inputs)


def _is_numeric(value: Any) -> bool:
    is_builtin = isinstance(value, complex | float | int | list | tuple | range)
    return is_builtin or hasattr(value, "__array__")


def _apply(ufunc: Any, *inputs: Any) -> Any:
    """Apply a ufunc: plainly to constants, and else by its real or its complex rule."""
    operands = list(map(operand, inputs))
    if not any(isinstance(value, Symbolic) for value in operands):
        return adopted(ufunc(*operands))
    rules = COMPLEX_RULES if ufunc is not np.matmul and any(map(is_complex, operands)) else RULES
    if ufunc not in rules:
        tape_of(*operands).abort(f"{ufunc.__name__} has no rule")
    return rules[ufunc](*operands)


def _array_ufunc(self: Any, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
    """Implement `__array_ufunc__`, with `out`, `where`, `dtype` and the ufunc's methods."""
    if method == "__call__" and not options:
        if type(self) is Scalar and type(inputs[0]) in REAL and ufunc in _REFLECTED:
            return _REFLECTED[ufunc](self, inputs[0])
        if type(self) is Scalar and len(inputs) == 1 and ufunc in RULES:
            return RULES[ufunc](self)
        return _apply(ufunc, *inputs)
    (out,) = options.pop("out", (None,))
    if method != "at" and not _holds_variable([*inputs, options.get("where")]):
        mask = options.pop("where", True) if method == "__call__" else True
        result = adopted(getattr(ufunc, method)(*_unwrapped(inputs), **options))
    elif method == "__call__":
        mask = options.pop("where", True)
        dtype = options.pop("dtype", None)
        result = as_type(_apply(ufunc, *inputs, **options), dtype)
    else:
        mask = True
        result = ufunc_method(ufunc, method, *inputs, **options)
    if mask is not True:
        result = where(mask, result, 0.0 if out is None else out)
    return _written(result, out)


def _written(result: Any, out: Any) -> Any:
    """Write the result into `out` and return that, or return the result if `out` cannot hold it.

    A plain array cannot hold variables, but `plain += symbolic` rebinds its name to the result.
    """
    if isinstance(out, SymbolicArray) or (out is not None and not _holds_variable(result)):
        out[...] = result
        return out
    return result


def _in_place(ufunc: Any) -> Callable[..., Any]:
    def update(self: SymbolicArray, other: Any) -> Any:
        result = operate(ufunc, self, other)
        return result if result is NotImplemented else _written(result, self)

    return update


def _method(function: Any) -> Callable[..., Any]:
    return lambda self, *args, **options: call(function, self, *args, **options)


def _moving_method(name: str) -> Callable[..., Any]:
    def method(self: Any, *args: Any, **options: Any) -> Any:
        require_known_order(name, self, (*args, *options.values()))
        return moved(operator.methodcaller(name, *concrete(args), **options), self)

    return method


def _item(self: Any, *index: Any) -> Any:
    array = as_array(self)
    entry = array[index] if len(index) > 1 else array.reshape(-1 if index else 1)[index or 0]
    return entry if isinstance(entry, Symbolic) else entry.item()


def _tolist(self: Any) -> Any:
    if self.tape is None:
        return self.plain.tolist()
    return [row.tolist() for row in self] if self.ndim else _item(self)


def _sort(self: SymbolicArray, *args: Any, **options: Any) -> None:
    self[...] = np.sort(self, *args, **options)


def _view(self: Any, kind: Any = np.ndarray) -> Any:
    return self[...] if kind is np.ndarray else moved(lambda array: array.view(kind), self)


def _set_shape(self: SymbolicArray, shape: Any) -> None:
    self.numbers, self.nodes = self.numbers.reshape(shape), self.nodes.reshape(shape)


def _part(name: str) -> property:
    """Return a property for a view that can be assigned to, such as `T` or `real`."""
    return property(
        lambda self: moved(operator.attrgetter(name), self),
        lambda self, value: operator.setitem(getattr(self, name), ..., value),
    )


def _without_rule(name: str) -> property:
    """Return a property for an array's attribute that has no rule, and so needs constants."""

    def read(self: SymbolicArray) -> Any:
        if name in ("tofile", "dump", "put", "partition", "resize", "setflags", "setfield"):
            stop(f"an array's {name} has no rule")
        is_layout = name in ("nbytes", "itemsize", "strides", "device")
        numbers = self.plain if is_layout else self.leave(f"an array's {name} has no rule")
        return getattr(numbers, name)

    return property(read)


# Methods that call NumPy's function of the same name.
_FUNCTIONS = """sum mean var std max min prod cumsum cumprod dot trace clip round all any argmax
    argmin argsort nonzero searchsorted"""
# Methods that only move entries.
_MOVES = "reshape ravel flatten squeeze transpose swapaxes repeat take diagonal copy"
# NumPy applies a ufunc to an array of objects by calling the method of that name on each.
_UFUNCS = """sqrt cbrt exp exp2 expm1 log log2 log10 log1p sin cos tan arcsin arccos arctan sinh
    cosh tanh arcsinh arccosh arctanh hypot arctan2 fabs deg2rad radians rad2deg degrees rint"""
# Operators, as method:ufunc. The arithmetic ones have reflected and in-place forms too.
_ARITHMETIC = """add:add sub:subtract mul:multiply truediv:divide floordiv:floor_divide pow:power
    mod:remainder matmul:matmul and:bitwise_and or:bitwise_or xor:bitwise_xor"""
_OTHER_OPERATORS = """lt:less le:less_equal gt:greater ge:greater_equal eq:equal ne:not_equal
    neg:negative pos:positive abs:absolute invert:invert"""


def _operators(table: str) -> list[tuple[str, Any]]:
    """Return (method name, ufunc) for each "method:ufunc" of the table."""
    pairs = (pair.split(":") for pair in table.split())
    return [(name, getattr(np, ufunc)) for name, ufunc in pairs]


def _forward(ufunc: Any) -> Callable[..., Any]:
    return lambda *inputs: operate(ufunc, *inputs)


def _reflected(ufunc: Any) -> Callable[..., Any]:
    return lambda self, other: operate(ufunc, other, self)


_SHARED: dict[str, Any] = {
    **{name: _method(getattr(np, name)) for name in _FUNCTIONS.split()},
    **{name: _moving_method(name) for name in _MOVES.split()},
    **{f"__{name}__": _forward(ufunc) for name, ufunc in _operators(_OTHER_OPERATORS)},
    **{f"__{name}__": _forward(ufunc) for name, ufunc in _operators(_ARITHMETIC)},
    **{f"__r{name}__": _reflected(ufunc) for name, ufunc in _operators(_ARITHMETIC)},
    **dict.fromkeys(("conj", "conjugate"), _forward(np.conjugate)),
    **{name: _part(name) for name in ("T", "mT")},
    "operate": staticmethod(operate),
    "item": _item,
    "tolist": _tolist,
    "view": _view,
    "astype": lambda self, dtype, copy=True: as_type(self.copy() if copy else self, dtype),
    "__array_ufunc__": _array_ufunc,
    "__array_function__": lambda _, function, __, args, options: call(function, *args, **options),
}
_OF_NUMBERS: dict[str, Any] = {
    **{name: _forward(getattr(np, name)) for name in _UFUNCS.split()},
    **{
        f"__{name}__": functools.partialmethod(Symbolic.__int__, getattr(np, name))
        for name in ("floor", "ceil", "trunc")
    },
    "dtype": property(lambda self: self.plain.dtype),
    "copy": lambda self: self,
    "is_integer": refusal("a variable is tested for being whole"),
    "__getitem__": lambda self, index: as_array(self)[index],
    "__round__": lambda self, digits=None: (
        int(np.rint(self)) if digits is None else np.round(self, digits)
    ),
    "__divmod__": lambda self, other: (self // other, self % other),
}
_OF_ARRAYS: dict[str, Any] = {
    **{f"__i{name}__": _in_place(ufunc) for name, ufunc in _operators(_ARITHMETIC)},
    **{name: _part(name) for name in ("real", "imag")},
    "shape": property(lambda self: self.numbers.shape, _set_shape),
    "flat": property(
        lambda self: self.reshape(-1), lambda self, value: self.reshape(-1).fill(value)
    ),
    "fill": lambda self, value: operator.setitem(self, ..., value),
    "sort": _sort,
    "flags": property(lambda self: self.numbers.flags),
    "tobytes": lambda self: self.leave("a variable is turned into bytes").tobytes(),
}
# Any other attribute of an array stops the recording, because an AttributeError could be caught.
for _name in dir(np.ndarray):
    if not _name.startswith("_") and _name not in (*_SHARED, *_OF_ARRAYS, *dir(SymbolicArray)):
        _OF_ARRAYS[_name] = _without_rule(_name)
for _kind, _members in ((Symbolic, _SHARED), (Number, _OF_NUMBERS), (SymbolicArray, _OF_ARRAYS)):
    for _name, _member in _members.items():
        setattr(_kind, _name, _member)
