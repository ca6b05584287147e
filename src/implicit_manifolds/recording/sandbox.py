"""Private copies of the user's functions and of all that they can reach.

A copy has its own globals, cells, classes and data, so a recording changes nothing of the user's.
Libraries are not copied. Globals are copied when first used.
"""

import abc
import argparse
import builtins
import collections
import copy
import functools
import importlib
import operator
import queue
import sys
import types
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from implicit_manifolds.graph.tape import USER_CODE
from implicit_manifolds.recording import libraries
from implicit_manifolds.recording.arrays import SymbolicArray
from implicit_manifolds.recording.operators import TraceableOperator, traceable

_OURS = __name__.partition(".")[0]
_LIBRARIES = sys.stdlib_module_names | {
    *"""numpy scipy pandas matplotlib autograd pymanopt jax jaxlib torch tensorflow numba casadi
    sympy mpmath xarray polars dask distributed joblib pytest _pytest hypothesis""".split(),  # noqa: SIM905
    _OURS,
}
_ATOMS = frozenset({float, int, bool, complex, str, bytes, type(None), range, slice, np.float64})
_ATOMS |= {np.int64}
_CONTAINERS = (dict, list, set, collections.deque)
_NAMESPACES = (types.SimpleNamespace, argparse.Namespace)
# Copying the last would let a copy close what the original still uses.
_NOT_COPIED = ("__dict__", "__weakref__", "__slots__", "_abc_impl", "__del__")
_HEAP_TYPE, _IMMUTABLE_TYPE = 1 << 9, 1 << 8


def _is_library(module: Any) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


class _Globals(dict[str, Any]):
    def __init__(self, real: dict[str, Any], sandbox: "Sandbox") -> None:
        super().__init__({name: real[name] for name in ("__name__", "__package__") if name in real})
        self.update({"__builtins__": sandbox.builtins, USER_CODE: True})
        self.real, self.first, self._sandbox = real, dict(self), sandbox

    def __missing__(self, name: str) -> Any:
        value = self._sandbox(self.real[name]) if name in self.real else self["__builtins__"][name]
        self[name] = self.first[name] = value
        return value


class _Module:
    def __init__(self, real: types.ModuleType, sandbox: "Sandbox") -> None:
        own = None if _is_library(real.__name__) else sandbox.globals_of(vars(real))
        vars(self).update(_real=real, _sandbox=sandbox, _globals=own)

    def __getattr__(self, name: str) -> Any:
        own = self._globals
        if own is not None and (name in own.real or name in own):
            return own[name]
        found = vars(self)[name] = self._sandbox(getattr(self._real, name))
        return found

    def __setattr__(self, name: str, value: Any) -> None:
        (vars(self) if self._globals is None else self._globals)[name] = value


class Sandbox:
    """Calling it gives the copy of a value. `stand_in` replaces arrays and libraries' objects."""

    def __init__(self, stand_in: Callable[[Any], Any] = libraries.stand_in) -> None:
        self._stand_in, self._records = stand_in, stand_in is libraries.stand_in
        # The original is kept too, so that its id stays its own.
        self._copies: dict[int, tuple[Any, Any]] = {}
        self._contents: list[tuple[Callable[[], list[Any]], list[Any]]] = []
        self._globals: dict[int, _Globals] = {}
        self._arrays: list[SymbolicArray] = []
        self._has_written = False
        #: Whether the code uses autograd, which may then trace what cannot be recorded.
        self.has_met_autograd = False
        self.builtins = (libraries.BUILTINS if self._records else vars(builtins)) | {
            "print": self._write,
            "globals": self._all_globals,
            "__import__": lambda *args, **options: self(__import__(*args, **options)),
        }

    def __call__(self, value: Any) -> Any:
        if type(value) in _ATOMS:
            return value
        if id(value) not in self._copies:
            self._remember(value, self._copy(value))
        return self._copies[id(value)][1]

    @property
    def has_changed(self) -> bool:
        """Whether the copied code has printed, or changed anything that outlives its call."""
        return (
            self._has_written
            or any(array.storage.is_written for array in self._arrays)
            or any(_differ(read(), first) for read, first in self._contents)
            or any(
                _differ([*own.values()], [*own.first.values()]) for own in self._globals.values()
            )
        )

    def globals_of(self, real: dict[str, Any]) -> _Globals:
        if id(real) not in self._globals:
            self._globals[id(real)] = _Globals(real, self)
        return self._globals[id(real)]

    def _copy(self, value: Any) -> Any:
        kind = type(value)
        if (copier := _COPIERS.get(kind)) is not None:
            return copier(self, value)
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, types.ModuleType):
            return self._module(value)
        if isinstance(value, (tuple, *_CONTAINERS)):
            return self._container(value)
        is_copied = isinstance(value, _NAMESPACES) or getattr(kind, "holds_user_code", False)
        if is_copied or not _is_library(kind.__module__):
            return self._instance(value)
        return self._of_library(value)

    def _remember(self, value: Any, copied: Any) -> Any:
        return self._copies.setdefault(id(value), (value, copied))[1]

    def _watch(self, read: Callable[[], list[Any]]) -> None:
        self._contents.append((read, read()))

    def _write(self, *_: Any, **__: Any) -> None:
        self._has_written = True

    def _all_globals(self) -> Any:
        own: Any = sys._getframe(1).f_globals
        for name in list(own.real):
            own[name]
        return own

    def _of_library(self, value: Any) -> Any:
        is_primitive = hasattr(type(value), "__get__") and hasattr(value, "_is_autograd_primitive")
        home = getattr(value, "__globals__", {}).get("__name__", "") if callable(value) else ""
        self.has_met_autograd |= is_primitive or str(home).startswith("autograd")
        if type(value).__module__.startswith("pandas") and hasattr(value, "iloc"):
            return value.copy()
        if isinstance(value, queue.Queue | queue.SimpleQueue):
            return types.SimpleNamespace(put=self._write, put_nowait=self._write)
        if isinstance(value, np.random.Generator | np.random.RandomState):
            return copy.deepcopy(value)
        if isinstance(value, LinearOperator | TraceableOperator):
            return traceable(value) if isinstance(value, LinearOperator) else value
        return self._stand_in(value)

    def _module(self, module: types.ModuleType) -> Any:
        self.has_met_autograd |= (name := module.__name__).startswith("autograd")
        if name.startswith(("autograd.numpy", "autograd.scipy")) and self._records:
            module = importlib.import_module(name.removeprefix("autograd."))
        return _Module(module, self)

    def _array(self, array: Any) -> Any:
        if array.dtype == object:
            copied = self._remember(array, array.copy())
            for index in np.ndindex(array.shape):
                copied[index] = self(array[index])
            return copied
        found = self._stand_in(array)
        if isinstance(found, SymbolicArray):
            self._arrays.append(found)
        return array.copy() if found is array and self._records else found

    def _container(self, value: Any) -> Any:
        kind = self(type(value))
        if isinstance(value, tuple):
            items = list(map(self, value))
            is_same = kind is type(value) and not _differ(items, list(value))
            return value if is_same else tuple.__new__(kind, items)
        base: Any = next(each for each in type(value).__mro__ if _is_library(each.__module__))
        copied = self._remember(
            value, copy.copy(value) if kind is type(value) else base.__new__(kind)
        )
        base.clear(copied)
        if isinstance(value, dict):
            for key, item in dict.items(value):
                base.__setitem__(copied, self(key), self(item))
            if isinstance(value, collections.defaultdict):
                copied.default_factory = self(value.default_factory)
            self._watch(lambda: list(dict.values(copied)))
        else:
            entries = value if _ATOMS.issuperset(map(type, value)) else map(self, value)
            (base.update if isinstance(value, set) else base.extend)(copied, entries)
            self._watch(lambda: list(base.__iter__(copied)))
        return self._with_attributes(value, copied)

    def _instance(self, value: Any) -> Any:
        kind = self(type(value))
        try:
            copied = (kind.__new__ if isinstance(value, _NAMESPACES) else object.__new__)(kind)
        except TypeError:  # it rests on a compiled class
            return value
        if kind is type(value) and not _is_library(kind.__module__):
            return value
        for owner in type(value).__mro__:
            for name, slot in vars(owner).items():
                is_slot = "__slots__" in vars(owner) and type(slot) is types.MemberDescriptorType
                if is_slot and hasattr(value, name):
                    own = (
                        self(getattr(value, name)) if self._remember(value, copied) is copied else 0
                    )
                    object.__setattr__(copied, name, own)
                    self._watch(functools.partial(_attribute, copied, name))
        return self._with_attributes(value, self._remember(value, copied))

    def _with_attributes(self, value: Any, copied: Any) -> Any:
        if type(value).__dictoffset__ and type(own := vars(copied)) is dict:
            own.update({name: self(each) for name, each in vars(value).items()})
            self._watch(lambda: list(own.values()))
        return copied

    def _class(self, real: Any) -> Any:
        """A class beside the user's and not under it, where they could see it."""
        meta = type(real)
        is_plain = meta is type or (issubclass(meta, abc.ABCMeta) and _is_library(meta.__module__))
        is_python = real.__flags__ & (_HEAP_TYPE | _IMMUTABLE_TYPE) == _HEAP_TYPE
        if _is_library(real.__module__):
            return self._of_library(real)
        if not (is_plain and is_python) or issubclass(real, BaseException):
            return real
        bases = tuple(
            getattr(b, "real", b) if type(b) is libraries.Conversion else b
            for b in map(self, real.__bases__)
        )
        if id(real) in self._copies:
            return self(real)
        early = ("__module__", "__slots__", "__orig_bases__")
        members = {name: each for name, each in vars(real).items() if name in early}
        copied = self._remember(real, meta(real.__name__, bases, members))
        for name, member in list(vars(real).items()):
            if name not in _NOT_COPIED and type(member) is not types.MemberDescriptorType:
                setattr(copied, name, self(member))
        self._watch(lambda: list(vars(copied).values()))
        return copied

    def _function(self, real: Any) -> Any:
        module = str(real.__globals__.get("__name__"))
        is_our_wrapper = module.startswith(_OURS) and real.__closure__
        if _is_library(module) and not is_our_wrapper:
            return self._of_library(real)
        cells = [(cell, self._copies.get(id(cell))) for cell in real.__closure__ or ()]
        closure = tuple(self._remember(cell, types.CellType()) for cell, _ in cells)
        own = real.__globals__ if is_our_wrapper else self.globals_of(real.__globals__)
        copied = self._remember(real, types.FunctionType(real.__code__, own, None, None, closure))
        for (cell, known), new in zip(cells, closure, strict=True):
            if known is None and _attribute(cell, "cell_contents"):
                new.cell_contents = self(cell.cell_contents)
                self._watch(functools.partial(_attribute, new, "cell_contents"))
        copied.__defaults__, copied.__kwdefaults__ = (
            self(real.__defaults__),
            self(real.__kwdefaults__),
        )
        return self._with_attributes(real, copied) if vars(real) else copied

    def _method(self, method: Any) -> Any:
        if (owner := self(method.__self__)) is method.__self__ and _is_library(method.__module__):
            return self._of_library(method)
        if _is_library(method.__module__) and not str(method.__module__).startswith(_OURS):
            return getattr(owner, method.__name__)
        return types.MethodType(self(method.__func__), owner)

    def _builtin_method(self, method: Any) -> Any:
        owner = method.__self__
        if isinstance(owner, (np.ndarray, *_CONTAINERS)):
            return getattr(self(owner), method.__name__)
        return self._of_library(method)

    def _cached_property(self, real: Any) -> Any:
        copied = copy.copy(real)
        copied.func = self(real.func)
        return copied


def _attribute(owner: Any, name: str) -> list[Any]:
    try:
        return [getattr(owner, name)]
    except (AttributeError, ValueError):  # an empty slot or cell
        return []


def _differ(first: list[Any], second: list[Any]) -> bool:
    return len(first) != len(second) or not all(map(operator.is_, first, second))


_COPIERS: dict[type, Callable[[Sandbox, Any], Any]] = {
    types.FunctionType: Sandbox._function,
    types.MethodType: Sandbox._method,
    types.BuiltinFunctionType: Sandbox._builtin_method,
    np.ndarray: Sandbox._array,
    functools.cached_property: Sandbox._cached_property,
    functools.partial: lambda s, real: functools.partial(
        s(real.func), *s(real.args), **s(real.keywords)
    ),
    # Variables cannot be keys, so the copy goes without the cache.
    type(functools.cache(len)): lambda s, real: s(real.__wrapped__),
    np.vectorize: lambda s, real: s(np.vectorize)(s(real.pyfunc)),
    property: lambda s, real: property(s(real.fget), s(real.fset), s(real.fdel)),
    staticmethod: lambda s, real: staticmethod(s(real.__func__)),
    classmethod: lambda s, real: classmethod(s(real.__func__)),
}
