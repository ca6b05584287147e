"""Pictures of a run: its convergence, and its path over the feasible set."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.common.extras import import_extra
from implicit_manifolds.common.naming import published
from implicit_manifolds.common.validation import finite_array
from implicit_manifolds.errors import InputError
from implicit_manifolds.interfaces.set_drawing import draw_set
from implicit_manifolds.manifold.implicit import ImplicitManifold, definition_of

# The label and the dashes of each key of a log.
_CURVES = {
    "cost": ("cost above the least", "-"),
    "kkt_error": ("KKT error", "--"),
    "gradient_norm": ("gradient norm", ":"),
    "violation": ("violation", "-."),
}
_COLOURS = ("#c0392b", "#1f3a93", "#d68910", "#6c3483")


@published()
def plot_convergence(result: Any, *, ax: Any = None) -> Any:
    """Plot the errors of one run or of several by iteration, on a logarithmic scale.

    The curves are f - min f, the KKT error, the gradient's norm and the violation, as far as a log
    has them. The least cost is taken over all runs. Several runs get a colour each.

    Args:
        result: The result of a run with `log_verbosity=1`, a list of them, or a dict by label.
        ax: The axes to draw on. The default is a new figure.

    Returns:
        The axes.

    Raises:
        InputError: If a result has no log, or if there is no result.
    """
    logs = {label: _iterations(run) for label, run in _labelled(result, "").items()}
    ax = ax or import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    least_cost = min(min(log["cost"]) for log in logs.values())
    for number, (label, log) in enumerate(logs.items()):
        for key, (name, dashes) in _CURVES.items():
            values = np.array(log.get(key, [])) - (least_cost if key == "cost" else 0.0)
            if not (values > 0).any():
                continue
            style = {"label": name}
            if label:
                style = {"label": f"{label}: {name}", "color": f"C{number}", "linestyle": dashes}
            ax.semilogy(log["iteration"], np.where(values > 0, values, np.nan), marker=".", **style)
    ax.set(xlabel="iteration", ylabel="error")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.grid(alpha=0.3)
    if "" not in logs:
        ax.legend(handles=_legend_of_runs(list(logs)), fontsize="small", handlelength=3)
    elif ax.lines:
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
    """Draw a set of two or three variables with the iterates' path.

    Args:
        manifold: The set.
        results: The result of a run with `log_verbosity=1`, a list of them, or a dict by label.
        cost: In two dimensions, shade the set by this cost. It is called only on the set.
        limits: A (low, high) pair for each axis. The default is a margin around the paths.
        ax: The axes to draw on; in three dimensions, with `projection="3d"`.

    Returns:
        The axes.

    Raises:
        InputError: If a result has no log, or if the set has neither two variables nor three.
    """
    form = definition_of(manifold).form
    size = form.size
    if size not in (2, 3):
        raise InputError(f"manifold has {size} variables, and plot_path draws only 2 or 3.")
    paths = {
        label: np.array([form.vector(x, "A point") for x in _iterations(r)["point"]])
        for label, r in _labelled(results, "path").items()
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


def _legend_of_runs(labels: list[str]) -> list[Any]:
    """Return a key for each run's colour, and one for each curve's dashes."""
    line = import_extra("matplotlib.lines", "plot").Line2D
    runs = [line([], [], color=f"C{number}", label=label) for number, label in enumerate(labels)]
    curves = [
        line([], [], color="grey", ls=dashes, label=name) for name, dashes in _CURVES.values()
    ]
    return runs + curves


def _labelled(results: Any, single_label: str) -> dict[str, Any]:
    """Return one result, a list of them or a dict as a dict by label."""
    if isinstance(results, list | tuple):
        results = {f"run {number}": result for number, result in enumerate(results, 1)}
    elif not isinstance(results, Mapping) or isinstance(results, OptimizeResult):
        return {single_label: results}
    if not results:
        raise InputError("There is no result to plot. Pass at least one.")
    return {str(label): result for label, result in results.items()}


def _iterations(result: Any) -> Any:
    log = getattr(result, "log", None)
    if not (log and log["iterations"]):
        raise InputError(
            "result has no log of its iterates. Run the optimizer with log_verbosity=1; "
            "Pymanopt's TrustRegions keeps none even then."
        )
    return log["iterations"]


def _window(paths: Mapping[str, Array]) -> Array:
    """Return a cube about the paths that is twice as wide as they are."""
    points = np.vstack(list(paths.values()))
    middle = (points.max(axis=0) + points.min(axis=0)) / 2
    half_width = np.ptp(points, axis=0).max() or 1.0
    return np.column_stack([middle - half_width, middle + half_width])
