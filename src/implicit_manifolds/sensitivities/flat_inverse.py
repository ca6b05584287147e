"""The inverse of the reduced Hessian where the base is flat, from Hessians or from values."""

import itertools
import math
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import (
    TINY,
    Array,
    dense,
    max_norm,
    unit_rows,
)
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.differences import second_difference
from implicit_manifolds.common.validation import require_dense_fits
from implicit_manifolds.derivatives.differenced import DIFFERENCES
from implicit_manifolds.errors import SensitivityError
from implicit_manifolds.geometry.active import ActiveConstraints, has_vanishing_curvature
from implicit_manifolds.geometry.restoration import Restorer
from implicit_manifolds.linalg.hessian import Hessian, HessianRecovery
from implicit_manifolds.linalg.inverse import (
    IterativeInverse,
    KktInverse,
    definite_root,
    solve_definite,
)
from implicit_manifolds.linalg.small import null_space
from implicit_manifolds.solver.steps.model import StepModel

# Past this many variables, sparse matrices stay sparse.
_MAX_DENSE_VARIABLES = 200
# Up to this many directions, second differences of values stand in for a missing Hessian.
_MAX_DIFFERENCED_DIRECTIONS = 40
# A second difference should be this many times its rounding.
_ABOVE_ROUNDING = 1e6
# It should also be this many times any other noise.
_ABOVE_NOISE = 1e3


class _AlongHeld:
    """A Hessian on the moves that keep what is held, in units of the variables' scales."""

    preconditioner = None

    def __init__(self, hessian: Hessian, constraints: ActiveConstraints) -> None:
        self._hessian, self._constraints = hessian, constraints
        self._scale = constraints.scale[: constraints.variables]

    def project(self, vector: Array) -> Array:
        return self._constraints.tangent(vector)

    def inner(self, vector_a: Array, vector_b: Array) -> float:
        return float(vector_a.dot(vector_b))

    def unprojected_hessian(self, vector: Array) -> Array:
        return self._scale * self._hessian(self._scale * vector)

    def solve(self, force: Array) -> Array:
        """Return Z (Zᵀ W Z)⁻¹ Zᵀ force, by conjugate gradients."""
        solution, flat = solve_definite(self, self.project(self._scale * force), force.size)
        if flat is not None:
            raise self._constraints.singular(self._scale * flat)
        return self._scale * solution


class FlatInversion:
    """Forms Z (Zᵀ W Z)⁻¹ Zᵀ, where W is the Lagrangian's Hessian and Z spans the free moves."""

    def __init__(self, model: StepModel, constraints: ActiveConstraints) -> None:
        self.iterate, self.optimality = model.iterate, model.optimality
        self.cost, self.constraints = model.context.cost, constraints

    def invert(self) -> Any:
        """Return the inverse as an array or an operator. Raises SensitivityError if singular."""
        iterate, n, held = self.iterate, self.iterate.x.size, self.constraints.held
        is_by_differences = self.cost.is_by_differences or iterate.constraints.is_by_differences
        curved_cost = (
            [] if self.cost.function.slopes.is_affine_at(iterate.x) else [self.cost.function]
        )
        is_exact = all(
            f.hessian_source != DIFFERENCES
            for f in (*curved_cost, *iterate.constraints.curved_functions(iterate.x))
        )
        if not is_exact and (is_by_differences or n - held.sum() <= _MAX_DIFFERENCED_DIRECTIONS):
            return self._by_values()
        hessian = self._hessian(iterate.x)
        if iterate.jacobian.is_matrix_free:
            inverse: Any = IterativeInverse(_AlongHeld(hessian, self.constraints).solve, n)
        else:
            inverse = self._by_hessian(
                HessianRecovery(n, math.inf)(hessian) if n > _MAX_DENSE_VARIABLES else hessian
            )
        if is_exact:
            step = -(inverse @ self.iterate.residual[:n])
            ahead = self._hessian(iterate.constraints.bounds.clip(iterate.x + step / 2))
            for move in (step, inverse @ self.constraints.flattest_force(inverse)):
                if has_vanishing_curvature(move @ hessian(move), move @ ahead(move)):
                    raise self.constraints.singular(move)
        return inverse

    def _by_hessian(self, hessian: Hessian) -> Any:
        """Return the inverse by sparse KKT factors if W is large and sparse, or else densely."""
        held, scale, n = self.constraints.held, self.constraints.scale, self.iterate.x.size
        if n > _MAX_DENSE_VARIABLES and hessian.is_sparse:
            floor = self.optimality.gradient_size / np.where(held[:n], 1.0, scale[:n]) ** 2
            inverse = KktInverse(hessian, self.iterate.jacobian.matrix, held, floor)
            if (flat := inverse.flat_direction()) is not None:
                raise self.constraints.singular(flat)
            return inverse
        basis = self._tangents()
        root = self._root(basis, basis.T @ hessian.times_columns(basis))
        return root @ root.T

    def _hessian(self, x: Array) -> Hessian:
        """Return W = ∇²f(x) + Σ λᵢ ∇²cᵢ(x), with the answer's multipliers."""
        return self.cost.hessian(x) + self.iterate.constraints.hessian(
            x, self.constraints.multipliers
        )

    def _tangents(self) -> Array:
        """Return Z, a basis of the moves that keep the held constraints."""
        iterate, n, held = self.iterate, self.iterate.x.size, self.constraints.held
        require_dense_fits(n, n, iterate.constraints.setting.dense_limit, "hess_inv")
        is_free, scale = ~held[:n], self.constraints.scale[:n]
        basis = np.diag(scale)[:, is_free]
        rows = unit_rows(dense(iterate.jacobian.matrix[held[n:]])[:, is_free] * scale[is_free])
        return basis @ null_space(rows, iterate.rank_tolerance) if rows.size else basis

    def _root(self, basis: Array, reduced: Array) -> Array:
        """Return R with R Rᵀ = Z (Zᵀ W Z)⁻¹ Zᵀ, given the basis Z and `reduced` = Zᵀ W Z."""
        root, flat = definite_root(reduced)
        if flat is not None:
            raise self.constraints.singular(basis @ flat)
        return np.asarray(basis @ root)

    def _by_values(self) -> Array:
        """Return the inverse from second differences of the Lagrangian's values.

        A second pass is along the first one's eigenvectors, so that no curvature hides another. No
        difference can cross a limit that is reached, unless the held ones imply it.
        """
        basis, constraints = self._tangents(), self.constraints
        changes = np.abs(np.vstack([basis, dense(self.iterate.jacobian.matrix) @ basis])).sum(
            axis=1
        )
        crossing = changes * (constraints.active & ~constraints.held) / constraints.scale
        if max_norm(crossing) > 1e-6:
            raise constraints.weakly_active(int(np.argmax(crossing)))
        for is_last in (False, True):
            steps = [self._fitted_step(column, is_last=is_last) for column in basis.T]
            basis = np.reshape(steps, basis.T.shape).T
            reduced = np.diag([self._second_difference(step) for step in steps])
            for i, j in itertools.combinations(range(len(steps)), 2):
                along_sum = self._second_difference((steps[i] + steps[j]) / 2)
                along_difference = self._second_difference((steps[i] - steps[j]) / 2)
                reduced[i, j] = reduced[j, i] = along_sum - along_difference
            if not np.isfinite(reduced).all():
                raise SensitivityError("A function is NaN or inf right beside the answer.")
            basis = self._root(basis, reduced) if is_last else basis @ np.linalg.eigh(reduced)[1]
        return np.asarray(basis @ basis.T)

    def _fitted_step(self, direction: Array, *, is_last: bool) -> Array:
        """Return the multiple of `direction` whose second difference stands clear of the noise.

        On the last pass, raise SensitivityError unless the Lagrangian is a rising parabola there.
        """
        iterate, box, optimality = self.iterate, self.iterate.constraints.box, self.optimality
        measured = max(optimality.measured.level, self.cost.noise)
        noise = optimality.noise + 1e-16 * optimality.gradient_size
        wanted = max(
            _ABOVE_ROUNDING * (noise - 2 * optimality.measured.level), _ABOVE_NOISE * measured
        )
        change = (
            np.abs(np.concatenate([direction, iterate.jacobian.matrix @ direction]))
            * ~self.constraints.held
        )
        room = np.minimum(
            box.slack(iterate.w) / 4, np.append(iterate.sizes / 20, np.inf + iterate.values)
        )
        longest = float(np.min(np.where(self.constraints.active, np.inf, room) / (change + TINY)))
        longest = min(longest, 0.05 / max_norm(direction / iterate.sizes))
        # A cost of zero shows no rounding, but the point still has its own.
        unit = np.abs(direction) / iterate.sizes
        shortest = 1e-9 * float(unit @ np.abs(iterate.x / iterate.sizes)) / float(unit @ unit)
        length = longest / 100
        for _ in range(8):
            bend = abs(self._second_difference(length * direction))
            factor = min(math.sqrt(wanted / (bend + TINY)), 30) if math.isfinite(bend) else 0.1
            next_length = min(max(length * max(factor, 1e-3), shortest), longest)
            if 0.6 * length < next_length < length / 0.6:
                break
            length = next_length
        if is_last:
            near = self._second_difference(length * direction / 2)
            far = self._second_difference(length * direction)
            if not (far > 30 * noise and abs(4 * near - far) < 0.1 * far):
                raise self.constraints.singular(direction)
        return length * direction

    def _second_difference(self, step: Array) -> float:
        """Return L(x + s) + L(x − s) − 2 L(x) ≈ sᵀ W s, from points restored to the set."""
        iterate, multipliers = self.iterate, self.constraints.multipliers
        residual = iterate.gradient + iterate.pull_back(multipliers)[: iterate.x.size]

        def rise(move: Array) -> float:
            if (y := self._restore(iterate.x + move, self._targets)) is None:
                return math.nan
            cost_rise = self.cost.probe(y) - iterate.cost - residual @ (y - iterate.x)
            return float(cost_rise + multipliers @ (iterate.constraints.values(y) - iterate.values))

        return float(second_difference(rise, 0.0, step))

    @cached_property
    def _restore(self) -> Restorer:
        return Restorer(self.iterate)

    @cached_property
    def _targets(self) -> Array:
        return np.where(self.constraints.held[self.iterate.x.size :], self.iterate.values, np.nan)
