"""The constraints to first order at one point, with the scales that judge their residuals."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import (
    CACHED_ENTRIES,
    EPSILON,
    Array,
    Matrix,
    all_finite,
    all_of,
    column_blocks,
    squares,
    times,
)
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.constraints.system import System
from implicit_manifolds.linalg.dense_gram import Factorization, ScaledJacobian

# Rounding may excuse this many times the tolerance in a row that was precise at the start.
_CEILING = 50


@dataclass(frozen=True)
class FeasibleSet:
    """A system of constraints, how to factorise its Jacobian, and how closely it must hold."""

    system: System
    factorize: Callable[[ScaledJacobian], Factorization]
    #: The typical magnitude of each variable near a flat point.
    sizes: Callable[[Array], Array]
    tolerance: float
    #: The least size of each variable, where `sizes` assumes 1.
    units: Array | float = 1.0
    #: The most that rounding may excuse in each row.
    ceiling: Array | float = np.inf
    #: What each row may be off by in any case.
    floor: Array | float = 0.0
    #: Whether Jacobians by differences may be rough ones.
    is_rough: bool = False
    given_rank_tolerance: float | None = None
    has_own_factorization: bool = False
    #: On the clock of `time.time`. Past it, loops that factorise give up.
    deadline: float = np.inf

    @property
    def is_late(self) -> bool:
        return self.deadline < np.inf and time.time() > self.deadline

    @property
    def rank_tolerance(self) -> float:
        if not self.system.is_by_differences:
            return self.given_rank_tolerance or 1e-10
        return self.given_rank_tolerance or (1e-6 if self.is_rough else 1e-7)

    def in_units(self, units: Array | float) -> "FeasibleSet":
        return replace(self, units=units, sizes=lambda x: np.maximum(np.abs(x), units))

    def linearize(self, x: Array, sizes: Array | None = None) -> "Linearization":
        sizes = self.sizes(x) if sizes is None else sizes
        values = self.system.values(x)
        return Linearization(
            self, x, values, self.system.jacobian(x, is_rough=self.is_rough), sizes
        )


@dataclass(frozen=True, eq=False)
class Linearization:
    feasible_set: FeasibleSet
    x: Array
    values: Array
    jacobian: Matrix
    sizes: Array

    @cached_property
    def system(self) -> System:
        return self.feasible_set.system

    @cached_property
    def is_finite(self) -> bool:
        return all_finite(self.values) and all_finite(self.row_scale)

    @cached_property
    def w(self) -> Array:
        return np.concatenate([self.x, self.system.limits.clip(self.values)])

    @cached_property
    def variable_scale(self) -> Array:
        bounds = self.system.bounds
        return self.sizes if bounds.is_free else np.minimum(self.sizes, bounds.width)

    @property
    def plain_row_lengths(self) -> Array:
        return self._lengths[0]

    @property
    def row_scale(self) -> Array:
        """How much each row changes when the variables change by their scale."""
        return self._lengths[1]

    @cached_property
    def scale(self) -> Array:
        """The scale of each entry of w. A slack far from its bounds moves cheaply."""
        limits = self.system.limits
        gap = limits.slack(self.w[self.x.size :])
        slack = np.maximum(self.row_scale, np.where(np.isinf(gap), 1e6 * self.row_scale, gap))
        slack = np.minimum(np.where(slack > 0, slack, 1.0), limits.width)
        return np.concatenate([self.variable_scale, slack])

    @cached_property
    def noise(self) -> Array:
        """An estimate of the rounding error in each row."""
        return 2 * EPSILON * (self._lengths[2] + np.abs(self.values))

    @cached_property
    def tolerance(self) -> Array:
        """The violation that each row is allowed: less if it is flat, more if it is noisy."""
        scale, bounds = self.row_scale, self.system.bounds
        if bounds.has_fixed:
            # A row is not flat just because its variables are fixed. Differences see no slope.
            scale = np.where(scale > 0, scale + self.row_lengths(self.sizes * bounds.fixed), 1.0)
        flatness = np.minimum(np.maximum(scale, 1e-6), 1.0)
        excused = np.minimum(self.noise, self.feasible_set.ceiling)
        excused = np.maximum(excused, self.feasible_set.floor)
        return np.maximum(self.feasible_set.tolerance * flatness, excused)

    @property
    def rounding(self) -> Array:
        """The violation at which a row is not worth polishing further."""
        return np.maximum(self.noise, 1e-4 * self.tolerance)

    def with_ceiling(self) -> "Linearization":
        """Hold the rows that are precise here to that, however large x grows from here on."""
        ceiling = _CEILING * self.feasible_set.tolerance
        ceilings = np.where(self.noise <= ceiling, ceiling, np.inf)
        return replace(self, feasible_set=replace(self.feasible_set, ceiling=ceilings))

    @property
    def admitted_excess(self) -> Array:
        """A floor that keeps this point feasible, however far smaller sizes tighten the rows."""
        return np.minimum(2 * self.system.limits.excess(self.values), self.tolerance)

    def admits(self, values: Array) -> bool:
        """Whether a nearby point with these constraint values is feasible."""
        return all_of(self.system.limits.excess(values) <= self.tolerance)

    def row_lengths(self, column_scale: Array) -> Array:
        """The Euclidean lengths of the rows of J diag(column_scale)."""
        return _row_lengths(self.jacobian, column_scale)[1]

    def push_forward(self, change: Array) -> Array:
        """The change of g(x) - s that a change of w causes, to first order."""
        return self.jacobian @ change[: self.x.size] - change[self.x.size :]

    def pull_back(self, multipliers: Array) -> Array:
        """The gradient in w of `multipliers @ (g(x) - s)`."""
        return np.concatenate([self._transposed.dot(multipliers), -multipliers])

    def factorize(self, speed: Array) -> Factorization:
        return self.feasible_set.factorize(ScaledJacobian(self.jacobian, speed))

    def damped_step(self, velocity: Array, residual: Array, damping: Array) -> Array:
        """The t that minimises |t|² + |(A t + residual) / damping|², A having this velocity."""
        n = self.x.size
        slack_speed = np.hypot(velocity[n:], damping)
        step = self.factorize(np.concatenate([velocity[:n], slack_speed])).min_norm(-residual)
        step[n:] *= velocity[n:] / np.where(slack_speed > 0, slack_speed, 1.0)
        return step

    @cached_property
    def _lengths(self) -> list[Array]:
        if (known := self.system.constant_squares(self.jacobian)) is not None:
            squared, plain = known
            return [plain, *(np.sqrt(times(squared, s**2)) for s in (self.variable_scale, self.x))]
        return _row_lengths(self.jacobian, self.variable_scale, self.x)

    @cached_property
    def _transposed(self) -> Any:
        return self.system.transposed(self.jacobian)


def _row_lengths(jacobian: Matrix, *column_scales: Array) -> list[Array]:
    """The rows' lengths as they are and under each scale, in one pass over the matrix."""
    if not isinstance(jacobian, np.ndarray) or jacobian.size <= CACHED_ENTRIES:
        squared: Any = squares(jacobian)
        weights = (np.ones(jacobian.shape[1]), *map(np.square, column_scales))
        return [np.sqrt(squared.dot(each)) for each in weights]
    totals = np.zeros((len(jacobian), 1 + len(column_scales)))
    for columns in column_blocks(jacobian):
        block = np.square(jacobian[:, columns])
        stacked = np.ones((totals.shape[1], block.shape[1]))
        for row, scale in zip(stacked[1:], column_scales, strict=True):
            np.square(scale[columns], out=row)
        totals += np.dot(block, stacked.T)
    return list(np.sqrt(totals.T))
