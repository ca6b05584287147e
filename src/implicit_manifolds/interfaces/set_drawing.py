"""Draw a feasible set of two or three variables from its constraints' values on a grid."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.common.extras import import_extra
from implicit_manifolds.errors import InfeasibleError
from implicit_manifolds.manifold.implicit import ImplicitManifold, definition_of
from implicit_manifolds.problem.constraints import Constraints

_FILL, _EDGE = "#d6e9f5", "#34495e"
_PLANE_POINTS = 201  # along each axis of a drawing in the plane
_SLICE_POINTS = 41  # along each axis of a slice, of which there are many
_SLICES = 15  # across each of two axes
_CURVE_POINTS = 400  # random starts that are moved onto a curve in space


def draw_set(
    ax: Any, manifold: ImplicitManifold, window: Array, cost: Callable[[Array], Any] | None
) -> None:
    """Draw the set on `ax`, within a `window` that has a row (low, high) for each variable.

    A region of the plane is shaded by the `cost`, if there is one.
    """
    constraints = definition_of(manifold).problem(window.mean(axis=1)).constraints
    if len(window) == 2:
        _draw_plane(ax, constraints, window, cost and (lambda x: cost(constraints.form.shaped(x))))
    elif constraints.limits.fixed.sum() <= 1:
        _draw_slices(ax, constraints, window)
    else:
        _draw_samples(ax, manifold, window)


def _draw_plane(
    ax: Any, constraints: Constraints, window: Array, cost: Callable[[Array], Any] | None
) -> None:
    """Fill the region that the inequalities and bounds allow, and draw the outline of the set."""
    grid = _grid(constraints, window, _PLANE_POINTS)
    x, y = grid[..., 0], grid[..., 1]
    level, excess = _level_and_excess(constraints, grid)
    if (excess <= 0).any():
        colour = _FILL if level is None else "#f4f6f7"
        ax.contourf(x, y, excess, levels=[excess.min() - 1, 0], colors=[colour])
        if cost is not None and level is None:
            values = np.full(excess.shape, np.nan)
            values[excess <= 0] = [float(cost(point)) for point in grid[excess <= 0]]
            ax.contourf(x, y, values, levels=14, cmap="GnBu_r", alpha=0.6)
    for line in _outline(level, excess):
        ax.plot(*_on_grid(grid, line).T, color=_EDGE, linewidth=1.2 if level is None else 2)


def _draw_slices(ax: Any, constraints: Constraints, window: Array) -> None:
    """Draw a wire frame: the set's outline on planes across two axes."""
    for axis in (0, 2):
        low, high = constraints.bounds.clip(window.T)[:, axis]
        for height in np.linspace(low, high, _SLICES):
            plane = window.copy()
            plane[axis] = height
            grid = _grid(constraints, plane, _SLICE_POINTS)
            for line in _outline(*_level_and_excess(constraints, grid)):
                ax.plot(*_on_grid(grid, line).T, color=_EDGE, linewidth=0.6, alpha=0.4)


def _draw_samples(ax: Any, manifold: ImplicitManifold, window: Array) -> None:
    """Draw random feasible points. Several equalities leave a curve, which slices would miss."""
    form = definition_of(manifold).form
    starts = np.random.default_rng(0).uniform(window[:, 0], window[:, 1], size=(_CURVE_POINTS, 3))
    points = []
    for start in starts:
        with contextlib.suppress(InfeasibleError):
            points.append(form.flat(manifold.feasible_point(form.shaped(start))))
    ax.plot(*np.reshape(points, (-1, 3)).T, ".", color=_EDGE, markersize=2, alpha=0.6)


def _grid(constraints: Constraints, window: Array, count: int) -> Array:
    """Return a plane grid within the bounds, with a ring just outside them to close outlines."""
    axes = [
        np.r_[low - 1e-6 * (high - low), np.linspace(low, high, count), high + 1e-6 * (high - low)]
        if high > low
        else np.array([low])
        for low, high in constraints.bounds.clip(window.T).T
    ]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).squeeze()


def _level_and_excess(constraints: Constraints, grid: Array) -> tuple[Array | None, Array]:
    """Return the first equality's residual, or None, and the worst excess over other limits."""
    points, limits = grid.reshape(-1, grid.shape[-1]), constraints.limits
    with np.errstate(all="ignore"):
        values = np.array([constraints.values(point) for point in constraints.bounds.clip(points)])
    rows = np.nan_to_num(-limits.slack(values)[:, ~limits.fixed], nan=1.0, posinf=1.0)
    outside = np.where(constraints.bounds.excess(points).max(axis=1) > 0, 1.0, -1e3)
    excess = np.column_stack([rows, outside]).max(axis=1).reshape(grid.shape[:-1])
    if not limits.fixed.any():
        return None, excess
    row = int(np.argmax(limits.fixed))
    return (values[:, row] - limits.lower[row]).reshape(excess.shape), excess


def _outline(level: Array | None, excess: Array) -> list[Array]:
    """Return the contours level = 0, or else excess = 0, in fractional grid indices."""
    field = excess if level is None else np.where(excess <= 0, level, np.nan)
    return list(import_extra("contourpy", "plot").contour_generator(z=field.T).lines(0.0))


def _on_grid(grid: Array, line: Array) -> Array:
    """Return the points that a line of fractional grid indices stands for."""
    first = [np.interp(line[:, 0], np.arange(grid.shape[0]), axis) for axis in grid[:, 0].T]
    second = [np.interp(line[:, 1], np.arange(grid.shape[1]), axis) for axis in grid[0].T]
    return np.asarray(np.column_stack(first) + np.column_stack(second) - grid[0, 0])
