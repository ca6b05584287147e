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

# Steps in p, as shares of it: with exact gradients, and with differences.
_EXACT_STEP, _ROUGH_STEP = 1e-5, 3e-4


class Change(NamedTuple):
    """Of the answer as it keeps up with its constraints, and of the Lagrangian's gradient there."""

    normal: Array
    residual: Array
    cost: float
    gaps: Array


class Derivative(ABC):
    """Vectors are flat."""

    def __init__(self, answer: Answer, p: Array) -> None:
        self._answer, self._constraints, self._p = answer, answer.constraints, p.ravel()
        self._inverse, self._n = answer.inverse, answer.constraints.variables

    def push(self, direction: Array) -> tuple[Array, float]:
        """The change of x and of the cost, for this change of p."""
        change = self._change(direction)
        move = change.normal - self._newton_move(change.residual)
        self._constraints.require_kept(move, change.gaps)
        return move, float(change.cost)

    def pull(self, weights: Array) -> Array:
        """The gradient of `weights @ x` in p."""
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
        """The gradient in p of `weights @ normal - solved @ residual`."""


class ByDifferences(Derivative):
    """`problem_at(p)` is the problem for other parameters. Its cost is called on its own set."""

    def __init__(self, answer: Answer, p: Array, problem_at: Callable[[Array], Problem]) -> None:
        super().__init__(answer, p)
        self._problem_at, self._shape = problem_at, p.shape
        self._step = _ROUGH_STEP if answer.is_by_differences else _EXACT_STEP

    def _pull(self, weights: Array, solved: Array) -> Array:
        changes = (self._change(unit_vector(self._p.size, i)) for i in range(self._p.size))
        return np.array([weights @ each.normal - solved @ each.residual for each in changes])

    def _change(self, direction: Array) -> Change:
        """A parameter that is merely close to zero moves nothing, and then gets a unit step."""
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
        """Return the values of which a Change has the slopes, at another p and in one array."""
        here, gaps = _follow(self._constraints, self._problem_at(p.reshape(self._shape)))
        if (there := self._answer.differentiated(here)) is None:
            raise SensitivityError("The cost's gradient is NaN or inf right beside this p.")
        residual = self._residual(there.with_multipliers(self._constraints.multipliers))
        return np.concatenate([there.x, residual, [there.cost], gaps])

    def _residual(self, there: Iterate) -> Array:
        return there.residual[: self._n]


class AlongBase(ByDifferences):
    """For rows on a curved base, whose tangent space turns as the answer keeps up with them."""

    def _residual(self, there: Iterate) -> Array:
        gradient = there.base_point.gradient(there.residual[: self._n])
        return self._answer.iterate.base_point.transported(there.x, gradient)

    def _newton_move(self, residual: Array) -> Array:
        return self._answer.riemannian_inversion.newton_move(residual)

    def _pull(self, weights: Array, solved: Array) -> Array:
        moves = (self.push(unit_vector(self._p.size, i))[0] for i in range(self._p.size))
        return np.array([weights @ move for move in moves])


def _follow(old: ActiveConstraints, problem: Problem) -> tuple[Iterate, Array]:
    """Return the iterate that has kept up with the constraints, and the gaps that it closed."""
    constraints, n, values = problem.constraints, old.variables, old.w[old.variables :]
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
    """`graph` is a `joint_graph`."""

    def __init__(self, answer: Answer, p: Array, graph: Graph) -> None:
        super().__init__(answer, p)
        constraints = answer.constraints
        self._graph, self._at = graph, graph.at(np.append(constraints.x, self._p))
        weights = np.concatenate([[1.0], constraints.multipliers, np.zeros(2 * constraints.w.size)])
        self._hessian = graph.hessian_product(self._at, weights)
        self._gradient = graph.pull(self._at, unit_vector(graph.rows, 0))[: self._n]

    def _change(self, direction: Array) -> Change:
        constraints, n = self._constraints, self._n
        changes = self._graph.push(self._at, np.append(np.zeros(n), direction))
        rows, limits = np.split(changes[1:], [constraints.multipliers.size])
        lower, upper = limits.reshape(2, -1)
        gaps = np.where(constraints.is_at_lower, lower, upper)
        gaps[n:] -= rows
        normal = constraints.normal(gaps)
        residual = self._hessian(np.append(normal, direction))[:n]
        return Change(normal, residual, changes[0] + self._gradient @ normal, gaps)

    def _pull(self, weights: Array, solved: Array) -> Array:
        n, is_at_lower = self._n, self._constraints.is_at_lower
        bent = self._hessian(np.append(solved, np.zeros(self._p.size)))
        of_gaps = self._constraints.pull_normal(weights - bent[:n])
        seed = np.concatenate([[0.0], -of_gaps[n:], of_gaps * is_at_lower, of_gaps * ~is_at_lower])
        return np.asarray(self._graph.pull(self._at, seed)[n:] - bent[n:])
