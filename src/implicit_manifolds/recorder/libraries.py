"""Stand-ins for what does not dispatch: built-ins, `math`, and NumPy's and SciPy's functions."""

import builtins
import cmath
import functools
import inspect
import math
import numbers
import operator
import statistics
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy import special
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from implicit_manifolds.common.arrays import is_sparse
from implicit_manifolds.recorder.arrays import (
    SymbolicArray,
    adopted,
    as_array,
    holds_symbolic,
    operand,
)
from implicit_manifolds.recorder.dispatch import call, operate
from implicit_manifolds.recorder.functions import Concatenator
from implicit_manifolds.recorder.graph.tape import stop
from implicit_manifolds.recorder.primitives import (
    RULES,
    Composite,
    Proxy,
    complex_of,
    plain,
    without_proxies,
)
from implicit_manifolds.recorder.reach import draws_numbers, is_routine, module_of
from implicit_manifolds.recorder.scalars import Condition, Number, Scalar, Symbolic

#: SciPy's holders of limits, which a program for `sensitivity` builds from variables.
LIMITS = (Bounds, LinearConstraint, NonlinearConstraint)
_SCALARS = frozenset({Scalar, float, int, np.float64})


def _number(value: Any) -> Any:
    return value.item() if type(value) is SymbolicArray else value


def _of_numbers(real: Callable[..., Any], rule: Callable[..., Any]) -> Callable[..., Any]:
    """Return the stand-in for a function of `math` or `cmath`, which uses `rule` on variables.

    The real function raises where NumPy's gives NaN, so it is called if the result is not finite.
    """

    def stand_in(*args: Any, **options: Any) -> Any:
        for argument in args:
            if isinstance(argument, Symbolic):
                break
        else:
            return real(*args, **options)
        result = rule(*map(_number, args), **options)
        if type(result) is Scalar and not math.isfinite(result.number):
            result.tape.is_local = True  # if the user catches the error, no guard says so
            real(*(plain(_number(argument)) for argument in args))
        return result

    return stand_in


def _direct(ufunc: Any) -> Callable[..., Any]:
    """Return the ufunc, with a shortcut past NumPy's dispatch for a Scalar."""
    rule = RULES[ufunc]
    return lambda *args: rule(*args) if type(args[0]) is Scalar else ufunc(*args)


def _isclose(a: Any, b: Any, *, rel_tol: float = 1e-9, abs_tol: float = 0.0) -> Any:
    return np.isclose(a - b, 0.0, 0.0, np.maximum(rel_tol * np.maximum(abs(a), abs(b)), abs_tol))


def _log(x: Any, base: Any = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


_SAME_NAMES = """sqrt cbrt exp exp2 expm1 log2 log10 log1p sin cos tan sinh cosh tanh fabs radians
    degrees copysign fmod isnan isinf isfinite"""
_MATH: dict[str, Callable[..., Any]] = {
    **{name: _direct(getattr(np, name)) for name in _SAME_NAMES.split()},
    **{f"a{n}": _direct(getattr(np, f"arc{n}")) for n in ("sin", "cos", "tan", "tan2")},
    **{f"a{n}": _direct(getattr(np, f"arc{n}")) for n in ("sinh", "cosh", "tanh")},
    **{name: _direct(getattr(special, name)) for name in ("erf", "erfc", "gamma")},
    "lgamma": special.gammaln,
    "log": _log,
    "pow": operator.pow,
    "hypot": lambda *sides: np.sqrt(sum(side**2 for side in sides)),
    "isclose": _isclose,
}
_CMATH: dict[str, Callable[..., Any]] = {
    **{
        name: functools.partial(lambda ufunc, z: ufunc(z + 0j), getattr(np, name))
        for name in ("exp", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
    "log": lambda z, base=None: _log(z + 0j, base),
    "phase": np.angle,
    "polar": lambda z: (abs(z), np.angle(z)),
    "rect": lambda modulus, angle: complex_of(modulus * np.cos(angle), modulus * np.sin(angle)),
}


def _of_sequences(real: Callable[..., Any], rule: Callable[..., Any]) -> Callable[..., Any]:
    """Return the stand-in for a function of iterables, which uses `rule` if they hold variables."""

    def stand_in(*sequences: Any) -> Any:
        lists = list(map(list, sequences))
        return rule(*map(as_array, lists)) if holds_symbolic(lists) else real(*lists)

    return stand_in


def _sum(values: Any, /, start: Any = 0) -> Any:
    if type(values) is SymbolicArray and values.ndim == 1:
        return start + np.sum(values)
    return sum(values, start)


def _extreme(real: Callable[..., Any], ufunc: Any) -> Callable[..., Any]:
    """Return the stand-in for `max` or `min`, which records the ufunc and so takes no branch."""

    def stand_in(*args: Any, **options: Any) -> Any:
        if len(args) == 2 and not options and {*map(type, args)} <= _SCALARS:
            return RULES[ufunc](*args) if Scalar in map(type, args) else real(args)
        values = args if len(args) > 1 else list(args[0])
        is_numeric = all(isinstance(value, Number | numbers.Real) for value in values)
        if "key" in options or not (is_numeric and holds_symbolic(values)):
            return real(values, **options)
        return ufunc(*values) if len(values) == 2 else ufunc.reduce(as_array(values))

    return stand_in


class Conversion(type):
    """The metaclass of stand-ins for classes, such as `float`, that would reject variables.

    A call goes to `convert` if it has symbolic arguments, and else to the class `real`.
    """

    real: type
    convert: Callable[..., Any]
    #: Whether every call goes through `convert`.
    is_guarded = False

    def __call__(cls, *args: Any, **options: Any) -> Any:
        is_symbolic = holds_symbolic(args) or holds_symbolic(tuple(options.values()))
        make = cls.convert if is_symbolic or cls.is_guarded else cls.real
        return make(*without_proxies(args), **options)

    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(plain(without_proxies(value)), cls.real)

    def __getattr__(cls, name: str) -> Any:
        attribute = getattr(cls.real, name)
        return stand_in(attribute) if cls.is_guarded else attribute

    def __eq__(cls, other: object) -> bool:
        return other is cls or bool(other == cls.real)

    def __hash__(cls) -> int:
        return hash(cls.real)


def _conversion(real: type, convert: Callable[..., Any]) -> type:
    members = {"real": real, "convert": staticmethod(convert), "dtype": np.dtype(real)}
    return Conversion(real.__name__, (), members)


def _float(value: Any) -> Any:
    value = _number(value)
    if isinstance(value, Condition):
        return value * 1.0
    return value if isinstance(value, Scalar) else float(value)


def _unchecked_limits(real: Any) -> type:
    """Return the stand-in for one of `LIMITS`, which stores its arguments without conversion."""

    def convert(*args: Any, **options: Any) -> Any:
        given = inspect.signature(real).bind(*args, **options)
        given.apply_defaults()
        limits = object.__new__(real)
        vars(limits).update(given.arguments)
        return limits

    return _conversion(real, convert)


def _isinstance(value: Any, kinds: Any) -> bool:
    """Stand in for `isinstance`, so that a symbolic value passes for its plain type."""
    return isinstance(value, kinds) or (
        isinstance(value, Symbolic) and isinstance(value.plain, kinds)
    )


def _vectorize(
    function: Any, otypes: Any = None, *, excluded: Any = None, signature: Any = None, **_: Any
) -> Callable[..., Any]:
    def vectorized(*args: Any, **keywords: Any) -> Any:
        if (
            keywords
            or excluded
            or signature
            or any(np.dtype(kind) != float for kind in otypes or ())
        ):
            stop("np.vectorize has no rule for keywords, exclusions, signatures or other types")
        arrays = np.broadcast_arrays(*map(as_array, args))
        results = list(map(function, *(array.ravel() for array in arrays)))
        return as_array(results).reshape(arrays[0].shape)

    return vectorized


def _complex(real: Any, imag: Any = 0.0) -> Any:
    return _number(real) + 1j * _number(imag)


_STAND_INS: dict[Any, Any] = {
    **{getattr(math, name): _of_numbers(getattr(math, name), r) for name, r in _MATH.items()},
    **{getattr(cmath, name): _of_numbers(getattr(cmath, name), r) for name, r in _CMATH.items()},
    math.fsum: _of_sequences(math.fsum, np.sum),
    math.dist: _of_sequences(math.dist, lambda p, q: np.linalg.norm(p - q)),
    statistics.mean: _of_sequences(statistics.mean, np.mean),
    statistics.fmean: _of_sequences(statistics.fmean, np.mean),
    sum: _sum,
    max: _extreme(max, np.maximum),
    min: _extreme(min, np.minimum),
    isinstance: _isinstance,
    float: _conversion(float, _float),
    complex: _conversion(complex, _complex),
    np.float64: _conversion(np.float64, lambda value: operand(as_array(value).astype(float))),
    np.complex128: _conversion(np.complex128, _complex),
    np.isscalar: lambda value: np.isscalar(plain(value)),
    np.vectorize: _vectorize,
    **{holder: _unchecked_limits(holder) for holder in LIMITS},
}
# By id, because the values that are looked up need not be hashable.
_BY_IDENTITY = {id(real): stand_in for real, stand_in in _STAND_INS.items()}
_BY_IDENTITY |= {id(real): Concatenator(real) for real in (np.r_, np.c_)}
_REAL = {id(_BY_IDENTITY[id(real)]): real for real in (*_STAND_INS, np.r_, np.c_)}
BUILTINS = {name: _BY_IDENTITY.get(id(value), value) for name, value in vars(builtins).items()}


class Guarded(Proxy):
    """Stands in for one of SciPy's objects, such as a spline. Its methods get no variables."""

    __slots__ = ()

    def __getattr__(self, name: str) -> Any:
        if name.startswith(("set_", "add_", "extend", "rvs", "resample", "random", "sample")):
            stop(f"{name} changes one of SciPy's objects")
        attribute = getattr(self.original, name)
        if inspect.ismethod(attribute) and draws_numbers(attribute):
            stop(f"{name} draws random numbers")
        if not isinstance(attribute, np.ndarray):
            return stand_in(attribute)
        attribute = attribute.view()
        attribute.flags.writeable = False
        return adopted(attribute)

    def __setattr__(self, name: str, value: Any) -> None:
        stop("it changes one of SciPy's objects")


def _guarded_operator(name: str) -> Callable[..., Any]:
    return lambda self, *args, **options: _call(getattr(self.original, name), *args, **options)


for _name in ("call", "mul", "getitem", "len", "pow"):
    setattr(Guarded, f"__{_name}__", _guarded_operator(f"__{_name}__"))
setattr(Guarded, "__bool__", lambda _: True)  # noqa: B010


class GuardedSparse(Guarded):
    """Stands in for a constant sparse matrix, whose own operators know nothing of variables."""

    __slots__ = ()
    __array_ufunc__ = None

    def __getattr__(self, name: str) -> Any:
        # The matrix is a private copy, so its entries may be written, though with no variables.
        return self.original.data if name == "data" else super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        _call(setattr, self.original, name, value)

    def __imul__(self, other: Any) -> Any:
        return self * other if holds_symbolic(other) else _call(operator.imul, self, other)

    def __deepcopy__(self, _: Any = None) -> Any:
        return GuardedSparse(self.original.copy())

    def dot(self, other: Any) -> Any:
        return _sparse_operation(np.matmul, operator.matmul, self, other)

    __copy__ = __deepcopy__


def _sparse_operation(ufunc: Any, plain_operator: Callable[..., Any], *inputs: Any) -> Any:
    """Apply a binary operator to a sparse matrix and an operand that may hold variables."""
    operands = without_proxies(list(inputs))
    if any(isinstance(value, Composite) for value in operands):
        return plain_operator(*(RULES[sp.sparray](e, 1.0) if is_sparse(e) else e for e in operands))
    operands = [operand(value) if holds_symbolic(value) else value for value in operands]
    if any(isinstance(value, Symbolic) for value in operands):
        return operate(ufunc, *operands)
    return stand_in(plain_operator(*operands))


def _add_sparse_operator(name: str, ufunc: Any) -> None:
    operation = functools.partial(_sparse_operation, ufunc, getattr(operator, name))
    setattr(GuardedSparse, f"__{name}__", lambda self, other: operation(self, other))
    setattr(GuardedSparse, f"__r{name}__", lambda self, other: operation(other, self))


for _name in ("setitem", "neg", "abs", "round", "eq", "ne", "lt", "le", "gt", "ge"):
    setattr(GuardedSparse, f"__{_name}__", _guarded_operator(f"__{_name}__"))
_add_sparse_operator("add", np.add)
_add_sparse_operator("sub", np.subtract)
_add_sparse_operator("mul", np.multiply)
_add_sparse_operator("truediv", np.divide)
_add_sparse_operator("matmul", np.matmul)


def is_scientific(value: Any) -> bool:
    """Say whether it is one of SciPy's splines, distributions, trees or rotations."""
    kind = type(value)
    is_of_scipy = kind.__module__.startswith(("scipy.interpolate", "scipy.stats", "scipy.spatial"))
    return is_of_scipy and not isinstance(value, tuple | dict) and "qmc" not in kind.__module__


def _call(function: Any, /, *args: Any, **options: Any) -> Any:
    """Call a function of SciPy's on the originals of any proxies, and guard what it returns."""
    options = {name: without_proxies(value) for name, value in options.items()}
    result = call(function, *without_proxies(args), **options)
    return stand_in(result) if is_scientific(result) or is_sparse(result) else result


@functools.cache
def _constructor(real: type) -> type:
    """Return the stand-in for one of SciPy's classes, which gets no variables either."""
    make = staticmethod(functools.partial(_call, real))
    return Conversion(real.__name__, (), {"real": real, "convert": make, "is_guarded": True})


def stand_in(value: Any) -> Any:
    """Return what a recording uses for a library's pure object, which may be the object itself."""
    if id(value) in _BY_IDENTITY:
        return _BY_IDENTITY[id(value)]
    if is_scientific(value):
        return Guarded(value)
    if is_sparse(value):
        return GuardedSparse(value)
    if hasattr(value, "_is_autograd_primitive"):
        return stand_in(value.fun) if _is_numerical(value.fun) else value
    if isinstance(value, type):
        is_guarded = value.__module__.startswith("scipy") and not issubclass(value, BaseException)
        return _constructor(value) if is_guarded else value
    if is_routine(value) and not isinstance(value, np.ufunc) and _is_numerical(value):
        return functools.partial(_call if module_of(value).startswith("scipy") else call, value)
    return adopted(value, copy=True)


def real_of(value: Any) -> Any:
    """Return what a stand-in stands for, and anything else as it is."""
    if isinstance(value, Proxy):
        return value.original
    if type(value) is Conversion:
        return value.real
    if type(value) is functools.partial and value.func in (call, _call):
        return value.args[0]
    return _REAL.get(id(value), value)


def _is_numerical(function: Any) -> bool:
    is_listed = module_of(function).partition(".")[0] in ("numpy", "scipy")
    return is_listed or isinstance(function, np.ufunc)
