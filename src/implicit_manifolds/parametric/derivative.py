"""The derivative of an answer in parameters p, by the implicit function theorem.

The answer first moves normal to the constraints that hold it, to keep up with them. That and p
change the Lagrangian's gradient, which the reduced Hessian's inverse turns into a move along them.
The changes come from a recording in x and p together, or else from differences in p.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint

from implicit_manifolds.common.arrays import TINY, Array, max_norm, unit_vector
from implicit_manifolds.derivatives.function import DIFFERENCES
from implicit_manifolds.derivatives.graph.function import Graph
from implicit_manifolds.derivatives.recording.recorder import record
from implicit_manifolds.errors import SensitivityError
from implicit_manifolds.geometry.restoration import Restorer
from implicit_manifolds.linalg.dense_gram import ScaledJacobian
from implicit_manifolds.linalg.sparse_gram import FactorizationChoice
from implicit_manifolds.optimizer.implicit.answer import Answer
from implicit_manifolds.optimizer.implicit.cost import Cost
from implicit_manifolds.optimizer.implicit.space import ImplicitSpace

# Steps in p, as shares of it: with exact gradients, and with differences.
_EXACT_STEP, _ROUGH_STEP = 1e-5, 3e-4
# A constraint keeps up with its limit if it is off by less than this share of the move.
_SLIP = 1e-4


class Derivative(ABC):
    """Vectors are flat."""

    def __init__(self, answer: Answer, p: Array) -> None:
        self._answer, self._p, self._n = answer, p.ravel(), answer.here.x.size
        self._inverse, here, held = answer.inverse, answer.here, answer.held
        self._speed = here.variable_scale * ~held[: self._n]
        self._rows = here.jacobian[held[self._n :]]
        factorize = FactorizationChoice(
            lambda: here.feasible_set.rank_tolerance, here.system.setting.dense_limit
        )
        speed = np.append(self._speed, np.zeros(self._rows.shape[0]))
        self._factors = factorize(ScaledJacobian(self._rows, speed))

    @abstractmethod
    def push(self, direction: Array) -> tuple[Array, float]:
        """The change of x and of the cost, for this change of p."""

    def pull(self, weights: Array) -> Array:
        """The gradient of `weights @ x` in p."""
        size = self._p.size
        return np.array([weights @ self.push(unit_vector(size, i))[0] for i in range(size)])

    def _normal(self, gaps: Array) -> Array:
        """The shortest move that closes the gap between each held entry and its limit."""
        n, held = self._n, self._answer.held
        move = gaps[:n] * held[:n]
        return (
            move + self._speed * self._factors.min_norm(gaps[n:][held[n:]] - self._rows @ move)[:n]
        )

    def _require_kept(self, move: Array, gaps: Array) -> None:
        """One that is reached but bears no multiplier would bind for one sign of the change."""
        answer = self._answer
        reached = np.concatenate([move, answer.here.jacobian @ move])
        slips = np.abs(reached - gaps) * answer.active / answer.scale
        size = max(max_norm(reached / answer.scale), max_norm(gaps * answer.active / answer.scale))
        if slips.max() <= _SLIP * size:
            return
        if not answer.held[entry := int(np.argmax(slips))]:
            raise answer.weakly_active(entry)
        raise SensitivityError(
            f"No derivative exists: {answer.name(entry)} depends on other active constraints, and "
            "p moves them apart. Remove one of them, or move p."
        )


class ByDifferences(Derivative):
    """`space_at(p)` is the problem for other parameters. Its cost is called on its own set."""

    def __init__(
        self, answer: Answer, p: Array, space_at: Callable[[Array], ImplicitSpace]
    ) -> None:
        super().__init__(answer, p)
        self._space_at, self._shape = space_at, p.shape
        is_rough = answer.cost.function.jacobian_source == DIFFERENCES
        self._step = (
            _ROUGH_STEP if is_rough or answer.here.system.is_by_differences else _EXACT_STEP
        )

    def push(self, direction: Array) -> tuple[Array, float]:
        """A parameter that is merely close to zero moves nothing, and then gets a unit step."""
        for floor in (0.0, 1.0):
            sizes = np.where(self._p == 0, 1.0, np.maximum(np.abs(self._p), floor))
            length = self._step / (max_norm(direction / sizes) + TINY)
            ahead, behind = (self._newton_point(self._p + s * length * direction) for s in (1, -1))
            move, cost, gaps = ((a - b) / (2 * length) for a, b in zip(ahead, behind, strict=True))
            is_felt = length * max_norm(move / self._answer.scale[: self._n]) > 1e-3 * self._step
            if is_felt or np.abs(self._p[direction != 0]).min() > 1e-2:
                break
        self._require_kept(move, gaps)
        return move, float(cost)

    def _newton_point(self, p: Array) -> tuple[Array, Any, Array]:
        """The answer and the cost to second order, and the gaps at the old answer."""
        answer, space, n = self._answer, self._space_at(p.reshape(self._shape)), self._n
        old, scaled_set, system = answer.here, space.scaled_set, space.scaled_set.system
        if system.rows != old.system.rows:
            raise SensitivityError("program(p) must have the same constraints for every p.")
        limits = np.where(answer.is_at_lower, system.box.lower, system.box.upper)
        before = np.where(answer.is_at_lower, old.system.box.lower, old.system.box.upper)
        shifts = np.nan_to_num(limits - before)
        gaps = shifts - np.append(np.zeros(n), system.values(old.x) - old.values)
        x = system.bounds.clip(old.x + self._normal(gaps))
        targets = np.where(answer.held[n:], old.values + shifts[n:], np.nan)
        if (restored := Restorer(scaled_set.linearize(x))(x, targets)) is None:
            self._require_kept(x - old.x, gaps)
            raise SensitivityError("No derivative exists: the set vanishes right beside this p.")
        cost = Cost(space.objective, scaled_set, restored)
        if cost.differences is not None and answer.cost.differences is not None:
            cost.differences.resume(answer.cost.differences.steps)
        if (gradient := cost.gradient(restored, cost.first_value, is_rough=False)) is None:
            raise SensitivityError("The cost's gradient is NaN or inf right beside this p.")
        residual = gradient + scaled_set.linearize(restored).pull_back(answer.multipliers)[:n]
        return restored - self._inverse @ residual, cost.first_value, gaps


class ByRecording(Derivative):
    """`graph` gives the cost, the rows, and then the lower and the upper limits of w."""

    def __init__(self, answer: Answer, p: Array, graph: Graph) -> None:
        super().__init__(answer, p)
        self._graph, self._at = graph, graph.at(np.append(answer.here.x, self._p))
        weights = np.concatenate([[1.0], answer.multipliers, np.zeros(2 * answer.held.size)])
        self._hessian = graph.hessian_product(self._at, weights)

    def push(self, direction: Array) -> tuple[Array, float]:
        answer, n = self._answer, self._n
        changes = self._graph.push(self._at, np.append(np.zeros(n), direction))
        rows, (lower, upper) = changes[1 : 1 + answer.multipliers.size], self._limits(changes)
        gaps = np.where(answer.is_at_lower, lower, upper) - np.append(np.zeros(n), rows)
        move = self._normal(gaps)
        move = move - self._inverse @ self._hessian(np.append(move, direction))[:n]
        self._require_kept(move, gaps)
        return move, float(changes[0] + answer.model.primal_dual.euclidean_gradient @ move)

    def pull(self, weights: Array) -> Array:
        answer, n, held = self._answer, self._n, self._answer.held
        if answer.active.any():  # if a derivative fails to exist, it does in general position
            self.push(np.random.default_rng(0).uniform(1, 2, self._p.size) * (abs(self._p) + 1e-3))
        bent = self._hessian(np.append(self._inverse @ weights, np.zeros(self._p.size)))
        rest, of_gaps = weights - bent[:n], np.zeros(held.size)
        scaled = np.append(self._speed * rest, np.zeros(self._rows.shape[0]))
        of_rows = self._factors.solve(self._factors.matrix.times(scaled))
        of_gaps[n:][held[n:]], of_gaps[:n] = of_rows, (rest - of_rows @ self._rows) * held[:n]
        sides = (of_gaps * answer.is_at_lower, of_gaps * ~answer.is_at_lower)
        seed = np.concatenate([[0.0], -of_gaps[n:], *sides])
        return np.asarray(self._graph.pull(self._at, seed)[n:] - bent[n:])

    def _limits(self, outputs: Array) -> Array:
        return outputs[-2 * self._answer.held.size :].reshape(2, -1)


def joint_graph(program: Callable[[Any], Any], answer: Answer, p: Array) -> Graph | None:
    """For SciPy's arguments. None unless it can be recorded, and agrees with the run."""
    here, system = answer.here, answer.here.system
    members = sorted(range(len(system.members)), key=lambda i: system.members[i].rows.start)
    z, n, shape = np.append(here.x, p), here.x.size, p.shape

    def outputs(z: Any) -> Any:
        x, arguments = z[:n], program(z[n:].reshape(shape) if shape else z[n])
        given, args = arguments.get("constraints") or [], arguments.get("args", ())
        listed = list(given) if isinstance(given, list | tuple) else [given]
        cost = arguments["fun"](x, *(args if isinstance(args, tuple) else (args,)))
        parts = [_rows(listed[i], x) for i in members]
        sides = [_bounds(arguments.get("bounds"), n), *(part[1:] for part in parts)]
        values = [np.ravel(cost[0] if isinstance(cost, tuple) else cost), *(a[0] for a in parts)]
        return np.concatenate([*values, *(a[0] for a in sides), *(a[1] for a in sides)])

    def _rows(given: Any, x: Any) -> list[Any]:
        if isinstance(given, Mapping):
            values = given["fun"](x, *given.get("args", ()))
            limits = (0.0, 0.0 if given["type"].lower() == "eq" else np.inf)
        else:
            values = given.A @ x if isinstance(given, LinearConstraint) else given.fun(x)
            limits = (given.lb, given.ub)
        values = np.ravel(np.array(values))
        return [values, *(np.ravel(np.array(side)) + np.zeros(values.size) for side in limits)]

    def _bounds(given: Any, size: int) -> list[Any]:
        if isinstance(given, Bounds):
            return [side + np.zeros(size) for side in (given.lb, given.ub)]
        pairs = [(None, None)] if given is None or not len(given) else given
        return [
            np.array([far if pair[i] is None else pair[i] for pair in pairs]) + np.zeros(size)
            for i, far in enumerate((-np.inf, np.inf))
        ]

    # The recorder copies only code that it takes for the user's, or for a wrapper of it.
    recording = record([outputs], z)
    truth = np.concatenate([[answer.model.cost], here.values, system.box.lower, system.box.upper])
    if recording.faults or recording.ties or recording.graph.rows != truth.size:
        return None
    slack = 1e-9 * np.concatenate(
        [[answer.model.gradient_size], here.row_scale, *[answer.scale] * 2]
    )
    return (
        recording.graph
        if np.isclose(recording.graph.at(z).values, truth, 1e-9, slack).all()
        else None
    )
