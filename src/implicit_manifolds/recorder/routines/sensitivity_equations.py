"""How the solution of an ODE y' = f(t, y, p) depends on its start, its times and its parameters.

The sensitivities S = ∂y/∂(y₀, p) obey the linear equations S' = (∂f/∂y) S + [0, ∂f/∂p]. So they are
solved on all steps at once, along the trajectory that the real integrator found, by Radau's method
of order five, which suits stiff ones too.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.recorder.arrays import as_array, operand
from implicit_manifolds.recorder.graph.tape import RECORDING, stop
from implicit_manifolds.recorder.primitives import plain, to_first_order
from implicit_manifolds.recorder.routines.callbacks import Callback, Inputs
from implicit_manifolds.recorder.routines.jumps import Jump, jumps_along
from implicit_manifolds.recorder.scalars import Symbolic

# The nodes c and the Butcher matrix of Radau IIA with three stages.
_NODES = np.array([0.4 - 0.6**0.5 / 10**0.5, 0.4 + 0.6**0.5 / 10**0.5, 1.0])
_WEIGHTS = polynomial.polyval(
    _NODES, polynomial.polyint(np.linalg.inv(np.vander(_NODES, increasing=True)))
).T
# A step is halved at most this often.
_MAX_HALVINGS = 14
# Halving ends once more steps than this need it, which bounds the work.
_MOST_STEPS = 20_000
# The ends of a step are evaluated this share of it inside, where a control may switch.
_INSIDE = 1e-9
# Past this many operations, differences are sure to be quicker.
_MOST_WORK = 2e10


class Trajectory:
    """One solution y(t) of an ODE, which makes nodes for its states.

    `inputs` makes the arguments of the `rates` f from z = (t, y). `states` interpolates y(t), and
    `steps` are some of the integrator's times. `start` is (t₀, y₀), and `tolerances` is (rtol,
    atol).
    """

    def __init__(
        self,
        rates: Callback,
        inputs: Inputs,
        states: Callable[[Array], Array],
        steps: Array,
        start: tuple[Any, Any],
        tolerances: tuple[Any, ...],
    ) -> None:
        self._rates, self._inputs, self._states, self._steps = rates, inputs, states, steps
        self._first_time, self._first_state = operand(start[0]), as_array(start[1]).ravel()
        self._size, self._tolerances = self._first_state.size, tolerances
        self._accuracy = float(np.clip(np.min(tolerances[0]) * 10, 1e-8, 1e-4))
        self._jumps: list[Jump] = []

    def at(self, times: Any, values: Array) -> Any:
        """Return nodes for the states that have these `values`, with a row for each time."""
        times = operand(times)
        parameters = self._rates.parameters
        first: Any = self._first_state
        if isinstance(self._first_time, Symbolic):
            rate = self.slopes(self._steps[:1], first.numbers[None], 1)[0]
            first = first - rate * (self._first_time - plain(self._first_time))
        inputs = as_array(np.concatenate([first, parameters]))
        states = values
        if (varies := inputs.nodes != 0).any():
            slopes = self._sensitivities(plain(times), values, varies)
            states = to_first_order(values, slopes, inputs[varies])
        if isinstance(times, Symbolic):
            rates = self.slopes(plain(times), values, -1)
            states = to_first_order(states, rates[..., None], as_array(times)[:, None, None])
        RECORDING.get().is_rough |= not self._rates.is_smooth
        errors = self._tolerances[0] * np.abs(values) + self._tolerances[1]
        RECORDING.get().add_noise(
            as_array(states).nodes, errors * (plain(times) != self._steps[0])[:, None]
        )
        return states

    def slopes(self, times: Array, states: Array, side: int) -> Array:
        """Return the rates f just after these times if `side` is 1, or just before them if -1."""
        inside = times + side * _INSIDE * (self._steps[-1] - self._steps[0])
        return self._rates.linearized(np.column_stack([inside, states]), self._inputs)[0]

    def _sensitivities(self, times: Array, values: Array, varies: Any) -> Array:
        """Return S at each time, with a column for each entry of (y₀, p) that `varies`."""
        size = self._size
        sign = 1.0 if self._steps[-1] >= self._steps[0] else -1.0
        steps = self._steps[sign * self._steps < np.max(sign * times)]
        mesh = sign * np.unique(sign * np.concatenate([self._steps[:1], steps, times]))
        scale = np.abs(np.vstack([values, self._states(mesh)])).max(axis=0)
        scale = np.where(scale > 0, scale, scale.max() or 1.0)
        columns = np.flatnonzero(varies[size:])
        first = np.hstack([np.eye(size)[:, varies[:size]], np.zeros((size, columns.size))])
        if mesh.size == 1:
            return np.tile(first, (times.size, 1, 1))
        mesh = sign * np.unique(sign * np.append(mesh, self._breaks(mesh)))
        mesh, slopes = self._refined(mesh, first, columns, scale[:, None])
        return np.asarray(slopes[np.searchsorted(sign * mesh, sign * times)])

    def _breaks(self, mesh: Array) -> Array:
        """Find the times within the mesh at which the rates jump, or pass a table's knot."""
        inside = mesh.copy()
        inside[[0, -1]] += np.array([1, -1]) * _INSIDE * (mesh[-1] - mesh[0])
        self._jumps = jumps_along(self._rates, self._inputs, self._points, inside)
        knots = self._rates.knots_along(self._points, inside)
        return np.append(knots, [(jump.before, jump.after) for jump in self._jumps])

    def _refined(
        self, mesh: Array, first: Array, columns: Any, scale: Array
    ) -> tuple[Array, Array]:
        """Return a finer mesh and the sensitivities on it. A step is halved if its halves differ.

        They are compared on the sensitivities themselves, which lack the fast modes of a stiff ODE.
        """
        starts, ends, middles = mesh[:-1], mesh[1:], (mesh[:-1] + mesh[1:]) / 2
        stacked = self._radau(np.r_[starts, starts, middles], np.r_[ends, middles, ends], columns)
        maps = stacked.reshape(3, starts.size, *stacked.shape[1:])  # a step, and its two halves
        for halvings in itertools.count():
            joined = _applied(maps[2], maps[1])
            carried = [first]
            for step in joined:
                carried.append(_applied(step, carried[-1]))
            slopes = np.array(carried)
            allowed = self._accuracy * scale * np.abs(slopes / scale).max(axis=(0, 1))
            errors = np.abs(_applied(maps[0], slopes[:-1]) - slopes[1:])
            rough = np.flatnonzero((errors > allowed).any(axis=(1, 2)))
            if not 0 < rough.size <= _MOST_STEPS or halvings == _MAX_HALVINGS:
                break
            points = mesh[rough] + np.arange(5)[:, None] / 4 * (mesh[rough + 1] - mesh[rough])
            quarters = np.split(self._radau(points[:-1].ravel(), points[1:].ravel(), columns), 4)
            later = np.array([maps[2, rough], *quarters[2:]])
            maps[:, rough] = maps[1, rough], *quarters[:2]
            maps = np.insert(maps, rough + 1, later, axis=1)
            mesh = np.insert(mesh, rough + 1, points[2])
        return mesh, slopes

    def _radau(self, starts: Array, ends: Array, columns: Any) -> Array:
        """Return [∂y(end)/∂y(start), ∂y(end)/∂p] for each step, in these `columns` of p."""
        size, count, lengths = self._size, starts.size, ends - starts
        work = count * 9 * size * size * (3 * size + columns.size)
        if work > _MOST_WORK:
            stop("its ODE has so many states that differences are quicker")
        RECORDING.get().rule_work += 300 + count * 5 + work / 3e3
        times = (starts[:, None] + lengths[:, None] * (_NODES - _INSIDE)).ravel()
        jacobians = self._rates.linearized(self._points(times), self._inputs)[1]
        jacobians = jacobians.reshape(count, 3, size, -1)[..., 1:] * lengths[:, None, None, None]
        coupling = np.einsum("ij,kjab->kiajb", _WEIGHTS, jacobians[..., :size])
        matrices = np.eye(3 * size) - coupling.reshape(count, 3 * size, 3 * size)
        forces = _WEIGHTS @ jacobians[..., size + columns].reshape(count, 3, -1)
        # Only the last stage is needed, which is the step's end.
        last = np.linalg.solve(matrices.mT, np.eye(3 * size)[None, :, -size:]).mT
        of_start = last.reshape(count, size, 3, size).sum(axis=2)
        maps = np.concatenate([of_start, last @ forces.reshape(count, 3 * size, columns.size)], 2)
        for jump in self._jumps:  # the saltation matrix: one rate holds for longer than the other
            of_time, of_state, of_parameters = np.split(jump.normal, [1, 1 + size])
            if speed := of_time[0] + of_state @ jump.values[0]:
                advance = np.append(of_state, of_parameters[columns]) / speed
                spans_jump = (starts == jump.before) & (lengths != 0)
                maps[spans_jump] += np.outer(jump.values[1] - jump.values[0], advance)
        return maps

    def _points(self, times: Array) -> Array:
        """Return z = (t, y(t)) for each time."""
        return np.column_stack([times, self._states(times)])


def _applied(maps: Array, slopes: Array) -> Array:
    """Return Φ S + [0, Ψ], which carries the sensitivities S over steps with the maps [Φ, Ψ]."""
    size = maps.shape[-2]
    carried = maps[..., :size] @ slopes
    carried[..., carried.shape[-1] + size - maps.shape[-1] :] += maps[..., size:]
    return np.asarray(carried)
