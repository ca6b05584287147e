"""The list of what a recording may reach in libraries, and the stand-ins for all else."""

import argparse
import collections
import functools
import inspect
import io
import logging
import queue
import sys
import types
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

Stop = Callable[[str], NoReturn]

#: The name of this package.
OURS = __name__.partition(".")[0]
# The Python code of any other package is copied, as the user's is.
_LIBRARIES = sys.stdlib_module_names | {
    *"""numpy scipy pandas matplotlib autograd pymanopt jax jaxlib torch tensorflow numba casadi
    flax equinox optax diffrax sympy mpmath xarray polars dask distributed joblib
    tqdm pytest _pytest hypothesis""".split(),  # noqa: SIM905
    OURS,
}
# The functions and classes of these modules, and of those below them, change only their arguments.
_PURE_MODULES = tuple(
    f"{name}."
    for name in """builtins math cmath operator _operator itertools functools _functools collections
    _collections copy statistics numbers fractions decimal typing dataclasses enum abc _abc string
    re heapq _heapq bisect _bisect types textwrap datetime numpy autograd pymanopt.manifolds
    pymanopt.autodiff pymanopt.core pymanopt.tools scipy.linalg scipy.special scipy.sparse
    scipy.spatial scipy.stats scipy.interpolate scipy.integrate scipy.optimize scipy.signal
    scipy.fft scipy.ndimage scipy.constants""".split()  # noqa: SIM905
)
# The exceptions within those modules.
_IMPURE_MODULES = ("numpy.testing.", "numpy.ctypeslib.", "numpy.lib.npyio.", "numpy.lib.format.")
_IMPURE_NAMES = frozenset(
    """open input breakpoint save savez savez_compressed savetxt load loadtxt genfromtxt fromfile
    fromregex memmap save_npz load_npz set_printoptions setbufsize set_bit_generator ode
    complex_ode info show_config show_runtime show_options linprog_verbose_callback bmat
    setcontext getcontext""".split()  # noqa: SIM905
)
# These draw from NumPy's global generator, and so does any function of SciPy's that takes a seed.
_DRAWING_NAMES = frozenset(
    """logm fractional_matrix_power onenormest expm_multiply eigs eigsh lobpcg random_point
    random_tangent_vector BarycentricInterpolator""".split()  # noqa: SIM905
)
_SEEDS = frozenset({"rng", "random_state", "seed"})
# Pure functions and classes of other modules. Clocks and paths are only read.
_PURE_NAMES = frozenset(
    """contextlib.suppress contextlib.nullcontext contextlib.contextmanager json.dumps time.time
    time.perf_counter time.monotonic time.process_time posixpath.join ntpath.join random.Random
    csv.DictWriter _csv.writer argparse.Namespace pandas.concat pandas.isna pandas.notna
    pandas.Timestamp pandas.Timedelta pandas.date_range""".split()  # noqa: SIM905
)
_PURE_OF_OURS = frozenset({"ImplicitManifold", "AffineManifold", "BlockManifold", "traceable"})
# Instances that never change, by their types or by the modules of those.
_IMMUTABLE = (np.generic, np.dtype, np.ufunc, np.finfo, np.iinfo, frozenset, BaseException)
_IMMUTABLE_MODULES = (
    "fractions.",
    "decimal.",
    "datetime.",
    "re.",
    "typing.",
    "operator.",
    "numpy.polynomial.",
    "numpy.lib._index_tricks_impl.",
    "numpy._globals.",
    f"{OURS}.problem.form.",
    "pandas._libs.tslibs.",
    "dataclasses.",
    "numpy._typing.",
)
_SINGLETONS = (type(Ellipsis), type(NotImplemented), object, types.GenericAlias, types.UnionType)
_DESCRIPTORS = (
    types.MethodDescriptorType,
    types.WrapperDescriptorType,
    types.GetSetDescriptorType,
    type(collections.namedtuple("Pair", "left").left),  # type: ignore[attr-defined]
)
#: Library classes whose instances are copied attribute by attribute, as the user's are.
RECORDS = (types.SimpleNamespace, argparse.Namespace)
RECORDS_WITH_DATA = (collections.UserList, collections.UserDict, collections.ChainMap, np.poly1d)

_OUTPUTS = (io.IOBase, logging.Logger, logging.LoggerAdapter, queue.Queue, queue.SimpleQueue)
_OUTPUT_METHODS = frozenset(
    """write writelines writerow writerows flush close put put_nowait update set_description
    set_postfix refresh debug info warning error exception critical log""".split()  # noqa: SIM905
)
_OUTPUT_FUNCTIONS = frozenset(
    """builtins.print pprint.pprint _warnings.warn time.sleep logging.debug logging.info
    logging.warning logging.error logging.log numpy.save numpy.savez numpy.savetxt json.dump
    _pickle.dump""".split()  # noqa: SIM905
)


def is_library(module: Any) -> bool:
    """Say whether a module's name is that of a library, whose code is shared and not copied."""
    return str(module).partition(".")[0] in _LIBRARIES


def module_of(value: Any) -> str:
    """Return the module of a function or a class, or that of a bound method's owner."""
    namespace = getattr(value, "__globals__", None) if type(value) is types.FunctionType else None
    if namespace is not None and str(namespace.get("__name__")).startswith("autograd"):
        return "autograd"  # its wrappers take the names of what they wrap
    return str(getattr(value, "__module__", None) or type(getattr(value, "__self__", 0)).__module__)


def is_routine(value: Any) -> bool:
    """Say whether it is a class, or a callable with a name."""
    return isinstance(value, type) or (callable(value) and hasattr(value, "__name__"))


def is_pure(value: Any) -> bool:
    """Say whether a library's function or class has no effect, or its object never changes."""
    if isinstance(value, _IMMUTABLE + _DESCRIPTORS) or type(value) in _SINGLETONS:
        return True
    if not is_routine(value):
        return f"{type(value).__module__}.".startswith(_IMMUTABLE_MODULES)
    if isinstance(value, type) and issubclass(value, BaseException):
        return True
    module, name = module_of(value), str(value.__name__)
    if module.startswith(OURS):
        return name in _PURE_OF_OURS
    is_listed = f"{module}.".startswith(_PURE_MODULES) or f"{module}.{name}" in _PURE_NAMES
    is_excepted = name in _IMPURE_NAMES or f"{module}.".startswith(_IMPURE_MODULES)
    return is_listed and not (is_excepted or draws_numbers(value))


def draws_numbers(routine: Any) -> bool:
    """Say whether a library's function or method may draw from NumPy's global generator."""
    name, module = routine.__name__, module_of(routine)
    if inspect.ismethod(routine):
        is_integral = name.endswith("cdf") and module == "scipy.stats._multivariate"
        return is_integral or name == "integrate_box" or name in _DRAWING_NAMES
    if not module.startswith(("scipy", "pymanopt")):
        return False
    return name in _DRAWING_NAMES or (inspect.isfunction(routine) and _takes_seed(routine))


@functools.lru_cache(4096)
def _takes_seed(function: Callable[..., Any]) -> bool:
    return not _SEEDS.isdisjoint(inspect.signature(function).parameters)


def is_output_function(value: Any) -> bool:
    """Say whether its only effect is output or a delay, so that a recording may skip it."""
    return is_routine(value) and f"{module_of(value)}.{value.__name__}" in _OUTPUT_FUNCTIONS


def is_output(value: Any) -> bool:
    """Say whether it is a stream, a logger, a queue or a progress bar."""
    return isinstance(value, _OUTPUTS) or type(value).__module__.startswith(("tqdm", "_csv"))


class Opaque:
    """Stands in for anything that is not on the list. Any use of it stops the recording."""

    __slots__ = ("_real", "_stop")

    def __init__(self, real: Any, stop: Stop) -> None:
        object.__setattr__(self, "_real", real)
        object.__setattr__(self, "_stop", stop)

    def __getattr__(self, name: str) -> Any:
        self._refuse()

    def __instancecheck__(self, value: Any) -> bool:
        return isinstance(value._real if isinstance(value, Opaque) else value, self._real)

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        named = self._real if is_routine(self._real) else type(self._real)
        self._stop(f"it uses {module_of(named)}.{named.__name__}, which a recording may not touch")
        raise AssertionError


_USES = """call setattr delattr getitem setitem delitem iter next len bool contains enter exit float
    int index array add radd sub rsub mul rmul truediv rtruediv matmul rmatmul pow rpow neg abs lt
    le gt ge reduce_ex"""
for _name in _USES.split():
    setattr(Opaque, f"__{_name}__", Opaque._refuse)


class Output(Opaque):
    """Stands in for a stream or the like. It drops what is written, and calls `note`."""

    __slots__ = ("_note",)

    def __init__(self, real: Any, stop: Stop, note: Callable[..., None]) -> None:
        super().__init__(real, stop)
        object.__setattr__(self, "_note", note)

    def __getattr__(self, name: str) -> Any:
        level = getattr(logging, name.upper(), None)
        if isinstance(self._real, logging.Logger) and isinstance(level, int):
            return self._note if self._real.isEnabledFor(level) else ignore
        return self._note if name in _OUTPUT_METHODS else self._refuse()

    def __enter__(self) -> "Output":
        return self

    def __exit__(self, *_: Any) -> None:
        pass


def ignore(*_: Any, **__: Any) -> None:
    """Stand in for a function that only changes which warnings are shown."""


def opener(stop: Stop, note: Callable[..., None]) -> Callable[..., Output]:
    """Return the stand-in for `open`, which pretends to write and refuses to read."""

    def stand_in(file: Any, mode: str = "r", *_: Any, **__: Any) -> Output:
        if "r" in mode or "+" in mode:
            stop("it reads a file")
        note()
        return Output(io.TextIOBase(), stop, note)

    return stand_in
