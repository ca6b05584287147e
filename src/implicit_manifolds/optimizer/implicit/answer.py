"""A run's last point: which constraints bind, and the inverse of the reduced Hessian there."""

import itertools
import math
from typing import Any

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator

from implicit_manifolds.common.arrays import (
    TINY,
    Array,
    Mask,
    dense,
    inverse_lengths,
    max_norm,
)
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.validation import require_dense_fits
from implicit_manifolds.derivatives.function import DIFFERENCES
from implicit_manifolds.derivatives.hessian import Hessian, HessianRecovery
from implicit_manifolds.errors import NoHessianError, SensitivityError
from implicit_manifolds.geometry.restoration import Restorer
from implicit_manifolds.linalg.inverse import KktInverse, definite_root
from implicit_manifolds.optimizer.implicit.cost import Cost
from implicit_manifolds.optimizer.implicit.model import IDLE, ConstrainedModel

# A limit is reached within the first share of its scale, or the second if it bears a multiplier.
_REACHED, _NEAR = 2e-6, 1e-3
# Past this many variables, sparse matrices stay sparse; and up to this many, the inverse is dense.
_SMALL, _LARGEST_DENSE = 200, 2000
# Up to this many directions, second differences of values stand in for a missing Hessian.
_FEW = 40
# A second difference should be this many times its rounding, and that many times any other noise.
_ABOVE_ROUNDING, _ABOVE_NOISE = 1e6, 1e3


class Covariance(np.ndarray[Any, Any]):
    """An array that also has the method of L-BFGS-B's `hess_inv`."""

    def todense(self) -> Array:
        return np.array(self)


class Answer:
    """Masks run over the variables and then the rows. The `held` ones bear a multiplier."""

    def __init__(self, model: ConstrainedModel, cost: Cost) -> None:
        self.model, self.cost, self.here = model, cost, model.primal_dual.linearization
        here, residual, box = self.here, model.primal_dual.residual, self.here.system.box
        self.scale = np.concatenate([here.variable_scale, here.row_scale]) + TINY
        slack, dual = box.slack(here.w) / self.scale, np.abs(residual) * self.scale
        bears = dual > model.gradient_size * np.maximum(slack, IDLE)
        self.held: Mask = box.fixed | ((slack <= _NEAR) & bears)
        self.active: Mask = self.held | (slack <= _REACHED)
        self.is_at_lower: Mask = here.w - box.lower <= box.upper - here.w

    def name(self, entry: int) -> str:
        system, n = self.here.system, self.here.x.size
        return (
            f"the bound on {system.variable_name(entry)}"
            if entry < n
            else system.row_name(entry - n)
        )

    def hess_inv(self) -> Any:
        inverse, n = self.inverse, self.here.x.size
        if isinstance(inverse, LinearOperator) and n > _LARGEST_DENSE:
            return inverse
        return np.asarray(inverse).view(Covariance)

    @cached_property
    def inverse(self) -> Any:
        """Z (Zᵀ W Z)⁻¹ Zᵀ, where Z spans the moves that keep all that is held."""
        here, n = self.here, self.here.x.size
        self._require_same_smooth_problem()
        functions = (self.cost.function, *here.system.functions)
        is_exact = all(f.hessian_source != DIFFERENCES or f.seems_linear(here.x) for f in functions)
        is_rough = any(f.jacobian_source == DIFFERENCES for f in functions)
        if not is_exact and (is_rough or n - self.held.sum() <= _FEW):
            return self._by_values()
        hessian = self._hessian(here.x)
        if n > _SMALL:
            hessian = HessianRecovery(n, math.inf)(hessian)
        if n > _SMALL and hessian.is_sparse:
            floor = self.model.gradient_size / np.where(self.held[:n], 1.0, self.scale[:n]) ** 2
            inverse: Any = KktInverse(hessian, here.jacobian, self.held, floor)
            if (flat := inverse.flat_direction()) is not None:
                raise self.singular(flat)
        else:
            basis = self._tangents()
            root = self._root(basis, basis.T @ hessian.times_columns(basis))
            inverse = root @ root.T
        # Where the curvature vanishes at the true answer, it changes over Newton's last step.
        step = -(inverse @ self.model.primal_dual.residual[:n])
        ahead = self._hessian(here.system.bounds.clip(here.x + step))
        if is_exact and abs(step @ (ahead(step) - hessian(step))) > 0.1 * step @ hessian(step):
            raise self.singular(step)
        return inverse

    def weakly_active(self, entry: int) -> SensitivityError:
        return SensitivityError(
            f"No derivative exists: {self.name(entry)} is weakly active. It is reached, but its "
            "multiplier is zero, so it binds on one side alone. Remove it, or change the data."
        )

    def singular(self, direction: Array) -> SensitivityError:
        sizes = np.abs(direction) / self.scale[: direction.size]
        chosen = [i for i in np.argsort(-sizes)[:4].tolist() if sizes[i] > 1e-3 * sizes.max()]
        name, unit = self.here.system.variable_name, direction[chosen[0]] if chosen else 1.0
        along = ", ".join(f"{name(i)}: {direction[i] / unit:.3g}" for i in chosen)
        return SensitivityError(
            f"The reduced Hessian is singular, or not positive, along the direction ({along}). "
            "The answer is not determined there: fix one of those variables, or add a term for it."
        )

    def _require_same_smooth_problem(self) -> None:
        model, here = self.model, self.here
        if model.is_certified and self.cost.has_kink:
            raise SensitivityError("The answer is at a kink, where there is no Hessian.")
        change = abs(float(self.cost.function.plain_value(here.x)[0]) - model.cost)
        moved = np.abs(here.system.plain_values(here.x) - here.values) > 100 * here.tolerance
        if (
            change > 100 * (model.noise + self.cost.noise) + 1e-10 * model.gradient_size
            or moved.any()
        ):
            raise SensitivityError(
                "The functions' data have changed since this run. Read hess_inv before they do."
            )

    def _hessian(self, x: Array) -> Hessian:
        return self.cost.hessian(x) + self.here.system.hessian(x, self.multipliers)

    @cached_property
    def multipliers(self) -> Array:
        return np.asarray(self.model.primal_dual.multipliers * self.held[self.here.x.size :])

    def _tangents(self) -> Array:
        held = self.held
        here, n = self.here, self.here.x.size
        require_dense_fits(n, n, here.system.setting.dense_limit, "hess_inv")
        is_free, basis = ~held[:n], np.eye(n)[:, ~held[:n]] * self.scale[:n, None]
        rows = dense(here.jacobian[held[n:]])[:, is_free] * self.scale[:n][is_free]
        rows *= inverse_lengths((rows**2).sum(axis=1))[:, None]
        if not rows.size:
            return basis
        return np.asarray(basis @ scipy.linalg.null_space(rows, here.feasible_set.rank_tolerance))

    def _root(self, basis: Array, reduced: Array) -> Array:
        """Directions of unit curvature."""
        root, flat = definite_root(reduced)
        if flat is not None:
            raise self.singular(basis @ flat)
        return np.asarray(basis @ root)

    def _by_values(self) -> Array:
        """The second pass is along the first one's axes, so that no curvature hides another.

        No difference can cross a limit that is reached, unless the held ones imply it.
        """
        basis, weak = self._tangents(), self.active & ~self.held
        crossing = (
            np.abs(np.vstack([basis, dense(self.here.jacobian) @ basis])).sum(axis=1) / self.scale
        )
        if max_norm(crossing * weak) > 1e-6:
            raise self.weakly_active(int(np.argmax(crossing * weak)))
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
        here, box, model = self.here, self.here.system.box, self.model
        measured = max(model.measured_noise, self.cost.noise)
        noise = model.noise + 1e-16 * model.gradient_size
        wanted = max(_ABOVE_ROUNDING * (noise - 2 * model.measured_noise), _ABOVE_NOISE * measured)
        change = np.abs(np.concatenate([direction, here.jacobian @ direction])) * ~self.held
        room = np.minimum(box.slack(here.w) / 4, np.append(here.sizes / 20, np.inf + here.values))
        longest = float(np.min(np.where(self.active, np.inf, room) / (change + TINY)))
        longest = min(longest, 0.05 / max_norm(direction / here.sizes))
        length = longest / 100
        for _ in range(8):
            bend = abs(self._bend(length * direction))
            factor = min(math.sqrt(wanted / (bend + TINY)), 30) if math.isfinite(bend) else 0.1
            if (
                abs(
                    math.log(
                        (following := min(length * max(factor, 1e-3), longest)) / length + TINY
                    )
                )
                < 0.5
            ):
                break
            length = following
        if is_last:
            near, far = self._bend(length * direction / 2), self._bend(length * direction)
            if not (far > 30 * noise and abs(4 * near - far) < 0.1 * far):
                raise self.singular(direction)
        return length * direction

    def _bend(self, step: Array) -> float:
        """A second difference of the Lagrangian, from points on the set."""
        here, n, total = self.here, self.here.x.size, 0.0
        residual = self.model.primal_dual.euclidean_gradient + here.pull_back(self.multipliers)[:n]
        for sign in (1, -1):
            if (y := self._restore(here.x + sign * step, self._targets)) is None:
                return math.nan
            total += self.cost.probe(y) - self.model.cost - float(residual @ (y - here.x))
            total += float(self.multipliers @ (here.system.values(y) - here.values))
        return float(total)

    @cached_property
    def _restore(self) -> Restorer:
        return Restorer(self.here)

    @cached_property
    def _targets(self) -> Array:
        return np.where(self.held[self.here.x.size :], self.here.values, np.nan)


def hess_inv_of(warm_state: Any) -> Any:
    if (answer := getattr(warm_state, "answer", None)) is None:
        raise NoHessianError(
            "This result has no hess_inv. It takes a run that converged on one implicit set, and "
            "must be read once before the result is pickled or copied."
        )
    with np.errstate(all="ignore"):
        return answer.hess_inv()
