"""Splines and tables, with variables in their argument or in their data."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import interpolate as si

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.recorder.arrays import as_array, concrete, operand
from implicit_manifolds.recorder.graph.tape import stop
from implicit_manifolds.recorder.linear_algebra import matmul
from implicit_manifolds.recorder.primitives import Composite, plain
from implicit_manifolds.recorder.routines.callbacks import arguments_of
from implicit_manifolds.recorder.routines.elementary import by_differences, elementary
from implicit_manifolds.recorder.scalars import Symbolic

_DEGREES = {"linear": 1, "slinear": 1, "quadratic": 2, "cubic": 3, "spline": 3}
# The basis of a table's data is a square matrix, with up to this many rows.
_MOST_DATA = 3000
# Within this share of its narrowest cell, a grid's interpolant is taken to be smooth.
_OF_A_CELL = 1e-2
# SciPy's code for ext="const", by which a spline keeps its end values.
_CLAMPED = 3


def _derivative(table: Any, order: int, x: Array) -> Any:
    """Return a derivative of a table of one argument. The axes of its data come last."""
    if isinstance(table, si.interp1d):
        values = table(x) if not order else _slope_of_interp1d(table, order, x)
    else:
        values = table(x, order) if order <= _degree(table) else 0 * table(x)
    axis = getattr(table, "axis", 0)
    return (
        np.moveaxis(values, range(axis, axis + np.ndim(x)), range(np.ndim(x))) if axis else values
    )


def _degree(table: Any) -> int:
    if isinstance(table, si.interp1d):
        return int(table._spline.k) if hasattr(table, "_spline") else _DEGREES.get(table._kind, 0)  # type: ignore[attr-defined]
    if isinstance(table, si.UnivariateSpline):
        return len(table.get_coeffs()) - len(table.get_knots()) + 1
    return int(table.k if isinstance(table, si.BSpline) else len(table.c) - 1)


def _knots(table: Any) -> Array:
    if isinstance(table, si.UnivariateSpline):
        return table.get_knots()
    return np.unique(table.t if isinstance(table, si.BSpline) else table.x)


def _slope_of_interp1d(table: Any, order: int, x: Array) -> Any:
    """Return a derivative of an `interp1d`, which is zero where it gives a fill value."""
    is_inside = ((table.x[0] <= x) & (x <= table.x[-1])) | isinstance(table.fill_value, str)
    slopes = si.make_interp_spline(table.x, table.y, _degree(table), axis=table.axis)(x, order)
    return slopes * np.reshape(
        is_inside, (1,) * table.axis + np.shape(x) + (1,) * (table.y.ndim - 1 - table.axis)
    )


def _look_up(table: Any, x: Any, nu: int = 0) -> Any:
    """Return nodes for table(x, nu), where the table's data are constant.

    Its columns share one operation, which takes the column's number as a second operand.
    """
    x = as_array(x) * 1.0
    knots = _knots(table)
    is_clamped = getattr(table, "ext", None) == _CLAMPED
    columns = np.shape(_derivative(table, nu, np.ravel(plain(x))[:1]))[1:]

    def derivative(orders: tuple[int, ...], x: Any, column: Any) -> Any:
        if np.ndim(x) == 2 and (x == x[:1]).all():
            x = x[:1]  # a batch has the same arguments for each column
        points, places = np.unique(x, return_inverse=True)
        values = _derivative(table, nu + orders[0], points).reshape(points.size, -1)
        if is_clamped and orders[0]:  # SciPy gives the slope at the nearer end
            values = values * ((knots[0] <= points) & (points <= knots[-1]))[:, None]
        return values[places.reshape(np.shape(x)), np.asarray(column, int)]

    numbers = np.arange(np.prod(columns, dtype=float)).reshape(columns)
    operands = as_array(x)[(..., *[None] * len(columns))], numbers
    is_smooth = _degree(table) - nu > 1
    values = elementary((table, nu), derivative, operands, is_smooth=is_smooth, knots=knots)
    axis, count = getattr(table, "axis", 0), np.ndim(x)
    return np.moveaxis(values, range(count), range(axis, axis + count)) if axis else values


class Interpolant(Composite):
    """A table s(x) = Σ dataᵢ bᵢ(x) that is linear in its `data`, which hold variables.

    `build` makes SciPy's table from plain data, and the `basis` b is that table of the identity
    matrix. The data's first axis runs over the points.
    """

    def __init__(
        self, build: Callable[[Array], Any], data: Any, axis: int = 0, basis: Any = None
    ) -> None:
        self._build, self._data, self._axis = build, as_array(data), axis
        if len(self._data) > _MOST_DATA:
            stop(f"a table has variables among more than {_MOST_DATA} points")
        self._basis = build(np.eye(len(self._data))) if basis is None else basis

    def rebuilt(self, copier: Callable[[Any], Any], *, is_plain: bool) -> Any:
        data = copier(self._data)
        if is_plain and not self._axis:
            return self._build(data)
        return Interpolant(self._build, data, self._axis, self._basis)

    def __call__(self, x: Any, nu: int = 0) -> Any:
        x = operand(x)
        if isinstance(x, Symbolic):
            weights = _look_up(self._basis, x, nu)
        else:
            weights = _derivative(self._basis, nu, np.asarray(x))
        values = self._combined(weights)
        if not self._axis:
            return values
        count = np.ndim(x)
        return np.moveaxis(values, range(count), range(self._axis, self._axis + count))

    def derivative(self, *args: Any, **options: Any) -> "Interpolant":
        return self._changed(lambda table: table.derivative(*args, **options))

    def antiderivative(self, *args: Any, **options: Any) -> "Interpolant":
        return self._changed(lambda table: table.antiderivative(*args, **options))

    def integrate(self, a: Any, b: Any) -> Any:
        primitive = self.antiderivative()
        return primitive(b) - primitive(a)

    integral = integrate

    def _changed(self, change: Callable[[Any], Any]) -> "Interpolant":
        """Return the table after a linear change, such as taking its derivative."""
        return Interpolant(
            lambda data: change(self._build(data)), self._data, self._axis, change(self._basis)
        )

    def _combined(self, weights: Any) -> Any:
        """Return Σ dataᵢ weights[..., i]."""
        data, lead = self._data, np.shape(weights)[:-1]
        values = matmul(as_array(weights).reshape(-1, len(data)), data.reshape(len(data), -1))
        return as_array(values).reshape(lead + data.shape[1:])[()]


def _require_linear(*options: Any) -> None:
    """Refuse a fill value or an end slope, with which a table is no longer linear in its data."""
    for option in options:
        if isinstance(option, tuple | list):
            _require_linear(*option)
        elif not (option is None or isinstance(option, str) or not np.nan_to_num(option).any()):
            stop("a table with variables in its data has a fill value or an end condition")


def _end_values(conditions: Any) -> list[Any]:
    """Return the values in SciPy's `bc_type`, which pairs each with the order of a derivative."""
    if not isinstance(conditions, tuple | list):
        return []
    if isinstance(conditions[0], int):
        return [conditions[1]]
    return [value for condition in conditions for value in _end_values(condition)]


def _linear_in(
    routine: Any, name: str, default_axis: int, /, *args: Any, **options: Any
) -> Interpolant:
    """Return the table that `routine` makes, which is linear in its argument `name`."""
    given = arguments_of(routine, args, options)
    data = as_array(given.pop(name))
    rest = {key: concrete(value) for key, value in given.items()}
    _require_linear(rest.get("fill_value"), *_end_values(rest.get("bc_type")))
    axis = rest.pop("axis", default_axis) % data.ndim
    return Interpolant(
        lambda y: routine(**rest, **{name: y}, axis=0), np.moveaxis(data, axis, 0), axis
    )


def _through_points(x: Any, y: Any, k: int = 3, s: float = 0.0) -> Interpolant:
    if s != 0 or not k % 2:
        stop("a smoothing spline, or one of even degree, has no rule for its data")
    return _linear_in(si.make_interp_spline, "y", 0, x, y, k)


def _smoothing(x: Any, y: Any, k: int = 3, s: Any = None) -> Interpolant:
    return _through_points(x, y, k, s)


def _hermite(x: Any, y: Any, dydx: Any, axis: int = 0, extrapolate: Any = None) -> Interpolant:
    knots = concrete(x)
    data = [np.moveaxis(as_array(part), axis, 0) for part in (y, dydx)]
    count = len(knots)
    return Interpolant(
        lambda both: si.CubicHermiteSpline(knots, both[:count], both[count:], 0, extrapolate),
        np.concatenate(data),
        axis % data[0].ndim,
    )


def _pchip(x: Any, y: Any, axis: int = 0, extrapolate: Any = None) -> Interpolant:
    """Return the monotone cubic whose slopes at the knots are Fritsch and Butland's means."""
    differences = np.diff(np.moveaxis(as_array(y), axis, -1))
    h = np.diff(concrete(x))
    chords = differences / h
    left, right = chords[..., :-1], chords[..., 1:]
    a, b = 2 * h[1:] + h[:-1], h[1:] + 2 * h[:-1]
    is_monotone = left * right > 0
    inner = np.where(
        is_monotone, (a + b) * left * right / np.where(is_monotone, a * right + b * left, 1.0), 0
    )

    def at_end(end: int, neighbour: int) -> Any:
        near, far = chords[..., [end]], chords[..., [neighbour]]
        slope = near + (near - far) * h[end] / (h[end] + h[neighbour])
        is_steep = (near * far <= 0) & (abs(slope) > 3 * abs(near))
        return np.where(slope * near > 0, np.where(is_steep, 3 * near, slope), 0.0)

    second = min(1, h.size - 1)
    slopes = np.concatenate([at_end(0, second), inner, at_end(-1, -1 - second)], axis=-1)
    return _hermite(x, y, np.moveaxis(slopes, -1, axis), axis, extrapolate)


def _splrep(x: Any, y: Any, k: int = 3, s: float | None = None) -> tuple[Any, Any, int]:
    if s:
        stop("a smoothing spline has no rule for its data")
    x = concrete(x)
    knots = si.splrep(x, np.zeros(len(x)), k=k, s=0)[0]
    basis = si.make_interp_spline(x, np.eye(len(x)), k, knots)
    return knots, np.append(matmul(basis.c, as_array(y)), np.zeros(k + 1)), k


def _on_surface(table: Any, x: Any, y: Any, dx: int = 0, dy: int = 0, grid: bool = True) -> Any:
    """Return nodes for a constant spline of two arguments, which is clamped past its knots."""
    knots, degrees = table.get_knots(), table.degrees

    def derivative(orders: tuple[int, ...], x: Any, y: Any) -> Any:
        wanted = dx + orders[0], dy + orders[1]
        if any(order >= degree for order, degree in zip(wanted, degrees, strict=True)):
            scales = [_OF_A_CELL * np.diff(np.unique(axis)).min() for axis in knots]
            differenced = by_differences(lambda *at: table.ev(*at, dx, dy), lambda *_: scales)
            values = differenced(orders, x, y)
        else:
            values = table.ev(x, y, *wanted)
        for order, at, edges in zip(orders, (x, y), knots, strict=True):
            values = values * ((edges[0] <= at) & (at <= edges[-1])) if order else values
        return values

    x, y = (as_array(x).reshape(-1, 1), as_array(y).ravel()) if grid else (x, y)
    return elementary((table, dx, dy), derivative, (x, y), is_smooth=max(degrees) > 1)


class _Surface(Composite):
    """A spline s(x, y) = Σ zᵢⱼ bᵢ(x) cⱼ(y) through a rectangle of data z, which hold variables."""

    def __init__(self, x: Any, y: Any, z: Any, kx: int = 3, ky: int = 3, s: float = 0) -> None:
        self._axes = concrete((x, y))
        self._z = as_array(z)
        self._degrees = {"kx": kx, "ky": ky, "s": s}
        pairs = zip(self._axes, (kx, ky), strict=True)
        self._bases = [_through_points(axis, np.eye(len(axis)), k, s) for axis, k in pairs]

    def rebuilt(self, copier: Callable[[Any], Any], *, is_plain: bool) -> Any:
        kind: Any = si.RectBivariateSpline if is_plain else _Surface
        return kind(*self._axes, copier(self._z), **self._degrees)

    def __call__(self, x: Any, y: Any, dx: int = 0, dy: int = 0, grid: bool = True) -> Any:
        x, y = (as_array(x).reshape(-1, 1), as_array(y).ravel()) if grid else (x, y)
        across, along = (
            basis(np.clip(at, axis[0], axis[-1]), order)
            for basis, at, axis, order in zip(
                self._bases, (x, y), self._axes, (dx, dy), strict=True
            )
        )
        return np.sum(across @ self._z * along, axis=-1)

    def ev(self, xi: Any, yi: Any, dx: int = 0, dy: int = 0) -> Any:
        return self(xi, yi, dx, dy, grid=False)


def _on_grid(table: Any, xi: Any) -> Any:
    """Return nodes for a constant `RegularGridInterpolator`, with slopes by differences."""
    count, columns = len(table.grid), table.values.shape[len(table.grid) :]
    if not isinstance(xi, tuple):
        points = as_array(xi).reshape(-1, count) if np.ndim(xi) == 1 else as_array(xi)
        xi = [points[..., index] for index in range(count)]
    limits = [(axis.min(), axis.max()) for axis in table.grid]
    scales = [*(_OF_A_CELL * np.abs(np.diff(axis)).min() for axis in table.grid), 1.0]
    # A step of a difference may cross the edge, and so this one extrapolates.
    extrapolating = si.RegularGridInterpolator(table.grid, table.values, table.method, False, None)

    def value(*at: Any) -> Any:
        *coordinates, column = np.broadcast_arrays(*at)
        values = extrapolating(np.stack(coordinates, axis=-1).reshape(-1, count)).reshape(
            column.size, -1
        )
        return values[np.arange(column.size), column.ravel().astype(int)].reshape(column.shape)

    operands = [as_array(coordinate)[(..., *[None] * len(columns))] for coordinate in xi]
    numbers = np.arange(np.prod(columns, dtype=float)).reshape(columns)
    is_smooth = table.method not in ("linear", "slinear", "nearest")
    values = elementary(
        table, by_differences(value, lambda *_: scales), [*operands, numbers], is_smooth=is_smooth
    )
    for coordinate, (low, high) in zip(operands, limits, strict=True):
        if table.bounds_error or table.fill_value is not None:
            values = np.where(
                (low <= coordinate) & (coordinate <= high),
                values,
                np.nan if table.bounds_error else table.fill_value,
            )
    return values


class _Grid(Composite):
    """A table on a grid, with variables in its values."""

    def __init__(self, points: Any, values: Any, *args: Any, **options: Any) -> None:
        self._given = (concrete(points), args, options)
        self._values = as_array(values)
        size = self._values.size
        if size > _MOST_DATA or self._values.ndim != len(points):
            stop("a grid has variables among too many values, or several values at a point")
        identity = np.eye(size).reshape(*self._values.shape, size)
        self._basis = si.RegularGridInterpolator(self._given[0], identity, *args, **options)
        _require_linear(self._basis.fill_value)

    def rebuilt(self, copier: Callable[[Any], Any], *, is_plain: bool) -> Any:
        kind: Any = si.RegularGridInterpolator if is_plain else _Grid
        return kind(self._given[0], copier(self._values), *self._given[1], **self._given[2])

    def __call__(self, xi: Any) -> Any:
        return matmul(_on_grid(self._basis, xi), self._values.ravel())


def _interpn(points: Any, values: Any, xi: Any, *args: Any, **options: Any) -> Any:
    if as_array(values).tape is not None:
        return _Grid(points, values, *args, **options)(xi)
    return _on_grid(
        si.RegularGridInterpolator(concrete(points), plain(values), *args, **options), xi
    )


RULES: dict[Any, Callable[..., Any]] = {
    si.CubicHermiteSpline: _hermite,
    si.PchipInterpolator: _pchip,
    si.splrep: _splrep,
    si.interpn: _interpn,
    si.interp1d: functools.partial(_linear_in, si.interp1d, "y", -1),
    si.CubicSpline: functools.partial(_linear_in, si.CubicSpline, "y", 0),
    si.make_interp_spline: functools.partial(_linear_in, si.make_interp_spline, "y", 0),
    si.BSpline: functools.partial(_linear_in, si.BSpline, "c", 0),
    si.InterpolatedUnivariateSpline: _through_points,
    si.UnivariateSpline: _smoothing,
    si.splev: lambda x, tck, der=0: RULES[si.BSpline](tck[0], tck[1], tck[2])(x, der),
    si.RectBivariateSpline: _Surface,
    si.RegularGridInterpolator: _Grid,
}
METHOD_RULES: dict[tuple[type, str], Callable[..., Any]] = {
    **{
        (kind, "__call__"): _look_up
        for kind in (si.PPoly, si.BSpline, si.UnivariateSpline, si.interp1d)
    },
    (si.BivariateSpline, "__call__"): _on_surface,
    (si.BivariateSpline, "ev"): functools.partial(_on_surface, grid=False),
    (si.RegularGridInterpolator, "__call__"): _on_grid,
}
