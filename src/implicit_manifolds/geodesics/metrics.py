"""A user's metric at many points of a surface at once, as dense matrices."""

from typing import NamedTuple

import numpy as np

from implicit_manifolds.common.arrays import TINY, Array, matvec
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.geodesics.rows import by_calls
from implicit_manifolds.geodesics.surface import Surface, projectors
from implicit_manifolds.geometry.tangent_space import TangentSpace


class _OnTangents(NamedTuple):
    """(P G P)^(-1/2), and log √det(P G P) on the tangent space."""

    inverse_root: Array
    log_volume: Array


class MetricAt:
    """G at the points of a tangent space, and `jacobian_in_x`, B(v) = ∂(G v)/∂x, for a v at each.

    Results are NaN at a point where G is not positive on the tangent vectors.
    """

    def __init__(self, surface: Surface, space: TangentSpace, vectors: Array) -> None:
        self._surface, self._space, n = surface, space, vectors.shape[-1]
        jacobians = _jacobians(surface, np.concatenate([space.iterate.x, vectors], axis=-1))
        self.jacobian_in_x, self._matrix = jacobians[..., :n], jacobians[..., n:]

    def lowered(self, vectors: Array) -> Array:
        """Return G v."""
        return matvec(self._matrix, vectors)

    @cached_property
    def definite(self) -> Array:
        """A + |G - A|, where A = G (P G P)⁺ G. It is G on the tangents, and positive across them.

        Otherwise a path could lower its energy by leaving the set, as in Lorentz's metric.
        """
        half = self._on_tangents.inverse_root @ self._matrix
        along = half.mT @ half
        values, vectors = np.linalg.eigh(np.nan_to_num(self._matrix - along, posinf=0, neginf=0))
        return np.asarray(along + vectors * np.abs(values)[..., None, :] @ vectors.mT)

    def raised(self, forces: Array) -> Array:
        """Return the tangent vectors u with P G u = P f."""
        return self.whitened(self.whitened(forces))

    def whitened(self, vectors: Array) -> Array:
        """Return (P G P)^(-1/2) v."""
        return matvec(self._on_tangents.inverse_root, vectors)

    @property
    def log_volume(self) -> Array:
        """The logarithm of G's volume on the tangent space, over the Euclidean one."""
        return self._on_tangents.log_volume

    @cached_property
    def _on_tangents(self) -> _OnTangents:
        projector, free = projectors(self._surface, self._space), self._surface.free
        on_tangents = projector @ self._matrix @ projector
        # The normals get an eigenvalue of the same size, so that only a tangent's can be small.
        size = np.abs(on_tangents).max(axis=(-2, -1), keepdims=True) + TINY
        whole = on_tangents / size + np.eye(free.size) - projector
        values, vectors = np.linalg.eigh(np.where(np.isfinite(whole), whole, 0.0))
        values = np.where(values[..., :1] > 0, values, np.nan)
        root = vectors / np.sqrt(values[..., None, :] * size) @ vectors.mT
        dimension = self._surface.dimension
        log_determinant = np.log(values).sum(axis=-1) + dimension * np.log(size[..., 0, 0])
        return _OnTangents(root @ projector, log_determinant / 2)


def _jacobians(surface: Surface, pairs: Array) -> Array:
    """Return those of G(x) v in (x, v), or NaN where it is not defined."""
    assert surface.metric is not None
    function, flat = surface.metric.function, pairs.reshape(-1, pairs.shape[-1])
    graph = function.slopes.global_graph
    jacobians = by_calls(function, flat, True)[1] if graph is None else graph.linearized(flat)[1]
    return jacobians.reshape(*pairs.shape[:-1], function.size, function.variables)
