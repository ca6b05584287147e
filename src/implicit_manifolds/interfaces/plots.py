"""Pictures of a run: its convergence, and its path over the feasible set."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.common.extras import import_extra
from implicit_manifolds.common.naming import published
from implicit_manifolds.common.validation import finite_array
from implicit_manifolds.errors import InputError
from implicit_manifolds.interfaces.set_drawing import draw_set
from implicit_manifolds.manifold.implicit import ImplicitManifold, definition_of

_CURVES = {"kkt_error": "KKT error", "gradient_norm": "gradient norm", "violation": "violation"}
_COLOURS = ("#c0392b", "#1f3a93", "#d68910", "#6c3483")


@published()
def plot_convergence(result: Any, *, ax: Any = None) -> Any:
    """Plot a run's errors by iteration, and return the axes. The run needs `log_verbosity=1`."""
    log = _iterations(result)
    ax = ax or import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    curves = {"cost above the last": np.array(log["cost"]) - min(log["cost"])}
    curves |= {label: np.array(log[key]) for key, label in _CURVES.items() if key in log}
    for label, values in curves.items():
        if (values > 0).any():
            ax.semilogy(log["iteration"], np.where(values > 0, values, np.nan), ".-", label=label)
    ax.set_xlabel("iteration")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.grid(alpha=0.3)
    if ax.lines:
        ax.legend()
    return ax


@published()
def plot_path(
    manifold: ImplicitManifold,
    results: Any,
    *,
    cost: Callable[[Array], Any] | None = None,
    limits: Any = None,
    ax: Any = None,
) -> Any:
    """Draw a set of two or three variables with the iterates' path, and return the axes.

    Args:
        manifold: The set.
        results: The result of a run with `log_verbosity=1`, or a dict of them by label.
        cost: In two dimensions, shade the set by this cost. It is called only on the set.
        limits: A (low, high) pair for each axis. The default is a margin around the paths.
        ax: The axes to draw on; in three dimensions, with `projection="3d"`.
    """
    form = definition_of(manifold).form
    size = form.size
    if size not in (2, 3):
        raise InputError(f"manifold has {size} variables, and plot_path draws only 2 or 3.")
    labelled = results if isinstance(results, Mapping) and "x" not in results else {"path": results}
    paths = {
        label: np.array([form.vector(x, "A point") for x in _iterations(r)["point"]])
        for label, r in labelled.items()
    }
    window = _window(paths) if limits is None else finite_array(limits, "limits", (size, 2))
    if ax is None:
        figure = import_extra("matplotlib.pyplot", "plot").figure(layout="constrained")
        ax = figure.add_subplot(projection="3d" if size == 3 else None)
    draw_set(ax, manifold, window, cost)
    for number, (label, path) in enumerate(paths.items()):
        colour = _COLOURS[number % len(_COLOURS)]
        ax.plot(*path.T, "o-", color=colour, markersize=4, linewidth=1.2, label=label, zorder=5)
        ax.plot(*path[:1].T, "s", color="black", markersize=6, zorder=6)
        ax.plot(*path[-1:].T, "*", color="gold", markeredgecolor="black", markersize=14, zorder=7)
    for index, axis in enumerate("xyz"[:size]):
        ax.set(**{f"{axis}lim": tuple(window[index]), f"{axis}label": f"$x_{index}$"})
    ax.set_aspect("equal")
    ax.locator_params(nbins=4)
    ax.legend(loc="best")
    return ax


def _iterations(result: Any) -> Any:
    log = getattr(result, "log", None)
    if not (log and log["iterations"]):
        raise InputError(
            "result has no log of its iterates. Run the optimizer with log_verbosity=1; "
            "Pymanopt's TrustRegions keeps none even then."
        )
    return log["iterations"]


def _window(paths: Mapping[str, Array]) -> Array:
    points = np.vstack(list(paths.values()))
    middle, reach = (
        (points.max(axis=0) + points.min(axis=0)) / 2,
        np.ptp(points, axis=0).max() or 1.0,
    )
    return np.column_stack([middle - reach, middle + reach])
