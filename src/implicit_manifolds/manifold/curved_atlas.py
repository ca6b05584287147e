"""The geometry of a set on a curved base, whose metric and tangent vectors it takes over."""

from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.geometry.frame import Frame
from implicit_manifolds.manifold.atlas import Atlas
from implicit_manifolds.problem.base import TangentSpace


class CurvedAtlas(Atlas):
    level_set = None

    def inner(self, x: Array, vector_a: Any, vector_b: Any) -> float:
        expand = self.layout.expand
        return TangentSpace(self.problem.base, x).inner(expand(vector_a), expand(vector_b))

    def projection(self, x: Array, vector: Any) -> Any:
        """Project an ambient vector, as the base takes it, or a flat tangent vector."""
        frame, base, form = self.frame(x), self.problem.base, self.problem.constraints.form
        if self.layout.size > x.size and getattr(vector, "shape", None) == (self.layout.size,):
            return self.to_tangent_space(x, vector)
        if (factor := base.factors[0]).form.size == x.size:
            own = factor.manifold.projection(factor.form.viewed(x), vector)
            numbers = factor.form.pack_tangent(own)
        else:
            numbers = frame.iterate.tangent_space.nearest_tangent(form.vector(vector, "vector"))
        return self._on_rows(
            frame, frame.curves.speed * np.pad(numbers, (0, self.problem.constraints.rows))
        )

    def to_tangent_space(self, x: Array, vector: Any) -> Any:
        frame = self.frame(x)
        return self._on_rows(frame, frame.iterate.tangent_space.project(self.layout.expand(vector)))

    def transport(self, origin: Array, x: Array, vector: Any) -> Any:
        frame = self.frame(x)
        moved = frame.iterate.tangent_space.transported(origin, self.layout.expand(vector))
        return self._on_rows(frame, moved)

    def noise(self, x: Array, rng: np.random.Generator) -> Any:
        """Return a random vector that is tangent to the base."""
        numbers = rng.normal(size=x.size + self.problem.constraints.rows)
        return self.layout.compress(TangentSpace(self.problem.base, x).random_vector(rng, numbers))

    def _on_rows(self, frame: Frame, vector: Array) -> Any:
        return self.layout.compress(frame.factorization.split(vector)[0])
