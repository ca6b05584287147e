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

_GROUPS = 200
_STEP = 1e-5
_TOLERANCE = 1e-6
_MAX_FAULTS = 5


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

    A cost has `hess(x)` or `hessp(x, vector)`; a constraint has `hess(x, weights)` or
    `hessp(x, weights, vector)`. Choose an x without zeros or symmetry, which hide faults. The
    functions are called near x, within `bounds`: `(lower, upper)` or a scipy.optimize.Bounds.
    """
    for name, given in (("fun", fun), ("jac", jac), ("hess", hess), ("hessp", hessp)):
        require_callable(given, name)
    point = np.atleast_1d(finite_array(x, "x"))
    refuse_ambiguous_pairs(bounds, "bounds", point.shape)
    limits = read_limits((None, None) if bounds is None else bounds, "bounds")
    box, flat = broadcast_limits(limits, "bounds", point.shape), point.ravel()
    if box.excess(flat).any():
        raise InputError("x lies outside bounds. Choose a point within them.")
    setting = Setting(point.shape, box, "differences", np.inf)
    is_scalar = np.size(fun(point.copy())) == 1
    definitions = (
        [Definition("fun", fun, jac, hessian=_weighted(hess, 1, is_scalar))] if hess else []
    )
    if hessp or not hess:
        definitions.append(
            Definition("fun", fun, jac, hessian_product=_weighted(hessp, 2, is_scalar))
        )
    faults = [
        f
        for each in definitions
        for f in derivative_faults(Function(each, setting, flat), flat, box)
    ]
    return Report(tuple(dict.fromkeys(faults)))


def _weighted(
    hessian: Callable[..., Any] | None, arguments: int, is_scalar: bool
) -> Callable[..., Any] | None:
    """A cost's Hessian, which takes this many arguments, in the form of a constraint's."""
    if hessian is None or not is_scalar:
        return hessian
    try:
        inspect.signature(hessian).bind(*[None] * arguments)
    except TypeError:
        return hessian
    return lambda x, _, *vector: hessian(x, *vector)


def derivative_faults(function: Function, x: Array, bounds: Box) -> list[str]:
    """The Hessian is compared with the Jacobian, so it is checked only if that is right."""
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
    """Tests columns in groups, and halves a group that fails down to one column."""

    def __init__(self, function: LinearMap, derivative: LinearMap, x: Array, bounds: Box) -> None:
        self._function, self._derivative, self._x = function, derivative, x
        self._base = function(x)
        self._noise = 100 * EPSILON * (np.abs(self._base) + np.abs(derivative(x)))
        above, below = bounds.upper - x, x - bounds.lower
        size = np.where(np.abs(x) > 1e-12, np.abs(x), 1.0) ** np.where(np.abs(x) < 1, 0.5, 1.0)
        length = _STEP * size * np.random.default_rng(1).uniform(0.5, 1, x.size)
        self._step = np.where(above >= below, 1, -1) * np.minimum(
            length, np.maximum(above, below) / 5
        )

    def faults(self) -> list[tuple[int, int, float, float]]:
        """(row, column, given entry, true entry), worst first."""
        groups = np.array_split(np.arange(self._x.size), min(_GROUPS, self._x.size))
        found = [fault for group in groups for fault in self._faults_in(group)]
        return sorted(found, key=lambda f: -np.nan_to_num(abs(f[2] - f[3]), nan=np.inf))[
            :_MAX_FAULTS
        ]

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
        step = np.zeros_like(self._x)
        step[columns] = self._step[columns]
        line = functools.cache(lambda multiple: self._function(self._x + multiple * step))
        true, coarse = (one_sided_difference(line, self._base, multiple) for multiple in (1, 2))
        given = self._derivative(step)
        allowed = _TOLERANCE * np.abs(true) + 3 * np.abs(true - coarse) + self._noise
        return given, true, ~(np.abs(given - true) <= allowed) & step.any()
