"""The part of ImplicitManifold that follows geodesics, measures distances and draws samples."""

import warnings
from collections.abc import Callable
from typing import Any

import autograd.numpy as anp
import numpy as np

from implicit_manifolds.common.arrays import Array, Shape
from implicit_manifolds.common.sampling import generator
from implicit_manifolds.common.threads import limit_blas_threads
from implicit_manifolds.common.validation import at_least, finite_array, require_callable
from implicit_manifolds.errors import ImplicitManifoldError, InputError
from implicit_manifolds.manifold.atlas import Atlas
from implicit_manifolds.manifold.definition import Seed, SetDefinition
from implicit_manifolds.manifold.traced_distance import is_traced, traced_distances, untraced
from implicit_manifolds.riemannian import sampling
from implicit_manifolds.variables.batches import as_rows, broadcast_rows, from_rows


class MetricGeometry(SetDefinition):
    """Points and tangent vectors may have leading axes, which broadcast against each other."""

    def exp(self, point: Any, tangent_vector: Any) -> Any:
        """Return the end of the geodesic that has this velocity and takes unit time."""
        atlas, points = _read(self, "exp", point=point)
        vectors = _vectors(atlas, tangent_vector, "tangent_vector")
        lead, rows = broadcast_rows(**points, tangent_vector=vectors)
        return from_rows(_followed(atlas, *rows)[0], lead, self._shaped)

    def log(self, point_a: Any, point_b: Any) -> Any:
        """Return the geodesic's velocity. If none is found, warn and return the projected chord."""
        atlas, points = _read(self, "log", point_a=point_a, point_b=point_b)
        lead, rows = broadcast_rows(**points)
        return _tangents(atlas, _velocities(atlas, *rows), lead)

    def dist(self, point_a: Any, point_b: Any) -> Any:
        """Return the length of the shortest path in the set that a search finds.

        If it finds none, it warns and returns inf. It can stand in a cost for NumPy or autograd.
        """
        is_in_cost = is_traced(point_a) or is_traced(point_b)
        given = [untraced(point) if is_in_cost else point for point in (point_a, point_b)]
        atlas, points = _read(self, "dist", point_a=given[0], point_b=given[1])
        lead, rows = broadcast_rows(**points)
        if is_in_cost:
            pairs = zip((point_a, point_b), points.values(), strict=True)
            flat = (_traced_rows(self, p, own.shape) if is_traced(p) else own for p, own in pairs)
            return traced_distances(atlas.geometry, *flat)
        with np.errstate(all="ignore"):
            found = atlas.geometry.shortest(*rows)[0] if len(rows[0]) else np.zeros(0)
        if np.isinf(found).any():
            message = "dist found no path in the set between two points, and returns inf."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return found.reshape(lead).copy()[()]

    def parallel_transport(self, point_a: Any, point_b: Any, vector: Any) -> Any:
        """Carry a tangent vector along the geodesic that `log` finds, keeping inner products."""
        atlas, points = _read(self, "parallel_transport", point_a=point_a, point_b=point_b)
        lead, (starts, ends, vectors) = broadcast_rows(
            **points, vector=_vectors(atlas, vector, "vector")
        )
        moved = _followed(atlas, starts, _velocities(atlas, starts, ends), vectors)[1]
        return _tangents(atlas, moved, lead)

    def pair_mean(self, point_a: Any, point_b: Any) -> Any:
        return self.exp(point_a, self.log(point_a, point_b) / 2)

    def mean(self, points: Any, weights: Any = None) -> Any:
        """Return the Fréchet mean: a point with the least weighted sum of squared distances."""
        if self._form.is_list and all(isinstance(each, list | tuple) for each in points):
            points = [np.array(arrays) for arrays in zip(*points, strict=True)]
        atlas, read = _read(self, "mean", points=points)
        if read["points"].ndim != 2 or not len(rows := read["points"]):
            raise InputError("points must be a list of points, or an array with one leading axis.")
        shares = (
            np.ones(len(rows))
            if weights is None
            else finite_array(weights, "weights", (len(rows),))
        )
        if (shares < 0).any() or not shares.any():
            raise InputError("weights must not be negative, and must not all be zero.")
        with np.errstate(all="ignore"):
            return self._shaped(
                atlas.geometry.mean(rows[shares > 0], shares[shares > 0] / shares.sum())
            )

    def sample(
        self, count: int, log_density: Callable[..., Any] | None = None, rng: Seed = None
    ) -> Any:
        """Return `count` nearly independent points, along a first axis.

        They are uniform on the set, or follow `log_density`, which is per unit of its surface and
        need not be normalised. It is called only on the set.
        """
        _require_flat_base(self, "sample")
        if not isinstance(count, int | np.integer):
            raise InputError(f"count must be an int, not {count!r}.")
        at_least(count, "count", 1)
        require_callable(log_density, "log_density")
        source = generator(rng)

        def feasible_point() -> Array:
            return self._flat(SetDefinition.random_point(self, source))

        atlas = self._geometry(feasible_point())
        with limit_blas_threads(1), np.errstate(all="ignore"):
            equalities = atlas.geometry.equalities
            rows = sampling.sample(equalities, int(count), log_density, feasible_point, source)
        return from_rows(rows, (int(count),), self._shaped)


def _require_flat_base(manifold: SetDefinition, method: str) -> None:
    if manifold._is_curved:
        raise NotImplementedError(
            f"{method} needs geodesics, which a built-in base does not give for a set on it. "
            "Write the base by its equations, as an ImplicitManifold."
        )


def _read(manifold: SetDefinition, method: str, **points: Any) -> tuple[Atlas, dict[str, Array]]:
    _require_flat_base(manifold, method)
    example = manifold._form.viewed(np.zeros(manifold._form.size))
    read = {
        name: as_rows(value, example, lambda item, n=name: manifold._flat(item, n), name)  # type: ignore[misc]
        for name, value in points.items()
    }
    first = next(iter(read.values())).reshape(-1, manifold._form.size)
    return manifold._geometry(first[0] if len(first) else None), read


def _traced_rows(manifold: SetDefinition, point: Any, shape: Shape) -> Any:
    form, library = manifold._form, anp if "autograd" in type(_first(point)).__module__ else np
    arrays = list(point) if form.is_list else [point]
    parts = [
        library.reshape(library.array(each) if isinstance(each, list) else each, (*shape[:-1], -1))
        for each in arrays
    ]
    if any(form.packing.is_complex):
        raise InputError("dist cannot be traced on complex variables. Use backend='differences'.")
    return parts[0] if len(parts) == 1 else library.concatenate(parts, axis=-1)


def _first(value: Any) -> Any:
    return (
        next(_first(each) for each in value if is_traced(each))
        if isinstance(value, list | tuple)
        else value
    )


def _vectors(atlas: Atlas, value: Any, name: str) -> Array:
    layout = atlas.layout
    example = layout.compress(np.zeros(layout.full_size))
    return layout.expanded(as_rows(value, example, lambda item: layout.numbers(item, name), name))


def _tangents(atlas: Atlas, vectors: Array, lead: Shape) -> Any:
    return from_rows(atlas.layout.compressed(vectors), lead, atlas.problem.constraints.form.tangent)


def _velocities(atlas: Atlas, starts: Array, ends: Array) -> Array:
    with np.errstate(all="ignore"):
        velocities, is_geodesic = atlas.geometry.log(starts, ends)
    if not is_geodesic.all():
        message = "log found no geodesic between two distant points, and used their chord."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return velocities


def _followed(atlas: Atlas, *arrays: Array) -> tuple[Array, Array]:
    with np.errstate(all="ignore"):
        ends, carried = atlas.geometry.exp(*arrays)
    if np.isnan(ends).any():
        raise ImplicitManifoldError(
            "exp could not follow the geodesic: it meets a singular point or turns too often. "
            "Shorten tangent_vector, or use retraction."
        )
    return ends, carried
