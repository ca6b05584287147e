"""Copies of large containers, attributes and methods, which are made when they are read."""

import copy
import types
from collections.abc import Callable
from typing import Any

import numpy as np

Copier = Callable[[Any], Any]

#: The attribute of a copied instance that holds those not yet read.
UNREAD = "__unread__"
# More entries than these in a container, or in an array, are not copied in advance.
_MANY_ITEMS, _MANY_NUMBERS = 200, 20_000
_DEPTH = 3


def is_heavy(value: Any, depth: int = _DEPTH) -> bool:
    """Say whether a copy would take long, by a look at the first few levels."""
    kind = type(value)
    if kind is np.ndarray:
        return bool(value.size > _MANY_NUMBERS)
    if kind not in (list, dict, tuple, set):
        return False
    items = value.values() if kind is dict else value
    return len(value) > _MANY_ITEMS or (depth > 0 and any(is_heavy(e, depth - 1) for e in items))


class LazyList(list[Any]):
    """It holds the originals, until a method that could show more than one of them is called."""

    __slots__ = ("_copier", "_unread", "is_changed")

    def __init__(self, real: list[Any], copier: Copier) -> None:
        super().__init__(real)
        self._copier, self._unread, self.is_changed = copier, len(real), False

    def __getitem__(self, index: Any) -> Any:
        found = list.__getitem__(self, index)
        if type(index) is slice:
            return [self[each] for each in range(len(self))[index]]
        return self._copier(found) if index % len(self) < self._unread else found

    def __reduce_ex__(self, _: Any) -> Any:
        return list, (list(self),)

    def append(self, item: Any) -> None:
        self.is_changed = True
        list.append(self, item)

    def read_all(self) -> None:
        count, self._unread = self._unread, 0
        list.__setitem__(
            self, slice(count), map(self._copier, list.__getitem__(self, slice(count)))
        )


class LazyDict(dict[Any, Any]):
    """The same for a dict whose keys need no copies."""

    __slots__ = ("_copier", "_real", "is_changed")

    def __init__(self, real: dict[Any, Any], copier: Copier) -> None:
        super().__init__(real)
        self._copier, self._real, self.is_changed = copier, real, False

    def __getitem__(self, key: Any) -> Any:
        found = dict.__getitem__(self, key)
        return self._copier(found) if self._real.get(key, self) is found else found

    def __setitem__(self, key: Any, value: Any) -> None:
        self.is_changed = True
        dict.__setitem__(self, key, value)

    def __iter__(self) -> Any:
        """With this defined, `dict(self)` and `**self` read each entry by its key."""
        return dict.__iter__(self)

    def __reduce_ex__(self, _: Any) -> Any:
        return dict, (dict(self),)

    def get(self, key: Any, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401

    def read_all(self) -> None:
        if self._real:
            dict.update(self, {key: self[key] for key in self})
            self._real = {}


def _after_reading(method: Any, *, changes: bool) -> Callable[..., Any]:
    def wrapped(self: Any, *args: Any, **options: Any) -> Any:
        self.read_all()
        self.is_changed |= changes
        return method(self, *args, **options)

    return wrapped


_CHANGING = "__delitem__ clear pop"
for _kind, _reading, _changing in (
    (
        LazyList,
        "__iter__ __reversed__ __add__ __mul__ __rmul__ __contains__ __eq__ copy count index",
        f"{_CHANGING} __setitem__ __iadd__ __imul__ extend insert remove reverse sort",
    ),
    (
        LazyDict,
        "__or__ __ror__ __eq__ copy items values",
        f"{_CHANGING} __ior__ popitem setdefault update",
    ),
):
    for _name in f"{_reading} {_changing}".split():
        _method = getattr(_kind.__mro__[1], _name)
        setattr(_kind, _name, _after_reading(_method, changes=_name in _changing.split()))
setattr(LazyList, "__radd__", lambda self, other: other + list(self))  # noqa: B010


class Unread:
    """The attributes of an instance that have not been copied yet."""

    def __init__(self, attributes: dict[str, Any], copier: Copier) -> None:
        self.attributes, self.copier = attributes, copier

    def __deepcopy__(self, memo: Any) -> "Unread":
        return Unread(self.attributes, lambda value: copy.deepcopy(self.copier(value), memo))


class LazyAttribute:
    """Stands in a copied class, where it is asked only if the instance lacks the attribute."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        unread = None if instance is None else vars(instance).get(UNREAD)
        if unread is None or self._name not in unread.attributes:
            raise AttributeError(self._name)
        return unread.copier(unread.attributes[self._name])


class LazyMethod:
    """Stands in a copied class for a function, which `make` copies when it is looked up."""

    def __init__(self, make: Callable[[], Any]) -> None:
        self.make = make

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        function = self.make()
        return function if instance is None else types.MethodType(function, instance)
