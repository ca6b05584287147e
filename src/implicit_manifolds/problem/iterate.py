"""One point of a problem, with all that is known there."""

from dataclasses import replace
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import (
    EPSILON,
    Array,
    all_finite,
    all_of,
    any_of,
    max_norm,
    norm,
)
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.intervals import BoundSlacks
from implicit_manifolds.linalg.factorization import Factorization
from implicit_manifolds.linalg.hessian import Hessian
from implicit_manifolds.linalg.jacobian import Jacobian
from implicit_manifolds.linalg.product_rows import ProductJacobian
from implicit_manifolds.problem import tolerances
from implicit_manifolds.problem.base import BasePoint
from implicit_manifolds.problem.flat_rows import Regular
from implicit_manifolds.problem.linearization import Linearization
from implicit_manifolds.problem.problem import Problem

# The relative error of an exact Jacobian, with a margin over rounding.
_EXACT = 1e-10
# The relative error of a Jacobian by precise differences.
_DIFFERENCED = 1e-7
# The relative error of a Jacobian by rough differences, which keep only half the digits.
_ROUGH = 1e-6
# A noisy row may miss its limit by this many standard deviations.
_DEVIATIONS = 4


class Iterate:
    """The constraints to first order at x, and the scales that judge their residuals.

    It never changes. Each derivative is computed at its first use, and `with_cost` and
    `with_multipliers` return copies that keep what is known. If it `is_rough`, a Jacobian by
    differences may have only half the digits.
    """

    cost: float
    gradient: Array
    multipliers: Array

    def __init__(self, problem: Problem, x: Array, *, is_rough: bool = False) -> None:
        self.problem, self.constraints = problem, problem.constraints
        self.x, self.is_rough = x, is_rough

    def at(self, x: Array) -> "Iterate":
        """Return another point of the same problem."""
        return Iterate(self.problem, x, is_rough=self.is_rough)

    def with_cost(self, cost: float, gradient: Array) -> "Iterate":
        return self._with(cost=cost, gradient=gradient)

    def with_multipliers(self, multipliers: Array) -> "Iterate":
        return self._with(multipliers=multipliers)

    def sharpened(self) -> "Iterate":
        """Return the same point, with a precise Jacobian in place of a rough one."""
        if not (self.is_rough and self.constraints.is_by_differences):
            return self._with(is_rough=False)
        known = {name: vars(self)[name] for name in ("cost", "gradient") if name in vars(self)}
        return Iterate(self.problem, self.x)._with(**known)

    def with_jacobian(self, jacobian: Jacobian) -> "Iterate":
        """Return the same point and row values with another Jacobian, and without the cost."""
        copy = self.at(self.x)
        copy.values = self.values
        copy._regular = Regular(self._linearization(jacobian), self.rank_tolerance)
        return copy

    def with_sizes(self, sizes: Array) -> "Iterate":
        """Return the same point with other typical magnitudes, and without the cost."""
        copy = self.at(self.x)
        copy.sizes = sizes
        return copy

    def with_ceiling(self) -> "Iterate":
        """Cap the violation that rounding may excuse, in each row that is precise at this point.

        Otherwise the rows' tolerances would grow without limit as x does.
        """
        ceiling = tolerances.CEILING * self.problem.tolerance
        ceilings = np.where(self.noise <= ceiling, ceiling, np.inf)
        return self._with(problem=replace(self.problem, ceiling=ceilings))

    def with_size_limit(self, evidence: str, limit: Array) -> "Iterate":
        """Return this point in a problem whose variables' sizes are at most max(limit, |x|).

        Smaller sizes tighten the rows' tolerances, so these get a floor that keeps x feasible.
        """
        floor = np.minimum(2 * self.excess, self.tolerance)
        limits = self.problem.size_limits | {evidence: limit}
        problem = replace(self.problem, size_limits=limits, floor=floor)
        return Iterate(problem, self.x, is_rough=self.is_rough)

    # The constraints

    @cached_property
    def values(self) -> Array:
        """g(x)."""
        _ = self._regular  # the first Jacobian shows which rows are only rounding
        return self.constraints.values(self.x)

    def values_at(self, x: Array) -> Array:
        """Return g at a point close by."""
        return self.constraints.values(x)

    @cached_property
    def jacobian(self) -> Jacobian:
        """The Jacobian J, with zeros in the flat rows that the others imply (see `flat_rows`)."""
        return self._regular.linearization.jacobian

    @property
    def tangent_jacobian(self) -> Jacobian:
        """The Jacobian along the base, of which steps and corrections are made."""
        return self._regular.linearization.tangent_jacobian

    @cached_property
    def base_point(self) -> BasePoint:
        return self.problem.base.at(self.x)

    @cached_property
    def base_under_rows(self) -> BasePoint:
        """The base at x without its unconstrained factors, which no correction need move."""
        return self.problem.base.under_rows.at(self.x)

    @cached_property
    def is_finite(self) -> bool:
        """Whether g(x) and the Jacobian are finite."""
        if not all_finite(self.constraints.values(self.x)):
            return False
        return all_finite(self.row_scale)

    @cached_property
    def w(self) -> Array:
        """(x, s), where each slack s is its row's value, clipped to the limits."""
        return np.concatenate([self.x, self.constraints.limits.clip(self.values)])

    @cached_property
    def excess(self) -> Array:
        """How far each row lies outside its limits."""
        return np.abs(self.values - self.w[self.x.size :])

    @cached_property
    def bound_slacks(self) -> BoundSlacks:
        return BoundSlacks(self.constraints.box, self.w, self.scale)

    def pull_back(self, multipliers: Array) -> Array:
        """Return the gradient in w of `multipliers @ (g(x) - s)`."""
        return np.concatenate([self.jacobian.transpose_times(multipliers), -multipliers])

    @property
    def rank_tolerance(self) -> float:
        """Singular values of the Jacobian below this share of the largest count as zero."""
        return self.problem.options.rank_tolerance or self._regular.rank_tolerance

    def factorize(self, speed: Array) -> Factorization:
        """Factorise the Jacobian of g(x) - s, with the columns scaled by `speed`."""
        return self.problem.factorize(self.tangent_jacobian, speed, self.x, self.rank_tolerance)

    # Scales

    @cached_property
    def sizes(self) -> Array:
        """The typical magnitude of each variable."""
        return self.problem.sizes(self.x)

    @cached_property
    def variable_scale(self) -> Array:
        """How far each variable can be expected to move: its size, or its range if that is less."""
        bounds = self.constraints.bounds
        return self.sizes if bounds.is_free else np.minimum(self.sizes, bounds.width)

    @property
    def plain_row_lengths(self) -> Array:
        """The Euclidean length of each row of J."""
        return self._regular.linearization.lengths[0]

    @cached_property
    def row_scale(self) -> Array:
        """How much each row changes when the variables change by their scale."""
        return self._regular.row_scale

    @cached_property
    def row_unit(self) -> Array:
        """The positive scale by which a correction divides each row's miss g(x) - s."""
        unit = self.row_scale
        if self.constraints.limits.has_inequalities:
            unit = np.maximum(unit, self.scale[self.x.size :])
        return unit if all_of(unit > 0) else np.where(unit > 0, unit, 1.0)

    def row_lengths(self, column_scale: Array) -> Array:
        """Return the Euclidean lengths of the rows of J diag(column_scale)."""
        return self.jacobian.row_lengths(column_scale)[0]

    @cached_property
    def scale(self) -> Array:
        """The scale of each entry of w.

        A slack's is its row's scale or its distance from the limits, whichever is larger, and at
        most their width. So a slack that is far from its limits moves cheaply.
        """
        limits = self.constraints.limits
        if not limits.has_inequalities:
            return np.concatenate([self.variable_scale, limits.width])
        gap = limits.slack(self.w[self.x.size :])
        if any_of(is_unlimited := np.isinf(gap)):
            gap[is_unlimited] = 1e6 * self.row_scale[is_unlimited]
        slack_scale = np.maximum(self.row_scale, gap)
        slack_scale = np.minimum(np.where(slack_scale > 0, slack_scale, 1.0), limits.width)
        return np.concatenate([self.variable_scale, slack_scale])

    @cached_property
    def noise(self) -> Array:
        """An estimate of the error in each row's value: its rounding, or an equality's own noise.

        An inequality has room inside, so its noise excuses no violation.
        """
        rounding = 2 * EPSILON * (self._regular.terms + np.abs(self.values))
        if (measured := self.constraints.measured_noise()) is None:
            return rounding
        return np.maximum(rounding, _DEVIATIONS * measured * self.constraints.limits.fixed)

    @cached_property
    def tolerance(self) -> Array:
        """The violation allowed in each row: max(constraint_tolerance · min(row_scale, 1), noise).

        The problem's `ceiling` caps the noise, and its `least_tolerance` is a floor for the result.
        """
        scale, bounds, problem = self.row_scale, self.constraints.bounds, self.problem
        if bounds.has_fixed:
            # Differences see no slope in a fixed variable, but that does not make the slope small.
            scale = np.where(scale > 0, scale + self.row_lengths(self.sizes * bounds.fixed), 1.0)
        least = problem.tolerance * np.minimum(scale, 1.0)
        excused = np.minimum(self.noise, problem.ceiling)
        return np.maximum(np.maximum(least, excused), problem.least_tolerance)

    @property
    def rounding(self) -> Array:
        """The violation at which a row is not worth polishing further."""
        return np.maximum(self.noise, 1e-4 * self.tolerance)

    def admits(self, values: Array) -> bool:
        """Say whether a nearby point with these constraint values is feasible."""
        return self.tolerates(self.constraints.limits.excess(values))

    def tolerates(self, misses: Array) -> bool:
        """Say whether rows that miss their limits by these amounts, either way, are feasible."""
        is_negligible = norm(misses) <= tolerances.FLATTEST_ROW * self.problem.tolerance
        return is_negligible or all_of(np.abs(misses) <= self.tolerance)

    def if_feasible(self, point: Any) -> Array | None:
        """Return the result of a user's retraction as a flat point, if it is feasible."""
        constraints = self.constraints
        x = constraints.form.vector(point, "The retraction's result")
        if not max_norm(constraints.bounds.excess(x)) <= self.problem.tolerance:
            return None
        x = constraints.bounds.clip(x)
        return x if all_finite(x) and self.admits(constraints.values(x)) else None

    @property
    def is_feasible(self) -> bool:
        return self.is_finite and self.tolerates(self.excess)

    # The Lagrangian

    @cached_property
    def residual(self) -> Array:
        """r = ∇f + Jᵀλ, for x and for the slacks."""
        residual_x = self.gradient + self.jacobian.transpose_times(self.multipliers)
        return np.concatenate([residual_x, -self.multipliers])

    @cached_property
    def constraint_hessian(self) -> Hessian:
        return self.row_hessian(self.multipliers)

    def row_hessian(self, multipliers: Array) -> Hessian:
        """Return Σ λᵢ ∇²gᵢ(x), for products with tangent vectors."""
        if isinstance(self.jacobian, ProductJacobian):
            return self.jacobian.hessian(multipliers)
        return self.constraints.hessian(self.x, multipliers, is_rough=self.is_rough)

    @cached_property
    def _regular(self) -> Regular:
        linearization = self._linearization(
            self.constraints.jacobian(self.x, is_rough=self.is_rough)
        )
        return self.problem.flat_rows.regular(linearization, self.constraints)

    def _linearization(self, jacobian: Jacobian) -> Linearization:
        accuracy = _EXACT
        if self.constraints.is_by_differences:
            accuracy = _ROUGH if self.is_rough else _DIFFERENCED
        return Linearization(jacobian, self.problem.base, self.x, self.variable_scale, accuracy)

    def _with(self, **changes: Any) -> "Iterate":
        """Return a copy with these attributes, less the cached values that depend on λ."""
        copy = object.__new__(Iterate)
        attributes = vars(copy)
        attributes.update(vars(self))
        attributes.update(changes)
        attributes.pop("residual", None)
        attributes.pop("constraint_hessian", None)
        return copy
