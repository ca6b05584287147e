"""Steps from a quadratic program on the linearised constraints, restored onto the set.

Where a gradient costs n calls, iterations are what counts. The program finds the bounds and
inequalities that bind in one step, where steps along the curves take several.
"""

from collections.abc import Callable

import numpy as np

from implicit_manifolds.common.arrays import (
    EPSILON,
    Array,
    Mask,
    dense,
    max_norm,
    norm,
    times,
    unit_rows,
)
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.derivatives.hessian import Hessian
from implicit_manifolds.geometry.curves import KEPT_AHEAD, KEPT_BY_SLACKS, BoundSlacks
from implicit_manifolds.geometry.frame import PrimalDual
from implicit_manifolds.geometry.linearization import Linearization
from implicit_manifolds.geometry.restoration import Restorer
from implicit_manifolds.linalg.quadratic import Solution, solve_quadratic
from implicit_manifolds.linalg.small import null_space, symmetric_eigen
from implicit_manifolds.optimizer.implicit.model import IDLE, ConstrainedModel
from implicit_manifolds.optimizer.model import Context, Step

# Differences give the Hessian to about this share of the secant's.
_CURVATURE_NOISE = 1e-3


def solve_subproblem(
    here: Linearization,
    gradient: Array,
    limits: tuple[Box, Box],
    matrix: Array,
    guess: Solution | None,
) -> Solution | None:
    rows, rank_tolerance = dense(here.jacobian), here.feasible_set.rank_tolerance
    return solve_quadratic(matrix, gradient, limits[0], rows, limits[1], rank_tolerance, guess)


def step_limits(here: Linearization, radius: float, margin: Array | float = 0.0) -> tuple[Box, Box]:
    """Of x and of the rows. No variable moves `radius` times its scale, or right onto a bound."""
    limits, reach, moves = here.system.limits, radius * here.variable_scale, _moves(here, margin)
    box = Box(np.maximum(moves.lower, -reach), np.minimum(moves.upper, reach))
    inside, share = limits.clip(here.values), 1 - KEPT_BY_SLACKS
    return box, Box(share * (limits.lower - inside), share * (limits.upper - inside))


def _moves(here: Linearization, margin: Array | float) -> Box:
    """Those of x that keep a share of each gap to a bound, and as much of `margin` as it has."""
    gaps = here.x - here.system.bounds.lower, here.system.bounds.upper - here.x
    down, up = (np.minimum((1 - KEPT_AHEAD) * gap, np.maximum(gap - margin, 0.0)) for gap in gaps)
    return Box(-down, up)


class SqpModel(ConstrainedModel):
    """Vectors are changes of x. `true_hessian` is the Lagrangian's, for the test of curvature."""

    #: As for `step_limits`.
    margin: Array | float = 0.0

    def __init__(
        self,
        primal_dual: PrimalDual,
        cost: float,
        context: Context,
        program: tuple[Array, Solution],
        true_hessian: Callable[[PrimalDual], Hessian],
    ) -> None:
        here = primal_dual.linearization
        super().__init__(
            primal_dual, BoundSlacks(here.system.box, here.w, here.scale), cost, context
        )
        (self._matrix, self._solution), self._true_hessian = program, true_hessian
        # The same slope along a step as the cost's own gradient has, with less rounding.
        duals = times(primal_dual.multipliers * here.system.limits.fixed, here.jacobian)
        self.gradient = primal_dual.euclidean_gradient + duals

    def project(self, vector: Array) -> Array:
        return self._tangents @ np.linalg.lstsq(self._tangents, vector)[0]

    def unprojected_hessian(self, vector: Array) -> Array:
        return self._matrix @ vector

    def random_vector(self, rng: np.random.Generator) -> Array:
        return self._tangents @ rng.normal(size=self._tangents.shape[1])

    def retract(self, step: Array) -> Array | None:
        here = self.primal_dual.linearization
        bounds, limits = here.system.bounds, here.system.limits
        targets = limits.clip(here.values) + times(here.jacobian, step)
        targets[self.primal_dual.multipliers == 0] = np.nan
        return self._restore(bounds.clip(self.point + self._room.clip(step)), targets)

    @cached_property
    def own_step(self) -> Step:
        step = self._solution.x
        return Step(step, float(step @ self._matrix @ step))

    @cached_property
    def held(self) -> Mask:
        """The variables that lie on a bound, and that the next step is unlikely to release."""
        here = self.primal_dual.linearization
        dual = np.abs(self._solution.on_bounds) * here.variable_scale
        return self._is_on_bound & (dual > max(self.gradient_norm, IDLE * self.gradient_size))

    @property
    def is_spent(self) -> bool:
        gain = -self.inner(self.gradient, self.own_step.vector) - self.own_step.curvature / 2
        return gain <= max(EPSILON * abs(self.cost), self.measured_noise)

    def tests_curvature(self, max_products: int) -> bool:
        return True

    def negative_curvature(self, max_products: int) -> Step | None:
        """Lanczos on the true Hessian relative to the secant's.

        The two agree wherever the run has been, so a direction that it has missed stands out.
        """
        axes, scale = self.axes, self.primal_dual.linearization.variable_scale
        if not axes.size:
            return None
        hessian, rng = self._true_hessian(self.primal_dual), np.random.default_rng(0)
        basis = products = np.empty((0, axes.shape[1]))
        vector: Array = rng.normal(size=int(axes.shape[1]))
        for _ in range(min(max_products, axes.shape[1])):
            vector = vector + 1e-6 * (norm(vector) or 1.0) * rng.normal(size=axes.shape[1])
            for _ in range(2):
                vector = vector - basis @ vector @ basis
            basis = np.vstack([basis, vector / norm(vector)])
            self.context.counts.hessian_products += 1
            vector = np.nan_to_num(hessian(axes @ basis[-1])) @ axes
            products = np.vstack([products, vector])
            found, mixes = symmetric_eigen((basis @ products.T + products @ basis.T) / 2)
            if found[0] < -_CURVATURE_NOISE * min(1.0, max_norm(found)) - 1e-6:
                direction = axes @ (mixes[:, 0] @ basis)
                length = norm(direction / np.where(scale > 0, scale, 1.0))
                return Step(direction / length, float(found[0]) / length**2)
        return None

    @cached_property
    def axes(self) -> Array:
        """Conjugate tangent directions, along each of which the model has unit curvature."""
        tangents = self._tangents
        values, vectors = symmetric_eigen(tangents.T @ self._matrix @ tangents)
        return np.asarray(
            tangents @ (vectors / np.sqrt(np.maximum(values, 1e-12 * values.max(initial=0.0))))
        )

    @cached_property
    def _is_on_bound(self) -> Mask:
        here = self.primal_dual.linearization
        return np.less_equal(here.system.bounds.slack(here.x), 1e-2 * here.variable_scale)

    @cached_property
    def _room(self) -> Box:
        return _moves(self.primal_dual.linearization, self.margin)

    @cached_property
    def _restore(self) -> Restorer:
        return Restorer(self.primal_dual.linearization)

    @cached_property
    def _tangents(self) -> Array:
        """A basis of the moves that keep the equalities, and the limits that bear a multiplier."""
        here, solution = self.primal_dual.linearization, self._solution
        scale, idle = here.variable_scale, IDLE * self.gradient_size
        is_free = (~self._is_on_bound | (np.abs(solution.on_bounds) * scale <= idle)) & (scale > 0)
        binds = here.system.limits.fixed | (np.abs(solution.on_rows) * here.row_scale > idle)
        rows = unit_rows(dense(here.jacobian[binds])[:, is_free] * scale[is_free])
        basis = null_space(rows, here.feasible_set.rank_tolerance)
        tangents = np.zeros((scale.size, basis.shape[1]))
        tangents[is_free] = scale[is_free, None] * basis
        return tangents
