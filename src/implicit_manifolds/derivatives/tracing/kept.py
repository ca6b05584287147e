"""What becomes of a traced array that outlives its call, in a history or a cache."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from autograd.numpy.numpy_boxes import ArrayBox
from autograd.tracer import getval


class Watched(ArrayBox):
    """The layout that traced and kept arrays share, so that one can turn into the other."""

    __slots__ = ("__weakref__",)


class Kept(Watched):
    """Acts as its plain value. It cannot be replaced by it: we do not know where it is held."""

    __slots__ = ()

    def __getattribute__(self, name: str) -> Any:
        value = object.__getattribute__(self, "_value")
        return value if name == "_value" else getattr(value, name)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.array(self._value, dtype=dtype, copy=copy)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if "out" in options:
            options["out"] = tuple(map(_plain, options["out"]))
        return getattr(ufunc, method)(*map(_plain, inputs), **options)


def release(box: Watched) -> None:
    value = getval(box)
    box._value = (
        value.copy() if isinstance(value, np.ndarray) and value.ndim else np.array(value)[()]
    )
    box._node = None
    box.__class__ = Kept


def _plain(value: Any) -> Any:
    return value._value if type(value) is Kept else value


def _forward(function: Callable[..., Any], *, reflected: bool = False) -> Callable[..., Any]:
    if reflected:
        return lambda self, other: function(_plain(other), self._value)
    return lambda self, *others: function(self._value, *map(_plain, others))


for _name in "add sub mul truediv floordiv mod pow matmul".split():  # noqa: SIM905
    setattr(Kept, f"__{_name}__", _forward(getattr(operator, _name)))
    setattr(Kept, f"__r{_name}__", _forward(getattr(operator, _name), reflected=True))
for _name in "eq ne lt le gt ge neg pos abs getitem setitem contains".split():  # noqa: SIM905
    setattr(Kept, f"__{_name}__", _forward(getattr(operator, _name)))
for _builtin in (float, int, complex, bool, str, repr, format, round, len, iter, hash):
    setattr(Kept, f"__{_builtin.__name__}__", _forward(_builtin))
