"""Copies of large containers, attributes and methods, which are made when they are read."""

import copy
import types
from collections.abc import Callable
from typing import Any

import numpy as np

Copier = Callable[[Any], Any]

#: The attribute of a copied instance that holds its `Unread` attributes.
UNREAD = "__unread__"
# A container of more items than this is not copied in advance.
_MANY_ITEMS = 200
# Nor is an array of more entries than this.
_MANY_NUMBERS = 20_000
# Containers are searched to this depth for such a large one.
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
    """A copy of a list that copies each item when it is read.

    It holds the original items until a method is called that could expose more than one of them.
    """

    __slots__ = ("_copier", "_unread", "is_changed")

    def __init__(self, real: list[Any], copier: Copier) -> None:
        super().__init__(real)
        self._copier = copier
        self._unread = len(real)  # so many items, from the first on, are still originals
        self.is_changed = False

    def __getitem__(self, index: Any) -> Any:
        item = list.__getitem__(self, index)
        if type(index) is slice:
            return [self[position] for position in range(len(self))[index]]
        return self._copier(item) if index % len(self) < self._unread else item

    def __reduce_ex__(self, _: Any) -> Any:
        return list, (list(self),)

    def append(self, item: Any) -> None:
        self.is_changed = True
        list.append(self, item)

    def read_all(self) -> None:
        """Replace each original item by its copy."""
        unread = slice(self._unread)
        self._unread = 0
        list.__setitem__(self, unread, map(self._copier, list.__getitem__(self, unread)))


class LazyDict(dict[Any, Any]):
    """A copy of a dict that copies each value when it is read. Its keys must need no copies."""

    __slots__ = ("_copier", "_real", "is_changed")

    def __init__(self, real: dict[Any, Any], copier: Copier) -> None:
        super().__init__(real)
        self._copier = copier
        self._real = real
        self.is_changed = False

    def __getitem__(self, key: Any) -> Any:
        value = dict.__getitem__(self, key)
        return self._copier(value) if self._real.get(key, self) is value else value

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
        """Replace each original value by its copy."""
        if self._real:
            dict.update(self, {key: self[key] for key in self})
            self._real = {}


def _after_reading(method: Any, *, changes: bool) -> Callable[..., Any]:
    """Wrap a method of list or dict, so that all items are copied before it runs."""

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
    """A descriptor of a copied class, which copies an instance's attribute when it is read.

    It has no `__set__`, so an attribute that the instance has set takes precedence.
    """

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
