"""A user's metric at many points of a surface at once, as dense matrices."""

import contextlib

import numpy as np

from implicit_manifolds.common.arrays import TINY, Array, dense, matvec
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.geodesics.surface import Surface, projectors
from implicit_manifolds.geometry.tangent_space import TangentSpace


class MetricAt:
    """G at the points of a tangent space, and its change B(v) = ∂(G v)/∂x for a vector at each.

    Results are NaN at a point where G is not positive on the tangent vectors.
    """

    def __init__(self, surface: Surface, space: TangentSpace, vectors: Array) -> None:
        self._surface, self._space, n = surface, space, vectors.shape[-1]
        jacobians = _jacobians(surface, np.concatenate([space.iterate.x, vectors], axis=-1))
        self.change, self._matrix = jacobians[..., :n], jacobians[..., n:]

    def lowered(self, vectors: Array) -> Array:
        """Return G v."""
        return matvec(self._matrix, vectors)

    @cached_property
    def definite(self) -> Array:
        """G, with its part across the set made positive. It is G itself on the tangent vectors.

        Otherwise a path could lower its energy by leaving the set, as in Lorentz's metric.
        """
        half = self._spectrum[0] @ self._matrix
        along = half.mT @ half
        values, vectors = np.linalg.eigh(np.nan_to_num(self._matrix - along, posinf=0, neginf=0))
        return np.asarray(along + vectors * np.abs(values)[..., None, :] @ vectors.mT)

    def raised(self, forces: Array) -> Array:
        """Return the tangent vectors u with P G u = P f."""
        return self.whitened(self.whitened(forces))

    def whitened(self, vectors: Array) -> Array:
        """Return (P G P)^(-1/2) v."""
        return matvec(self._spectrum[0], vectors)

    @property
    def log_volume(self) -> Array:
        """The logarithm of G's volume on the tangent space, over the Euclidean one."""
        return self._spectrum[1]

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        projector, free = projectors(self._surface, self._space), self._surface.free
        on_tangents = projector @ self._matrix @ projector
        # The normals get an eigenvalue of the same size, so that only a tangent's can be small.
        size = np.abs(on_tangents).max(axis=(-2, -1), keepdims=True) + TINY
        whole = on_tangents / size + np.eye(free.size) - projector
        values, vectors = np.linalg.eigh(np.where(np.isfinite(whole), whole, 0.0))
        values = np.where(values[..., :1] > 0, values, np.nan)
        root = vectors / np.sqrt(values[..., None, :] * size) @ vectors.mT
        dimension = free.sum() - self._surface.rank
        log_determinant = np.log(values).sum(axis=-1) + dimension * np.log(size[..., 0, 0])
        return root @ projector, log_determinant / 2


def _jacobians(surface: Surface, pairs: Array) -> Array:
    """Return those of G(x) v in (x, v), or NaN where it is not defined."""
    assert surface.metric is not None
    function, flat = surface.metric.function, pairs.reshape(-1, pairs.shape[-1])
    shape, bounds = (function.size, function.variables), function.calls.setting.bounds
    if (graph := function.slopes.whole_graph) is not None:
        found = graph.linearized(flat).jacobians
    else:
        found = np.full((len(flat), *shape), np.nan)
        for index in np.flatnonzero((bounds.excess(flat) == 0).all(axis=1)):
            with contextlib.suppress(ArithmeticError, ValueError):
                found[index] = dense(function.jacobian(flat[index]))
    return found.reshape(*pairs.shape[:-1], *shape)
