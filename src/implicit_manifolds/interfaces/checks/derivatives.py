"""Compare hand-written derivatives with finite differences, entry by entry."""

import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import (
    EPSILON,
    Array,
    Indices,
    LinearMap,
    Mask,
    entry_name,
    times,
)
from implicit_manifolds.common.differences import one_sided_difference
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.common.naming import published
from implicit_manifolds.common.validation import finite_array, require_callable
from implicit_manifolds.derivatives.definition import Definition, Setting
from implicit_manifolds.derivatives.function import Function
from implicit_manifolds.errors import InputError
from implicit_manifolds.interfaces.checks.report import Report
from implicit_manifolds.problem.limits import (
    broadcast_limits,
    read_limits,
    refuse_ambiguous_pairs,
)

_GROUPS = 200  # columns are tested in at most this many groups, to limit the calls
_STEP = 1e-5  # about the cube root of the precision, as suits a difference of second order
_TOLERANCE = 1e-6  # the relative error allowed beyond truncation and rounding
_MAX_FAULTS = 5  # reported for each matrix


@published()
def check_derivatives(
    fun: Callable[..., Any],
    x: Any,
    *,
    jac: Callable[..., Any],
    hess: Callable[..., Any] | None = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
) -> Report:
    """Find the wrong entries of a gradient or Jacobian, and of a Hessian, at `x`.

    For small steps v it compares J v with (4 f(x + v) − f(x + 2v) − 3 f(x)) / 2. If J is right, it
    compares the Hessian with the same difference of J.

    Args:
        fun: A cost or a constraint, `fun(x)`.
        x: The point. Choose one without zeros or symmetry, which hide faults.
        jac: `jac(x)` giving the gradient, or a dense or sparse Jacobian.
        hess: `hess(x)` for a cost. For a constraint, `hess(x, weights)` giving the Hessian of
            `sum(weights * fun(x))`.
        hessp: `hessp(x, vector)` for a cost, or `hessp(x, weights, vector)` for a constraint.
        bounds: `(lower, upper)` or a `scipy.optimize.Bounds`, within which all calls are made.

    Returns:
        A Report, which names up to five wrong entries of each matrix, worst first.

    Raises:
        InputError: x is not finite or lies outside the bounds, or an argument or what a function
            returned is unusable.
    """
    for name, given in (("fun", fun), ("jac", jac), ("hess", hess), ("hessp", hessp)):
        require_callable(given, name)
    if jac is None:
        raise InputError(
            "jac is None, so there is nothing to check. Pass the gradient or Jacobian."
        )
    point = np.atleast_1d(finite_array(x, "x"))
    refuse_ambiguous_pairs(bounds, "bounds", point.shape)
    limits = read_limits((None, None) if bounds is None else bounds, "bounds")
    box = broadcast_limits(limits, "bounds", point.shape)
    flat = point.ravel()
    if box.excess(flat).any():
        raise InputError("x lies outside bounds. Choose a point within them.")
    setting = Setting(point.shape, box, "differences", np.inf)
    is_scalar = np.size(fun(point.copy())) == 1
    definitions = []
    if hess:
        definitions.append(Definition("fun", fun, jac, hessian=_weighted(hess, 1, is_scalar)))
    if hessp or not hess:
        definitions.append(
            Definition("fun", fun, jac, hessian_product=_weighted(hessp, 2, is_scalar))
        )
    faults = [
        fault
        for definition in definitions
        for fault in derivative_faults(Function(definition, setting, flat), flat, box)
    ]
    return Report(tuple(dict.fromkeys(faults)))


def _weighted(
    hessian: Callable[..., Any] | None, arguments: int, is_scalar: bool
) -> Callable[..., Any] | None:
    """Let a cost's Hessian, which takes this many `arguments`, take weights as a constraint's."""
    if hessian is None or not is_scalar:
        return hessian
    try:
        inspect.signature(hessian).bind(*[None] * arguments)
    except TypeError:
        return hessian
    return lambda x, _, *vector: hessian(x, *vector)


def derivative_faults(function: Function, x: Array, bounds: Box) -> list[str]:
    """Return a sentence for each wrong entry of the Jacobian or, if there is none, the Hessian.

    The Hessian is compared with differences of the Jacobian, so that must be right first.
    """
    faults = list(_jacobian_faults(function, x, bounds))
    if faults or function.hessian_source != "user":
        return faults
    return list(_hessian_faults(function, x, bounds))


def _jacobian_faults(function: Function, x: Array, bounds: Box) -> Iterator[str]:
    name, jacobian = function.name, function.jacobian(x)
    comparison = _Comparison(function.value, lambda step: times(jacobian, step), x, bounds)
    for row, column, given, true in comparison.faults():
        kind, entry = ("Jacobian", [row, column]) if function.shape else ("gradient", [column])
        yield (
            f"The {kind} of {name}, entry {entry} ({entry_name(name, row, function.shape)} by "
            f"{entry_name('x', column, function.calls.setting.shape)}), is {given:.8g}, "
            f"but differences give {true:.8g}."
        )


def _hessian_faults(function: Function, x: Array, bounds: Box) -> Iterator[str]:
    weights, name = np.ones(1), function.name
    if function.shape:
        weights, name = np.random.default_rng(0).uniform(1, 2, function.size), f"weights @ {name}"
    hessian = function.hessian(x, weights)
    comparison = _Comparison(lambda y: times(weights, function.jacobian(y)), hessian, x, bounds)
    for row, column, given, true in comparison.faults():
        yield (
            f"The Hessian of {name}, entry [{row}, {column}], is {given:.8g}, "
            f"but differences of the first derivatives give {true:.8g}."
        )


class _Comparison:
    """Compares `derivative(v)` with differences of `function` from x along v.

    It tests columns in groups, and halves a group that fails down to one column.
    """

    def __init__(self, function: LinearMap, derivative: LinearMap, x: Array, bounds: Box) -> None:
        self._function, self._derivative, self._x = function, derivative, x
        self._base = function(x)
        self._noise = 100 * EPSILON * (np.abs(self._base) + np.abs(derivative(x)))
        above, below = bounds.upper - x, x - bounds.lower
        size = np.where(np.abs(x) > 1e-12, np.abs(x), 1.0) ** np.where(np.abs(x) < 1, 0.5, 1.0)
        length = _STEP * size * np.random.default_rng(1).uniform(0.5, 1, x.size)
        # Step towards the farther bound. The differences reach four steps far.
        sign = np.where(above >= below, 1, -1)
        self._step = sign * np.minimum(length, np.maximum(above, below) / 5)

    def faults(self) -> list[tuple[int, int, float, float]]:
        """Return (row, column, given entry, true entry) for the worst entries, worst first."""
        groups = np.array_split(np.arange(self._x.size), min(_GROUPS, self._x.size))
        faults = [fault for group in groups for fault in self._faults_in(group)]
        faults.sort(key=lambda fault: -np.nan_to_num(abs(fault[2] - fault[3]), nan=np.inf))
        return faults[:_MAX_FAULTS]

    def _faults_in(self, columns: Indices) -> Iterator[tuple[int, int, float, float]]:
        given, true, wrong = self._compare(columns)
        if columns.size == 1:
            step = self._step[columns[0]]
            for row in np.flatnonzero(wrong)[:_MAX_FAULTS]:
                yield int(row), int(columns[0]), given[row] / step, true[row] / step
        elif wrong.any():
            first, second = np.array_split(columns, 2)
            yield from list(self._faults_in(first)) or self._faults_in(second)

    def _compare(self, columns: Indices) -> tuple[Array, Array, Mask]:
        """Return the given and the measured change along these columns, and where they differ."""
        step = np.zeros_like(self._x)
        step[columns] = self._step[columns]
        line = functools.cache(lambda multiple: self._function(self._x + multiple * step))
        true, coarse = (one_sided_difference(line, self._base, multiple) for multiple in (1, 2))
        given = self._derivative(step)
        allowed = _TOLERANCE * np.abs(true) + 3 * np.abs(true - coarse) + self._noise
        return given, true, ~(np.abs(given - true) <= allowed) & step.any()
