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
_SMALL = 200
# Up to this many directions, second differences of values stand in for a missing Hessian.
_FEW = 40
# A second difference should be this many times its rounding, and that many times any other noise.
_ABOVE_ROUNDING, _ABOVE_NOISE = 1e6, 1e3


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
        found, flat = solve_definite(self, self.project(self._scale * force), force.size)
        if flat is not None:
            raise self._constraints.singular(self._scale * flat)
        return self._scale * found


class FlatInversion:
    def __init__(self, model: StepModel, constraints: ActiveConstraints) -> None:
        self.verdict, self.here, self.cost = model.optimality, model.iterate, model.context.cost
        self.constraints = constraints

    def invert(self) -> Any:
        here, n, held = self.here, self.here.x.size, self.constraints.held
        is_by_differences = self.cost.is_by_differences or here.constraints.is_by_differences
        of_cost = [] if self.cost.function.slopes.is_affine_at(here.x) else [self.cost.function]
        is_exact = all(
            f.hessian_source != DIFFERENCES
            for f in (*of_cost, *here.constraints.curved_functions(here.x))
        )
        if not is_exact and (is_by_differences or n - held.sum() <= _FEW):
            return self._by_values()
        hessian = self._hessian(here.x)
        if here.jacobian.is_matrix_free:
            inverse: Any = IterativeInverse(_AlongHeld(hessian, self.constraints).solve, n)
        else:
            inverse = self._by_hessian(
                HessianRecovery(n, math.inf)(hessian) if n > _SMALL else hessian
            )
        if is_exact:
            step = -(inverse @ self.here.residual[:n])
            ahead = self._hessian(here.constraints.bounds.clip(here.x + step / 2))
            for move in (step, inverse @ self.constraints.flattest_force(inverse)):
                if has_vanishing_curvature(move @ hessian(move), move @ ahead(move)):
                    raise self.constraints.singular(move)
        return inverse

    def _by_hessian(self, hessian: Hessian) -> Any:
        held, scale, n = self.constraints.held, self.constraints.scale, self.here.x.size
        if n > _SMALL and hessian.is_sparse:
            floor = self.verdict.gradient_size / np.where(held[:n], 1.0, scale[:n]) ** 2
            inverse = KktInverse(hessian, self.here.jacobian.matrix, held, floor)
            if (flat := inverse.flat_direction()) is not None:
                raise self.constraints.singular(flat)
            return inverse
        basis = self._tangents()
        root = self._root(basis, basis.T @ hessian.times_columns(basis))
        return root @ root.T

    def _hessian(self, x: Array) -> Hessian:
        return self.cost.hessian(x) + self.here.constraints.hessian(x, self.constraints.multipliers)

    def _tangents(self) -> Array:
        here, n, held = self.here, self.here.x.size, self.constraints.held
        require_dense_fits(n, n, here.constraints.setting.dense_limit, "hess_inv")
        is_free, scale = ~held[:n], self.constraints.scale[:n]
        basis = np.diag(scale)[:, is_free]
        rows = unit_rows(dense(here.jacobian.matrix[held[n:]])[:, is_free] * scale[is_free])
        return basis @ null_space(rows, here.rank_tolerance) if rows.size else basis

    def _root(self, basis: Array, reduced: Array) -> Array:
        """Directions of unit curvature."""
        root, flat = definite_root(reduced)
        if flat is not None:
            raise self.constraints.singular(basis @ flat)
        return np.asarray(basis @ root)

    def _by_values(self) -> Array:
        """The second pass is along the first one's axes, so that no curvature hides another.

        No difference can cross a limit that is reached, unless the held ones imply it.
        """
        basis, constraints = self._tangents(), self.constraints
        changes = np.abs(np.vstack([basis, dense(self.here.jacobian.matrix) @ basis])).sum(axis=1)
        crossing = changes * (constraints.active & ~constraints.held) / constraints.scale
        if max_norm(crossing) > 1e-6:
            raise constraints.weakly_active(int(np.argmax(crossing)))
        for is_last in (False, True):
            steps = [self._fitted_step(column, is_last=is_last) for column in basis.T]
            basis = np.reshape(steps, basis.T.shape).T
            reduced = np.diag([self._bend(step) for step in steps])
            for i, j in itertools.combinations(range(len(steps)), 2):
                both = self._bend((steps[i] + steps[j]) / 2) - self._bend((steps[i] - steps[j]) / 2)
                reduced[i, j] = reduced[j, i] = both
            if not np.isfinite(reduced).all():
                raise SensitivityError("A function is NaN or inf right beside the answer.")
            basis = self._root(basis, reduced) if is_last else basis @ np.linalg.eigh(reduced)[1]
        return np.asarray(basis @ basis.T)

    def _fitted_step(self, direction: Array, *, is_last: bool) -> Array:
        here, box, model = self.here, self.here.constraints.box, self.verdict
        measured = max(model.measured.level, self.cost.noise)
        noise = model.noise + 1e-16 * model.gradient_size
        wanted = max(_ABOVE_ROUNDING * (noise - 2 * model.measured.level), _ABOVE_NOISE * measured)
        change = (
            np.abs(np.concatenate([direction, here.jacobian.matrix @ direction]))
            * ~self.constraints.held
        )
        room = np.minimum(box.slack(here.w) / 4, np.append(here.sizes / 20, np.inf + here.values))
        longest = float(np.min(np.where(self.constraints.active, np.inf, room) / (change + TINY)))
        longest = min(longest, 0.05 / max_norm(direction / here.sizes))
        # A cost of zero shows no rounding, but the point still has its own.
        unit = np.abs(direction) / here.sizes
        shortest = 1e-9 * float(unit @ np.abs(here.x / here.sizes)) / float(unit @ unit)
        length = longest / 100
        for _ in range(8):
            bend = abs(self._bend(length * direction))
            factor = min(math.sqrt(wanted / (bend + TINY)), 30) if math.isfinite(bend) else 0.1
            following = min(max(length * max(factor, 1e-3), shortest), longest)
            if 0.6 * length < following < length / 0.6:
                break
            length = following
        if is_last:
            near, far = self._bend(length * direction / 2), self._bend(length * direction)
            if not (far > 30 * noise and abs(4 * near - far) < 0.1 * far):
                raise self.constraints.singular(direction)
        return length * direction

    def _bend(self, step: Array) -> float:
        """Return a second difference of the Lagrangian, from points on the set."""
        here, multipliers = self.here, self.constraints.multipliers
        residual = here.gradient + here.pull_back(multipliers)[: here.x.size]

        def rise(move: Array) -> float:
            if (y := self._restore(here.x + move, self._targets)) is None:
                return math.nan
            of_cost = self.cost.probe(y) - here.cost - residual @ (y - here.x)
            return float(of_cost + multipliers @ (here.constraints.values(y) - here.values))

        return float(second_difference(rise, 0.0, step))

    @cached_property
    def _restore(self) -> Restorer:
        return Restorer(self.here)

    @cached_property
    def _targets(self) -> Array:
        return np.where(self.constraints.held[self.here.x.size :], self.here.values, np.nan)
