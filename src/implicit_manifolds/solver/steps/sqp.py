"""Steps from a quadratic program on the linearised constraints, restored onto the set.

The program finds the bounds and inequalities that bind in one step, where steps along the curves
take several. That counts where a gradient costs n calls, and on a small problem.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from implicit_manifolds.common.arrays import (
    EPSILON,
    TINY,
    Array,
    Mask,
    max_norm,
    norm,
    unit_rows,
)
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.linalg.hessian import Hessian
from implicit_manifolds.linalg.jacobian import random_probes
from implicit_manifolds.linalg.projected_cg import PlainQuadratic, lowest_curvature
from implicit_manifolds.linalg.quadratic import Solution
from implicit_manifolds.linalg.small import null_space, symmetric_eigen
from implicit_manifolds.problem import tolerances
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.problem.optimality import rounding_of_x
from implicit_manifolds.solver.steps.context import Context
from implicit_manifolds.solver.steps.model import FinalModel, LowCurvature, Step, StepModel
from implicit_manifolds.solver.steps.quasi_newton import DenseUpdate, Secant
from implicit_manifolds.solver.subproblems.dense_program import DenseProgram

# Differences give the Hessian to about this share of the secant's.
_CURVATURE_NOISE = 1e-3
# A gap of this share of a variable still has six digits.
_RESOLVED = 1e-10
# Newton's method gains a digit in fewer steps than this, unless a trust region would do better.
_NEWTON_PATIENCE = 10
# Newton's method squares the error, so from below this its step may well be the last.
_NEARLY_SOLVED = 1e-3


class SqpSteps:
    """Builds each model of one run, from the solution of the last quadratic program."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self.solution: Solution | None = None
        #: The last program's matrix, if that came from exact Hessians.
        self.matrix: Array | None = None

    def by_secant(
        self, iterate: Iterate, last: Iterate | None, secant: Secant, update: DenseUpdate
    ) -> "SqpModel | None":
        """Return the model with a quasi-Newton matrix, or None if its program cannot be solved."""
        multipliers = np.zeros(iterate.constraints.rows) if last is None else last.multipliers
        secant.learn(iterate.with_multipliers(multipliers), self._context.cost.stale)
        program = self._program(iterate, last)
        self.solution = program.solve(update.matrix, iterate.gradient, self.solution)
        if self.solution is None:  # rounding may have left the matrix singular
            diagonal = np.diag(np.abs(update.matrix.diagonal()))
            if (solution := program.solve(diagonal, iterate.gradient)) is None:
                return None
            update.matrix, self.solution = diagonal, solution
        return SqpModel(iterate, self._context, program, update.matrix, self.solution)

    def by_newton(
        self, iterate: Iterate, last: Iterate | None, hessian_at: Callable[[Iterate], Hessian]
    ) -> "SqpModel | None":
        """Return the model with the exact Hessian, or None if that is not convex along the set."""
        program = self._program(iterate, last, is_exact=True)
        guess = self.solution
        if guess is None:  # steepest descent shows what binds, and gives first multipliers
            size = max_norm(iterate.gradient * iterate.sizes) or 1.0
            if (guess := program.solve(np.diag(size / iterate.sizes**2), iterate.gradient)) is None:
                return None
        self.solution = None
        hessian = hessian_at(iterate.with_multipliers(guess.on_rows)).dense(iterate.x.size)
        holds = (guess.on_bounds != 0) | iterate.constraints.bounds.fixed
        binds = (guess.on_rows != 0) | iterate.constraints.limits.fixed
        if (matrix := program.made_definite(hessian, holds, binds)) is None:
            return None
        self.matrix = matrix
        self.solution = program.solve(matrix, iterate.gradient, guess)
        if self.solution is None:
            return None
        return SqpModel(iterate, self._context, program, matrix, self.solution, hessian)

    def _program(
        self, iterate: Iterate, last: Iterate | None, *, is_exact: bool = False
    ) -> DenseProgram:
        """Set up the program, with a radius of about one scale or four times the last step."""
        radius, margin = tolerances.FIRST_REACH, None
        if last is not None:
            radius = max(
                radius, 4 * max_norm((iterate.x - last.x) / (iterate.variable_scale + TINY))
            )
        if self._context.cost.differences is not None:
            # Nearer to a bound than this, rounding turns a pole there into noise for differences.
            margin = np.minimum(_RESOLVED * np.abs(iterate.x), 1e-2 * self._context.tolerance)
        return DenseProgram(iterate, radius, margin, is_exact=is_exact)


class SqpModel(StepModel):
    """The step d that minimises ∇f·d + d·B d / 2 on the linearised constraints.

    Vectors are changes of x. `matrix` is B, and `exact` the Hessian if B is made from that.
    """

    def __init__(
        self,
        iterate: Iterate,
        context: Context,
        program: DenseProgram,
        matrix: Array,
        solution: Solution,
        exact: Array | None = None,
    ) -> None:
        noise = None if exact is None else rounding_of_x(iterate.x, exact)
        if context.cost.function.source.routine_noise is not None:
            noise = replace(context.cost.measured_noise(), curvature=np.abs(matrix.diagonal()))
        super().__init__(iterate.with_multipliers(solution.on_rows), context, noise)
        self._program, self._matrix, self._solution, self._exact = program, matrix, solution, exact
        self.wants_exact_search = context.cost.differences is not None
        if exact is not None:
            self.is_provisional, self.patience = True, _NEWTON_PATIENCE

    @cached_property
    def gradient(self) -> Array:  # type: ignore[override]
        return reduced_gradient(self.iterate)

    def steps(self) -> Iterator[Step]:
        yield self._step

    def retract(self, step: Array) -> Array | None:
        return self._program.land(step, self._solution.on_rows)

    def successor(self, next_iterate: Iterate) -> StepModel | None:
        """Try this step's multipliers, which may prove the point without another Hessian."""
        if self._exact is None or self.error > _NEARLY_SOLVED:
            return None
        next_iterate = next_iterate.with_multipliers(self._solution.on_rows)
        arrival = _Arrival(next_iterate, self.context, self.optimality.measured)
        return arrival if arrival.optimality.is_met and self.is_strictly_convex else None

    @cached_property
    def is_strictly_convex(self) -> bool:  # type: ignore[override]
        if self._exact is None:
            return False
        shifted = self._exact.copy()
        flat = tolerances.FLAT * self.optimality.gradient_size
        shifted.ravel()[:: len(shifted) + 1] -= flat / np.square(self.iterate.sizes)
        return self._program.made_definite(shifted, *self._held_firmly) is not None

    @property
    def is_spent(self) -> bool:
        gain = -self.inner(self.gradient, self._step.vector) - self._step.curvature / 2
        return gain <= max(EPSILON * abs(self.cost), self.optimality.measured.level)

    @cached_property
    def held(self) -> Mask:
        dual = np.abs(self._solution.on_bounds) * self.iterate.variable_scale
        idle = tolerances.IDLE * self.optimality.gradient_size
        return self._is_on_bound & (dual > max(self.gradient_norm, idle))

    @cached_property
    def axes(self) -> Array:
        if not (tangents := self._tangents).size:
            return tangents
        values, vectors = symmetric_eigen(tangents.T @ self._matrix @ tangents)
        return np.asarray(
            tangents @ (vectors / np.sqrt(np.maximum(values, 1e-12 * values.max(initial=0.0))))
        )

    def low_curvature(self, max_products: int) -> LowCurvature | None:
        """Factorise the exact Hessian, or else search it relative to the secant's.

        The two agree wherever the run has been, so a direction that it has missed stands out.
        """
        iterate, cost = self.iterate, self.context.cost
        flat = tolerances.FLAT * self.optimality.gradient_size
        if self._exact is not None:
            return LowCurvature(self, []) if self.is_strictly_convex else None
        if not (axes := self.axes).size:
            return LowCurvature(self, [])
        cost.skip(self.held)
        of_rows = iterate.constraints.hessian(iterate.x, iterate.multipliers, is_rough=True)
        hessian = cost.hessian(iterate.x, is_rough=True) + of_rows

        def relative_hessian(vector: Array) -> Array:
            self.context.counts.hessian_products += 1
            return np.asarray(np.nan_to_num(hessian(axes @ vector)) @ axes)

        probe = random_probes(len(axes.T))[0]
        lowest = lowest_curvature(
            PlainQuadratic(relative_hessian), probe, probe.size, max_products, self.context.deadline
        )
        if lowest is None:
            return LowCurvature(self, [])
        direction, scale = axes @ lowest[0], iterate.variable_scale
        length = norm(direction / np.where(scale > 0, scale, 1.0))
        curvature = lowest[1] / length**2 if abs(lowest[1]) > _CURVATURE_NOISE else 0.0
        return LowCurvature(self, [Step(direction / length, curvature)] if curvature < flat else [])

    @cached_property
    def _step(self) -> Step:
        step = self._solution.x
        return Step(step, float(step.dot(self._matrix.dot(step))))

    @cached_property
    def _is_on_bound(self) -> Mask:
        iterate = self.iterate
        return np.less_equal(
            iterate.constraints.bounds.slack(iterate.x), 1e-2 * iterate.variable_scale
        )

    @cached_property
    def _held_firmly(self) -> tuple[Mask, Mask]:
        """The variables and the rows that cannot move, or whose limits bear a multiplier."""
        iterate, solution = self.iterate, self._solution
        scale = iterate.variable_scale
        idle = tolerances.IDLE * self.optimality.gradient_size
        holds = (self._is_on_bound & (np.abs(solution.on_bounds) * scale > idle)) | (scale == 0)
        bears_multiplier = np.abs(solution.on_rows) * iterate.row_scale > idle
        return holds, iterate.constraints.limits.fixed | bears_multiplier

    @cached_property
    def _tangents(self) -> Array:
        """A basis of the moves that keep all that is held firmly."""
        iterate = self.iterate
        holds, binds = self._held_firmly
        scale, is_free = iterate.variable_scale, ~holds
        rows = unit_rows(self._program.rows[binds][:, is_free] * scale[is_free])
        basis = null_space(rows, iterate.rank_tolerance)
        tangents = np.zeros((scale.size, basis.shape[1]))
        tangents[is_free] = scale[is_free, None] * basis
        return tangents


class _Arrival(FinalModel):
    """The end of a short Newton step, at which the KKT conditions hold."""

    is_strictly_convex = True

    def low_curvature(self, max_products: int) -> LowCurvature:
        return LowCurvature(self, [])


def reduced_gradient(iterate: Iterate) -> Array:
    """Return ∇f + Jᵀλ, with λ zero on the inequalities.

    It has the cost's slope along any step that keeps the equalities, but with less rounding.
    """
    limits = iterate.constraints.limits
    if not limits.has_inequalities:
        return iterate.residual[: iterate.x.size]
    return iterate.gradient + iterate.jacobian.transpose_times(iterate.multipliers * limits.fixed)
