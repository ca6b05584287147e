"""Private copies of the user's functions, and of all that they read.

A copy has its own globals, cells, classes and data, so it changes nothing of the user's. Of the
libraries, it gets only what `reach` lists. It stops before it would use anything else.
"""

import abc
import builtins
import collections
import contextlib
import copy
import enum
import functools
import importlib
import logging
import math
import operator
import sys
import time
import types
import warnings
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from scipy.sparse.linalg import LinearOperator

from implicit_manifolds.common.arrays import is_sparse
from implicit_manifolds.errors import TimeLimitError
from implicit_manifolds.recorder import lazy, libraries, reach
from implicit_manifolds.recorder.data import Data
from implicit_manifolds.recorder.graph.tape import USER_CODE, Abort, stop
from implicit_manifolds.recorder.operators import TraceableOperator, traceable
from implicit_manifolds.recorder.reach import OURS, Opaque, Output, is_library
from implicit_manifolds.recorder.refused_code import reason_to_refuse

# Immutable types, whose values need no copies.
_ATOMS = frozenset({float, int, bool, complex, str, bytes, type(None), range, slice, np.float64})
_ATOMS |= {np.int64}
_CONTAINERS = (dict, list, set, collections.deque)
# Members that a copied class lacks. `__del__` could close what the original still uses.
_NOT_COPIED = ("__dict__", "__weakref__", "__slots__", "_abc_impl", "__del__")
# CPython's flags. A class that is written in Python is a heap type, and is not immutable.
_HEAP_TYPE = 1 << 9
_IMMUTABLE_TYPE = 1 << 8
_MANIFOLDS = "pymanopt.manifolds."
_COPIES_BETWEEN_CHECKS = 4096
_GLOBAL_GENERATOR = np.random.random.__self__  # type: ignore[attr-defined]
# Stand-ins, by id, for the functions that only change which warnings are shown.
_SILENT: dict[int, Any] = {
    id(warnings.catch_warnings): lambda **_: contextlib.nullcontext(),
    id(warnings.simplefilter): reach.ignore,
    id(warnings.filterwarnings): reach.ignore,
}


class _Globals(dict[str, Any]):
    """A copy of a module's globals, which copies each value when it is first read."""

    def __init__(self, real: dict[str, Any], sandbox: "Sandbox") -> None:
        super().__init__({name: real[name] for name in ("__name__", "__package__") if name in real})
        self.update({"__builtins__": sandbox.builtins, USER_CODE: True})
        self.real = real
        #: Each value as it was first read, so that an assignment can be detected.
        self.first = dict(self)
        self._sandbox = sandbox

    def __missing__(self, name: str) -> Any:
        value = self._sandbox(self.real[name]) if self.has(name) else self["__builtins__"][name]
        self[name] = self.first[name] = value
        return value

    def has(self, name: str) -> bool:
        """Say whether the original has this name. It may be a copy itself."""
        if isinstance(real := self.real, _Globals):
            return real.has(name) or (name in real and name not in real.first)
        return name in real


class _Module:
    """Stands in for a module, and copies each attribute when it is first read."""

    def __init__(self, real: Any, sandbox: "Sandbox") -> None:
        namespace = real._globals if isinstance(real, _Module) else vars(real)
        namespace = None if is_library(real.__name__) else sandbox.globals_of(namespace)
        vars(self).update(_real=real, _sandbox=sandbox, _globals=namespace)

    def __getattr__(self, name: str) -> Any:
        namespace = self._globals
        if namespace is not None and (namespace.has(name) or name in namespace):
            return namespace[name]
        copied = vars(self)[name] = self._sandbox(getattr(self._real, name))
        return copied

    def __setattr__(self, name: str, value: Any) -> None:
        (vars(self) if self._globals is None else self._globals)[name] = value


class Sandbox:
    """Makes private copies: `sandbox(value)` returns the value's copy, the same one each time.

    An object of this package names the attributes that hold the user's code in its `_user_code`.

    Args:
        stand_in: Gives the replacement for a pure function or object of a library.
        is_closed: Whether the use of anything that `reach` does not list stops the code.
            Otherwise such objects are shared with the user.
        deadline: On the clock of `time.time`. Past it, copying raises TimeLimitError.
    """

    def __init__(
        self,
        stand_in: Callable[[Any], Any] = libraries.stand_in,
        *,
        is_closed: bool = True,
        deadline: float = math.inf,
    ) -> None:
        self._stand_in = stand_in
        self._is_recording = stand_in is libraries.stand_in
        self._is_closed = is_closed
        self._deadline = deadline
        # (original, copy) by the original's id. Keeping the original stops that id's reuse.
        self._copies: dict[int, tuple[Any, Any]] = {}
        # For each mutable copy: a function that reads its contents, and what it first read.
        self._contents: list[tuple[Callable[[], list[Any]], list[Any]]] = []
        self._globals: dict[int, _Globals] = {}
        self._data = Data(is_symbolic=self._is_recording)
        self._has_written = False
        #: Whether the code uses autograd, which may then trace what cannot be recorded.
        self.has_met_autograd = False
        #: Whether a `traceable` matrix stops the recording, which leaves the code to autograd.
        self.leaves_traceable = False
        self.builtins = (libraries.BUILTINS if self._is_recording else vars(builtins)).copy()
        self.builtins.update(globals=self._all_globals, __import__=self._import)
        if is_closed:
            opener = reach.opener(stop, self.note_effect)
            self.builtins.update(_CLOSED_BUILTINS, print=self.note_effect, open=opener)

    def __call__(self, value: Any) -> Any:
        if type(value) in _ATOMS:
            return value
        if id(value) not in self._copies:
            self._remember(value, self._copy(value))
            if not len(self._copies) % _COPIES_BETWEEN_CHECKS and time.time() > self._deadline:
                raise TimeLimitError
        return self._copies[id(value)][1]

    @property
    def has_changed(self) -> bool:
        """Whether the copied code has printed, or changed anything that outlives its call."""
        return (
            self._has_written
            or any(_differ(read(), first) for read, first in self._contents)
            or any(
                _differ([*scope.values()], [*scope.first.values()])
                for scope in self._globals.values()
            )
            or self._data.has_changed
        )

    def note_effect(self, *_: Any, **__: Any) -> None:
        """Stand in for `print` and the like: drop the output, and note that there was some."""
        self._has_written = True

    def globals_of(self, real: dict[str, Any]) -> _Globals:
        """Return the copy of a module's globals, which all its functions share."""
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
        if isinstance(value, enum.Enum | Opaque):
            return value
        module = kind.__module__
        if (
            isinstance(value, reach.RECORDS)
            or not is_library(module)
            or module.startswith(_MANIFOLDS)
        ):
            return self._instance(value)
        if module.startswith(OURS) and hasattr(kind, "_user_code"):
            copied = self._remember(value, object.__new__(kind))
            vars(copied).update(vars(value), **{n: self(vars(value)[n]) for n in kind._user_code})
            return copied
        return self._of_library(value)

    def _remember(self, value: Any, copied: Any) -> Any:
        """Register a copy unless the value has one, and return the one that is registered.

        A copy is registered before it is filled, so that cycles of references end.
        """
        return self._copies.setdefault(id(value), (value, copied))[1]

    def _watch(self, read: Callable[[], list[Any]]) -> None:
        """Count it as a change if `read()` later gives other objects than it does now."""
        self._contents.append((read, read()))

    def _unknown(self, value: Any) -> Any:
        """Return the stand-in for a value that cannot be copied."""
        return Opaque(value, stop) if self._is_closed else value

    def _all_globals(self) -> Any:
        """Stand in for `globals()`, which must hold every name, read or not."""
        namespace: Any = sys._getframe(1).f_globals
        for name in list(namespace.real):
            namespace[name]
        return namespace

    def _import(self, name: str, *args: Any, **options: Any) -> Any:
        """Stand in for `__import__`. A closed sandbox refuses an absolute import that is new."""
        is_relative = (args[3] if len(args) > 3 else options.get("level", 0)) > 0
        if self._is_closed and not is_relative and name not in sys.modules:
            raise ImportError(name)  # as in the plain call, which would have loaded it
        return self(__import__(name, *args, **options))

    def _of_library(self, value: Any) -> Any:
        """Return the copy or the stand-in for a library's object."""
        if isinstance(value, LinearOperator | TraceableOperator):
            return self._operator(value)
        if (copied := self._data.library_data(value)) is not None:
            return self._stand_in(copied) if is_sparse(copied) else copied
        if value is np.random.seed:
            return self(_GLOBAL_GENERATOR).seed
        if reach.is_pure(value) or libraries.is_scientific(value):
            self.has_met_autograd |= callable(value) and reach.module_of(value) == "autograd"
            return self._stand_in(value)
        if isinstance(value, reach.RECORDS_WITH_DATA + libraries.LIMITS):
            return self._instance(value)
        return self._muted(value) if self._is_closed else value

    def _operator(self, value: Any) -> Any:
        if isinstance(value, LinearOperator):
            return traceable(value)
        if self.leaves_traceable:
            self.has_met_autograd = True
            stop("it is written for autograd")
        return value

    def _muted(self, value: Any) -> Any:
        """Return the stand-in for an impure object. Output is dropped, and any other use stops."""
        if reach.is_output(value):
            return Output(value, stop, self.note_effect)
        if value is logging.getLogger:
            return lambda *name: self(logging.getLogger(*name))
        if reach.is_output_function(value):
            return self.note_effect
        return _SILENT.get(id(value)) or Opaque(value, stop)

    def _module(self, module: types.ModuleType) -> Any:
        name = module.__name__
        self.has_met_autograd |= name.startswith("autograd")
        if name.startswith(("autograd.numpy", "autograd.scipy")) and self._is_recording:
            module = importlib.import_module(name.removeprefix("autograd."))
        return _Module(module, self)

    def _array(self, array: Any) -> Any:
        if array.dtype != object:
            return self._data.array(array)
        copied = self._remember(array, array.copy())
        for index in np.ndindex(array.shape):
            copied[index] = self(array[index])
        self._watch(lambda: list(copied.flat))
        return copied

    def _container(self, value: Any) -> Any:
        is_plain = _ATOMS.issuperset(map(type, value.values() if type(value) is dict else value))
        if isinstance(value, tuple) and is_plain and is_library(type(value).__module__):
            return value
        if type(value) in (list, dict) and not is_plain and lazy.is_heavy(value):
            return self._lazy_container(value)
        return self._eager_container(value)

    def _lazy_container(self, value: Any) -> Any:
        if type(value) is dict and not _ATOMS.issuperset(map(type, value)):
            return self._eager_container(value)
        copied: Any = (lazy.LazyList if type(value) is list else lazy.LazyDict)(value, self)
        self._watch(lambda: [copied.is_changed])
        return copied

    def _eager_container(self, value: Any) -> Any:
        kind = type(value) if is_library(type(value).__module__) else self(type(value))
        if isinstance(kind, Opaque):
            return self._unknown(value)
        if isinstance(value, tuple):
            items = list(map(self, value))
            is_same = kind is type(value) and not _differ(items, list(value))
            return value if is_same else tuple.__new__(kind, items)
        base: Any = next(parent for parent in type(value).__mro__ if is_library(parent.__module__))
        shell = copy.copy(value) if kind is type(value) else base.__new__(kind)
        copied = self._remember(value, shell)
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
        is_user_class = not is_library(type(value).__module__)
        kind: Any = self(type(value)) if is_user_class else type(value)
        if isinstance(kind, Opaque) or (is_user_class and kind is type(value)):
            return self._unknown(value)
        try:
            copied = (kind.__new__ if isinstance(value, reach.RECORDS) else object.__new__)(kind)
        except TypeError:  # it rests on a compiled class
            return self._unknown(value)
        self._remember(value, copied)
        for owner in type(value).__mro__:
            for name, slot in vars(owner).items():
                is_slot = "__slots__" in vars(owner) and type(slot) is types.MemberDescriptorType
                if is_slot and hasattr(value, name):
                    object.__setattr__(copied, name, self(getattr(value, name)))
                    self._watch(functools.partial(_attribute, copied, name))
        return self._with_attributes(value, copied, is_lazy=is_user_class)

    def _with_attributes(self, value: Any, copied: Any, *, is_lazy: bool = False) -> Any:
        """Copy the value's attributes into `copied`. If `is_lazy`, large ones wait until read."""
        if not type(value).__dictoffset__:
            return copied
        attributes = vars(copied)
        if type(attributes) is not dict:
            return copied
        kind = type(copied)
        unread = {}
        for name, item in vars(value).items():
            if name == lazy.UNREAD:
                attributes[name] = lazy.Unread(item.attributes, lambda v, e=item: self(e.copier(v)))  # type: ignore[misc]
            elif hasattr(kind, "_user_code") and type(item).__module__.startswith(OURS):
                # A subclass of a manifold shares its geometry, as any other does.
                attributes[name] = item
            elif is_lazy and lazy.is_heavy(item) and not hasattr(kind, name):
                unread[name] = item
                setattr(kind, name, lazy.LazyAttribute(name))
            else:
                attributes[name] = self(item)
        if unread:
            attributes.setdefault(lazy.UNREAD, lazy.Unread(unread, self))
        self._watch(lambda: list(attributes.values()))
        return copied

    def _class(self, real: Any) -> Any:
        """Copy a class. The copy is no subclass, which the user's `__subclasses__` would show."""
        meta = type(real)
        is_abstract = issubclass(meta, abc.ABCMeta) and is_library(meta.__module__)
        has_plain_metaclass = meta is type or is_abstract
        is_python = real.__flags__ & (_HEAP_TYPE | _IMMUTABLE_TYPE) == _HEAP_TYPE
        if is_library(real.__module__):
            return self._of_library(real)
        if issubclass(real, BaseException | enum.Enum):
            return real
        bases = [
            b.real if type(b) is libraries.Conversion else b for b in map(self, real.__bases__)
        ]
        if not (has_plain_metaclass and is_python):
            return self._unknown(real)
        if any(isinstance(base, Opaque) for base in bases):
            return self._unknown(real)
        if id(real) in self._copies:
            return self(real)  # copying the bases has copied it
        early = ("__module__", "__slots__", "__orig_bases__")
        members = {name: attribute for name, attribute in vars(real).items() if name in early}
        copied = self._remember(real, meta(real.__name__, tuple(bases), members))
        for name, member in list(vars(real).items()):
            if name in _NOT_COPIED or type(member) is types.MemberDescriptorType:
                continue
            if type(member) is types.FunctionType:
                setattr(copied, name, lazy.LazyMethod(functools.partial(self, member)))
            else:
                setattr(copied, name, self(member))
        self._watch(lambda: [m for m in vars(copied).values() if type(m) is not lazy.LazyAttribute])
        return copied

    def _function(self, real: Any) -> Any:
        """Return a function with the same code, and copies of its globals, cells and defaults."""
        module = str(real.__globals__.get("__name__"))
        is_wrapper = module.startswith((OURS, "contextlib")) and real.__closure__
        if is_library(module) and not is_wrapper:
            return self._of_library(real)
        if self._is_closed and (reason := reason_to_refuse(real.__code__)):
            return _refusing(reason)
        cells = [(cell, self._copies.get(id(cell))) for cell in real.__closure__ or ()]
        closure = tuple(self._remember(cell, types.CellType()) for cell, _ in cells)
        namespace = real.__globals__ if is_wrapper else self.globals_of(real.__globals__)
        function = types.FunctionType(real.__code__, namespace, None, None, closure)
        copied = self._remember(real, function)
        for (cell, earlier_copy), new in zip(cells, closure, strict=True):
            if earlier_copy is None and _attribute(cell, "cell_contents"):
                new.cell_contents = self(cell.cell_contents)
                self._watch(functools.partial(_attribute, new, "cell_contents"))
        copied.__defaults__ = self(real.__defaults__)
        copied.__kwdefaults__ = self(real.__kwdefaults__)
        return self._with_attributes(real, copied) if vars(real) else copied

    def _method(self, method: Any) -> Any:
        module = getattr(method.__func__, "__globals__", {}).get("__name__", "builtins")
        if is_library(module):
            return self._method_of_library(method)
        return types.MethodType(self(method.__func__), self(method.__self__))

    def _method_of_library(self, method: Any) -> Any:
        real = method.__self__
        if real is None or isinstance(real, types.ModuleType):
            return self._of_library(method)
        owner = self(real)
        if type(owner) is Opaque:
            return Opaque(method, stop)
        return getattr(owner, method.__name__)

    def _partial(self, real: Any) -> Any:
        copied = functools.partial(self(real.func), *self(real.args), **self(real.keywords))
        return self._with_attributes(real, copied) if vars(real) else copied

    def _cached_property(self, real: Any) -> Any:
        copied = copy.copy(real)
        copied.func = self(real.func)
        return copied


def _refusing(reason: str) -> Callable[..., NoReturn]:
    """Return a function that ends the recording, in place of one that must not run in it."""

    def refuse(*_: Any, **__: Any) -> NoReturn:
        raise Abort(reason)

    return refuse


def _attribute(owner: Any, name: str) -> list[Any]:
    """Return [owner.name], or [] if that is not set."""
    try:
        return [getattr(owner, name)]
    except (AttributeError, ValueError):  # an empty slot or cell
        return []


def _differ(first: list[Any], second: list[Any]) -> bool:
    """Say whether two lists differ in length, or in the identity of any item."""
    return len(first) != len(second) or not all(map(operator.is_, first, second))


_CLOSED_BUILTINS: dict[str, Any] = {"BaseException": Exception} | {
    name: Opaque(getattr(builtins, name), stop)
    for name in ("input", "breakpoint", "help", "exit", "quit")
    if hasattr(builtins, name)
}
_COPIERS: dict[type, Callable[[Sandbox, Any], Any]] = {
    types.FunctionType: Sandbox._function,
    types.MethodType: Sandbox._method,
    types.BuiltinFunctionType: Sandbox._method_of_library,
    types.MethodWrapperType: Sandbox._method_of_library,
    np.ndarray: Sandbox._array,
    functools.cached_property: Sandbox._cached_property,
    functools.partial: Sandbox._partial,
    # Variables cannot be keys, so the copy goes without the cache.
    type(functools.cache(len)): lambda s, real: s(real.__wrapped__),
    np.vectorize: lambda s, real: s(np.vectorize)(
        s(real.pyfunc), real.otypes, excluded=real.excluded, signature=real.signature
    ),
    property: lambda s, real: property(s(real.fget), s(real.fset), s(real.fdel)),
    staticmethod: lambda s, real: staticmethod(s(real.__func__)),
    classmethod: lambda s, real: classmethod(s(real.__func__)),
    lazy.LazyAttribute: lambda _, real: real,
    lazy.LazyMethod: lambda s, real: lazy.LazyMethod(lambda: s(real.make())),
    _Module: lambda s, real: _Module(real, s),
}
