"""Private copies of the user's arrays, sparse matrices, tables and random generators."""

import copy
import functools
import itertools
import random
import sys
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from implicit_manifolds.common.arrays import is_sparse
from implicit_manifolds.recorder.arrays import Storage, SymbolicArray, adopted
from implicit_manifolds.recorder.graph.tape import stop

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_PANDAS_OUTPUTS = """to_csv to_excel to_json to_pickle to_parquet to_hdf to_sql to_feather to_html
    to_latex to_markdown to_string to_stata to_xml to_orc to_clipboard info plot hist boxplot"""


class Data:
    """Copies data, and watches the copies for changes.

    With `is_symbolic`, variables can be written into the copies of arrays of floats.
    """

    def __init__(self, *, is_symbolic: bool) -> None:
        self._is_symbolic = is_symbolic
        # By the id of an array that owns its memory: itself, its copy, and that copy's nodes and
        # storage.
        self._memories: dict[int, tuple[Any, Any, Any, Storage]] = {}
        self._change_tests: list[Callable[[], Any]] = []

    @property
    def has_changed(self) -> bool:
        """Whether any copy has been written to, or differs from its original."""
        return any(test() for test in self._change_tests)

    def array(self, real: Any) -> Any:
        """Copy an array of numbers. Arrays that share memory have copies that do."""
        owner = real
        while type(owner.base) is np.ndarray:
            owner = owner.base
        if not (owner.flags.forc and real.size and owner.dtype.kind in "biufc"):
            owner = real = real.copy()
        _, numbers, nodes, storage = self._memory(owner)
        offset = 0 if owner is real else _address(real) - _address(owner)

        def view(memory: Any) -> Any:
            if owner is real:
                return memory
            return np.ndarray(real.shape, real.dtype, memory.ravel("K"), offset, real.strides)

        copied = view(numbers)
        if nodes is not None and real.dtype in (float, complex):
            return SymbolicArray(copied, view(nodes), storage)
        copied = adopted(copied) if self._is_symbolic else copied
        if isinstance(copied, SymbolicArray):
            self._change_tests.append(lambda: copied.storage.is_written)
        return copied

    def library_data(self, real: Any) -> Any:
        """Copy a sparse matrix, array subclass, generator, counter or table. Else return None."""
        if is_sparse(real):
            return self._watched(real, real.copy(), _entries)
        if isinstance(real, np.matrix | np.recarray | np.ma.MaskedArray):
            return self._watched(real, real.copy(), np.ndarray.tobytes)
        if isinstance(real, _GENERATORS):
            return self._watched(real, copy.deepcopy(real), _state)
        if type(real) is itertools.count:
            text = repr(real)  # "count(start, step)", the only view of its state
            arguments = map(float if "." in text else int, text[6:-1].split(","))
            return self._watched(real, itertools.count(*arguments), repr)
        if (pandas := sys.modules.get("pandas")) is None:
            return None
        if real is pandas.DataFrame or real is pandas.Series:
            return _without_output(real)
        if type(real) in (pandas.DataFrame, pandas.Series):
            copied = _without_output(cast(Any, type(real)))(real.copy())
            self._change_tests.append(lambda: copied.shape != real.shape or not real.equals(copied))
            return copied
        return real if isinstance(real, pandas.Index) else None

    def _memory(self, owner: Any) -> tuple[Any, Any, Any, Storage]:
        """Return (owner, numbers, nodes, storage), copying the owner's memory the first time."""
        if id(owner) not in self._memories:
            numbers = owner.copy("K")
            storage = Storage(None)
            nodes = None
            if self._is_symbolic and owner.dtype in (float, complex):
                order: Any = "C" if owner.flags.c_contiguous else "F"
                nodes = np.zeros(owner.shape, owner.dtype, order)  # no memory until it is written
                self._change_tests.append(lambda: storage.is_written)
            else:
                is_float = owner.dtype.kind in "fc"
                self._change_tests.append(
                    lambda: not np.array_equal(numbers, owner, equal_nan=is_float)
                )
            self._memories[id(owner)] = owner, numbers, nodes, storage
        return self._memories[id(owner)]

    def _watched(self, real: Any, copied: Any, state: Callable[[Any], Any]) -> Any:
        """Return the copy, which counts as changed once state(copied) != state(real)."""
        self._change_tests.append(lambda: state(copied) != state(real))
        return copied


def _address(array: Any) -> int:
    return int(array.__array_interface__["data"][0])


def _entries(matrix: Any) -> Any:
    """Return a sparse matrix's stored entries as bytes, or its shape if it has no such array."""
    data = getattr(matrix, "data", None)
    return data.tobytes() if type(data) is np.ndarray and data.dtype != object else matrix.shape


def _state(generator: Any) -> str:
    """Return text that changes whenever the generator draws a number."""
    if isinstance(generator, np.random.RandomState):
        return str(generator.get_state()[2:]) + str(generator.get_state()[1][:2])  # type: ignore[index]
    is_numpy = isinstance(generator, np.random.Generator)
    return str(generator.bit_generator.state if is_numpy else generator.getstate())


@functools.cache
def _without_output(kind: Any) -> Any:
    """Return a subclass of one of pandas' tables that cannot write files, plot or sample."""
    pandas = sys.modules["pandas"]
    refusal = property(lambda _: stop("it writes out a table, which a recording may not do"))
    members: dict[str, Any] = dict.fromkeys(_PANDAS_OUTPUTS.split(), refusal)
    members["sample"] = property(lambda _: stop("it draws random numbers"))
    for name, result_kind in (
        ("", kind),
        ("_sliced", pandas.Series),
        ("_expanddim", pandas.DataFrame),
    ):
        if hasattr(kind, f"_constructor{name}"):
            members[f"_constructor{name}"] = property(lambda _, m=result_kind: _without_output(m))  # type: ignore[misc]
    return type(kind)(kind.__name__, (kind,), members | {"__module__": kind.__module__})
