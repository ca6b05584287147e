"""Newton's equation for the primal-dual conditions, with the slacks and the duals eliminated.

What is left is [[W + Σx + δ, Jᵀ], [J, -1 / Σs]], where Σ sums dual / gap over an entry's faces.
"""

from dataclasses import dataclass

import numpy as np

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.derivatives.hessian import Hessian
from implicit_manifolds.interior.faces import Faces, InteriorPoint
from implicit_manifolds.linalg.saddle.interface import RIGID, Blocks, DirectSaddle, SaddleSolver


@dataclass(frozen=True)
class Change:
    """Of each part of an InteriorPoint."""

    w: Array
    gaps: Array
    duals: Array
    multipliers: Array


class NewtonSystem:
    """The equation at one point after another. `load`, then `factorize`, and then solve."""

    def __init__(self, faces: Faces, variables: int, solver: SaddleSolver) -> None:
        self.faces, self._n, self._solver = faces, variables, solver
        self._held = RIGID * faces.box.fixed[:variables]
        self._is_inequality = ~faces.box.fixed[variables:]

    def load(
        self, point: InteriorPoint, hessian: Hessian, size: float, softness: Array | float = 0.0
    ) -> None:
        """`size` is that of the cost's terms. A row with `softness` yields to its multiplier."""
        n, self._point = self._n, point
        stiffness = self.faces.total(point.duals / point.gaps)
        self._compliance = self._is_inequality / np.maximum(stiffness[n:], 1 / RIGID)
        scale = np.where(self._held, 1.0, point.here.variable_scale)
        self._metric = 1 / (scale * scale)
        primal = stiffness[:n] + self._held
        if hessian.diagonal is not None:
            primal += hessian.diagonal
        dual, floor = self._compliance + softness, size * self._metric
        self._solver.load(
            Blocks(hessian.matrices, hessian.products, primal, point.here.jacobian, dual, floor)
        )

    def factorize(self, damping: float) -> bool:
        """False if more damping is needed to make the problem convex."""
        return self._solver.factorize(damping * self._metric)

    @property
    def knows_inertia(self) -> bool:
        """Whether `factorize` would have found any negative curvature."""
        return isinstance(self._solver, DirectSaddle)

    @property
    def row_weights(self) -> Array:
        return self._solver.weights[self._n :]

    def step(
        self, residual: Array, targets: Array | float, *, is_rough: bool = False
    ) -> Change | None:
        """Towards ∇f + Jᵀλ = force of the duals, g = s and gap * dual = targets.

        `residual` is ∇f + Jᵀλ. None if more damping is needed.
        """
        point, n = self._point, self._n
        pushes = targets / point.gaps
        rhs = self.faces.force(pushes) - residual
        drift = self._compliance * rhs[n:]
        rhs[n:] = drift - point.miss
        found = self._solver.solve(rhs, is_rough=is_rough)
        if found is None:
            return None
        multipliers = found[n:].copy()
        found[n:] = self._compliance * multipliers + drift
        gaps = self.faces.opening(found)
        return Change(found, gaps, pushes - point.duals * (1 + gaps / point.gaps), multipliers)

    def correction(self, miss: Array) -> Array:
        """The change of w that removes g - s to first order, and costs the barrier least."""
        found = self._solver.estimate(np.concatenate([np.zeros(self._n), -miss]))
        found[self._n :] *= self._compliance
        return found
