"""The derivative of an answer in parameters p, by the implicit function theorem.

The answer first moves normal to the constraints that hold it, to keep up with them. That and p
change the Lagrangian's gradient, which the reduced Hessian's inverse turns into a move along them.
The changes come from a recording in x and p together, or else from differences in p.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from implicit_manifolds.common.arrays import TINY, Array, max_norm, unit_vector
from implicit_manifolds.common.differences import central_difference
from implicit_manifolds.errors import SensitivityError
from implicit_manifolds.geometry.active import ActiveConstraints
from implicit_manifolds.geometry.restoration import Restorer
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.problem.problem import Problem
from implicit_manifolds.recorder import Graph
from implicit_manifolds.sensitivities.answer import Answer

# The step in p, as a share of it, where gradients are exact.
_EXACT_STEP = 1e-5
# Gradients by differences have fewer digits, and need a longer step.
_ROUGH_STEP = 3e-4


class Change(NamedTuple):
    """The first-order effects of a change of p, before x moves along its constraints."""

    #: The shortest move of x that keeps up with the held constraints.
    normal: Array
    #: The change of the Lagrangian's gradient from p and that move, at fixed multipliers.
    residual: Array
    #: The change of the cost from p and that move.
    cost: float
    #: How far each limit moves away from its variable or row.
    gaps: Array


class Derivative(ABC):
    """Products with dx/dp, on flat vectors.

    dx = normal − Z (Zᵀ W Z)⁻¹ Zᵀ residual, in the terms of `Change` and `Answer.inverse`.
    """

    def __init__(self, answer: Answer, p: Array) -> None:
        self._answer, self._constraints, self._p = answer, answer.constraints, p.ravel()
        self._inverse, self._n = answer.inverse, answer.constraints.variables

    def push(self, direction: Array) -> tuple[Array, float]:
        """Return the changes of x and of the cost, for the change `direction` of p."""
        change = self._change(direction)
        move = change.normal - self._newton_move(change.residual)
        self._constraints.require_kept(move, change.gaps)
        return move, float(change.cost)

    def pull(self, weights: Array) -> Array:
        """Return (dx/dp)ᵀ weights, the gradient of `weights @ x` in p."""
        if self._constraints.active.any():
            # If a derivative fails to exist, it does so in general position.
            self.push(np.random.default_rng(0).uniform(1, 2, self._p.size) * (abs(self._p) + 1e-3))
        return self._pull(weights, self._inverse @ weights)

    def _newton_move(self, residual: Array) -> Array:
        return np.asarray(self._inverse @ residual)

    @abstractmethod
    def _change(self, direction: Array) -> Change: ...

    @abstractmethod
    def _pull(self, weights: Array, solved: Array) -> Array:
        """Return the gradient in p of `weights @ normal - solved @ residual`."""


class ByDifferences(Derivative):
    """dx/dp by central differences in p.

    `problem_at(p)` is the problem for other parameters. Its cost is called on its own set.
    """

    def __init__(self, answer: Answer, p: Array, problem_at: Callable[[Array], Problem]) -> None:
        super().__init__(answer, p)
        self._problem_at, self._shape = problem_at, p.shape
        self._step = _ROUGH_STEP if answer.is_by_differences else _EXACT_STEP

    def _pull(self, weights: Array, solved: Array) -> Array:
        changes = (self._change(unit_vector(self._p.size, i)) for i in range(self._p.size))
        return np.array([weights @ change.normal - solved @ change.residual for change in changes])

    def _change(self, direction: Array) -> Change:
        """Return the Change by a central difference, with a step relative to |p|.

        If p is merely close to zero, that step moves nothing, and is taken again relative to 1.
        """
        scale = self._constraints.scale[: self._n]
        for floor in (0.0, 1.0):
            sizes = np.where(self._p == 0, 1.0, np.maximum(np.abs(self._p), floor))
            length = self._step / (max_norm(direction / sizes) + TINY)
            slopes = central_difference(lambda t: self._state(self._p + t * direction), length)
            normal, residual, cost, gaps = np.split(slopes, [self._n, 2 * self._n, 2 * self._n + 1])
            change = Change(normal, residual, cost.item(), gaps)
            force = max_norm(change.residual * scale) / self._answer.model.optimality.gradient_size
            is_felt = length * max(max_norm(change.normal / scale), force) > 1e-3 * self._step
            if is_felt or np.abs(self._p[direction != 0]).min() > 1e-2:
                break
        return change

    def _state(self, p: Array) -> Array:
        """Return (x, residual, cost, gaps) at another p, as one array. A Change is its slope."""
        restored, gaps = _follow_constraints(
            self._constraints, self._problem_at(p.reshape(self._shape))
        )
        if (iterate := self._answer.differentiated(restored)) is None:
            raise SensitivityError("The cost's gradient is NaN or inf right beside this p.")
        residual = self._residual(iterate.with_multipliers(self._constraints.multipliers))
        return np.concatenate([iterate.x, residual, [iterate.cost], gaps])

    def _residual(self, iterate: Iterate) -> Array:
        return iterate.residual[: self._n]


class DifferencesOnBase(ByDifferences):
    """Differences on a curved base, where gradients are transported back to the answer."""

    def _residual(self, iterate: Iterate) -> Array:
        gradient = iterate.base_point.gradient(iterate.residual[: self._n])
        return self._answer.iterate.base_point.transported(iterate.x, gradient)

    def _newton_move(self, residual: Array) -> Array:
        return self._answer.riemannian_inversion.newton_move(residual)

    def _pull(self, weights: Array, solved: Array) -> Array:
        moves = (self.push(unit_vector(self._p.size, i))[0] for i in range(self._p.size))
        return np.array([weights @ move for move in moves])


def _follow_constraints(old: ActiveConstraints, problem: Problem) -> tuple[Iterate, Array]:
    """Return the iterate that has kept up with the constraints, and the gaps that it closed."""
    constraints, n = problem.constraints, old.variables
    values = old.w[n:]
    if constraints.rows != values.size:
        raise SensitivityError("program(p) must have the same constraints for every p.")
    shifts = np.nan_to_num(old.nearer_limits(constraints.box) - old.nearer_limits(old.box))
    gaps = shifts - np.append(np.zeros(n), constraints.values(old.x) - values)
    x = constraints.bounds.clip(old.x + old.normal(gaps))
    x = problem.base.under_rows.filled(x, old.x)  # the corrector alone moves the curved factors
    targets = np.where(old.held[n:], values + shifts[n:], np.nan)
    if (restored := Restorer(Iterate(problem, x))(x, targets)) is None:
        old.require_kept(x - old.x, gaps)
        raise SensitivityError("No derivative exists: the set vanishes right beside this p.")
    return Iterate(problem, restored), gaps


class ByRecording(Derivative):
    """dx/dp from a `joint_graph`: a recording of the cost, rows and limits in (x, p)."""

    def __init__(self, answer: Answer, p: Array, graph: Graph) -> None:
        super().__init__(answer, p)
        constraints = answer.constraints
        self._graph = graph
        self._evaluation = graph.at(np.append(constraints.x, self._p))
        weights = np.concatenate([[1.0], constraints.multipliers, np.zeros(2 * constraints.w.size)])
        self._hessian = graph.hessian_product(self._evaluation, weights)
        self._gradient = graph.pull(self._evaluation, unit_vector(graph.rows, 0))[: self._n]

    def _change(self, direction: Array) -> Change:
        constraints, n = self._constraints, self._n
        changes = self._graph.push(self._evaluation, np.append(np.zeros(n), direction))
        rows, limits = np.split(changes[1:], [constraints.multipliers.size])
        lower, upper = limits.reshape(2, -1)
        gaps = np.where(constraints.is_at_lower, lower, upper)
        gaps[n:] -= rows
        normal = constraints.normal(gaps)
        residual = self._hessian(np.append(normal, direction))[:n]
        return Change(normal, residual, changes[0] + self._gradient @ normal, gaps)

    def _pull(self, weights: Array, solved: Array) -> Array:
        n, is_at_lower = self._n, self._constraints.is_at_lower
        product = self._hessian(np.append(solved, np.zeros(self._p.size)))
        gap_weights = self._constraints.pull_normal(weights - product[:n])
        seed = np.concatenate(
            [[0.0], -gap_weights[n:], gap_weights * is_at_lower, gap_weights * ~is_at_lower]
        )
        return np.asarray(self._graph.pull(self._evaluation, seed)[n:] - product[n:])
