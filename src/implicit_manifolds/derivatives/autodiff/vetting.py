"""Decide at the first point whether a function is traced at all."""

import math
from dataclasses import dataclass

import numpy as np

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.derivatives.autodiff.autograd_backend import AutogradBackend
from implicit_manifolds.derivatives.autodiff.backend import Backend
from implicit_manifolds.derivatives.definition import Setting
from implicit_manifolds.derivatives.sparsity.patterns import is_worth_detecting
from implicit_manifolds.derivatives.tracing.primitives import UntraceableError
from implicit_manifolds.derivatives.tracing.tape import Budget

# Past this many variables, differences are too dear to be preferred over a trace that works.
FEW_VARIABLES = 1000
#: Up to this many variables, a dense quasi-Newton matrix can stand in for Hessians.
LARGEST_DENSE = 500
# What a sparse Jacobian takes, by passes or by differences.
_TYPICAL_COLOURS = 10

HAS_STATE = "it keeps values from one call to the next"


@dataclass(frozen=True)
class Vetting:
    """`fault` says why not. `work` is that of one pass, in small array operations; 0 if unknown."""

    fault: str | None
    work: float = 0.0


def vet(backend: Backend, setting: Setting, x: Array, values: Array, has_state: bool) -> Vetting:
    """`has_state` is what the first plain call showed."""
    is_autograd = isinstance(backend, AutogradBackend)
    # What autograd leaves behind turns into numbers, and what PyTorch leaves is one. JAX's is not.
    bears_state = setting.insists_on_tracing if is_autograd else setting.backend == "torch"
    bears_state |= x.size > FEW_VARIABLES
    if has_state and not bears_state:
        return Vetting(HAS_STATE)
    if not isinstance(backend, AutogradBackend):
        return Vetting(None)
    try:
        with np.errstate(all="ignore"):
            tape = backend.record(x, _budget(setting, values.size, x.size))
    except Exception as error:  # the plain call worked, so the tape is at fault
        return Vetting(describe_failure(error))
    if tape.has_state and not bears_state:
        return Vetting(HAS_STATE)
    traced, size = np.ravel(tape.value), np.abs(values).max(initial=1.0)
    if traced.shape != values.shape or (np.abs(traced - values) > 1e-6 * size).any():
        return Vetting("it returns other values when it is traced")
    return Vetting(None, tape.work)


def _budget(setting: Setting, rows: int, columns: int) -> Budget:
    if setting.backend == "autograd":
        return Budget()
    passes = min(rows, 2 * columns)
    if setting.insists_on_tracing:
        return Budget(setting.trifle, passes, math.inf)
    if rows == 1:  # a tape that is dearer than differences would end in a secant all the same
        return Budget(setting.trifle, passes, columns)
    # Differences bring a dense secant, or else two more Jacobians for each Hessian product.
    brings_secant = columns <= LARGEST_DENSE
    upkeep = secant_upkeep(columns) if brings_secant else 0.0
    if is_worth_detecting(rows, columns):
        jacobians = 1 if brings_secant else _TYPICAL_COLOURS
        return Budget(setting.trifle, _TYPICAL_COLOURS, 2 * _TYPICAL_COLOURS * jacobians, upkeep)
    return Budget(setting.trifle, passes, columns, upkeep)


def secant_upkeep(size: int) -> float:
    """The work of a dense quasi-Newton matrix and its quadratic program, in one iteration."""
    return size**2 / 8


def describe_failure(error: Exception) -> str:
    first_line = str(error).partition("\n")[0][:100]
    return (
        first_line
        if isinstance(error, UntraceableError)
        else f"{type(error).__name__}: {first_line}"
    )
