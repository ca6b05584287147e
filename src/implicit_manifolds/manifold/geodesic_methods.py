"""Geodesics and distances for users' points and vectors, whose leading axes broadcast."""

import warnings
from typing import Any

import autograd.numpy as anp
import numpy as np

from implicit_manifolds.common.arrays import Array, Shape
from implicit_manifolds.common.validation import finite_array
from implicit_manifolds.errors import InputError, SolveError
from implicit_manifolds.geodesics.geometry import Geometry
from implicit_manifolds.manifold.batches import as_rows, broadcast_rows
from implicit_manifolds.manifold.traced_distance import is_traced, traced_distances
from implicit_manifolds.problem.form import Form, leaves


def distances(geometry: Geometry, form: Form, given: list[Any], flat: list[Array]) -> Any:
    """Return the distances between two batches of points, as `given` and as read into `flat`."""
    for rows, name in zip(flat, ("point_a", "point_b"), strict=True):
        geometry.require_points(rows.reshape(-1, form.size), name)
    lead, (starts, ends) = broadcast_rows(point_a=flat[0], point_b=flat[1])
    lengths = geometry.shortest(starts, ends)[0] if len(starts) else np.zeros(0)
    if np.isinf(lengths).any() and geometry.surface.metric and geometry.surface.has_edges:
        raise SolveError(
            "No geodesic within the set joins two points, so their distance is unknown."
        )
    if np.isinf(lengths).any():
        message = "dist found no path in the set between two points, and returns inf."
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    if any(map(is_traced, given)):  # `geometry` remembers the paths
        pairs = zip(given, flat, strict=True)
        traced = (_traced_rows(form, p, rows.shape) if is_traced(p) else rows for p, rows in pairs)
        return traced_distances(geometry, *traced)
    return lengths.reshape(lead).copy()[()]


def velocities(geometry: Geometry, starts: Array, ends: Array) -> Array:
    """Return the logarithms of flat points. Raises SolveError if one is not found."""
    geometry.require_points(starts, "point_a")
    geometry.require_points(ends, "point_b")
    if np.isnan(vectors := geometry.log(starts, ends)).any():
        raise SolveError(
            "No geodesic was found between two points. They may lie on separate parts of the set, "
            "or so far apart that its metric or curvature changes too much on the way."
        )
    return vectors


def followed(geometry: Geometry, *arrays: Array) -> tuple[Array, Array]:
    """Return the geodesics' ends and the carried vectors. Raises SolveError if one fails."""
    ends, carried = geometry.exp(*arrays)
    if np.isnan(ends).any():
        raise SolveError(
            "The geodesic leaves the set, meets a singular point or turns too often. "
            "Shorten tangent_vector, or use retraction."
        )
    return ends, carried


def weighted_points(form: Form, points: Any, weights: Any) -> tuple[Array, Array]:
    """Return the flat points that have any weight, and their shares of it."""
    if form.is_list and all(isinstance(point, list | tuple) for point in points):
        points = [np.array(arrays) for arrays in zip(*points, strict=True)]
    rows = as_rows(points, form, "points")
    if rows.ndim != 2 or not len(rows):
        raise InputError("points must be a list of points, or an array with one leading axis.")
    shares = (
        np.ones(len(rows)) if weights is None else finite_array(weights, "weights", (len(rows),))
    )
    if (shares < 0).any() or not shares.any():
        raise InputError("weights must not be negative, and must not all be zero.")
    return rows[shares > 0], shares[shares > 0] / shares.sum()


def _traced_rows(form: Form, point: Any, shape: Shape) -> Any:
    """Flatten traced points, by operations that their tracer follows."""
    if any(leaf.imaginary is not None for leaf in form.leaves):
        raise InputError("dist cannot be traced on complex variables. Use backend='differences'.")
    is_autograd = any("autograd" in type(each).__module__ for each in leaves(point))
    library = anp if is_autograd else np
    parts = [
        library.reshape(library.array(each) if isinstance(each, list) else each, (*shape[:-1], -1))
        for each in (point if form.is_list else [point])
    ]
    return parts[0] if len(parts) == 1 else library.concatenate(parts, axis=-1)
