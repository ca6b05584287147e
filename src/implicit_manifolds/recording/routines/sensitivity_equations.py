"""How the solution of an ODE depends on its start, its times and its parameters.

The sensitivity equations S' = A(t) S + B(t) are linear. So they are solved on all steps at once,
along the trajectory that the real integrator found, by Radau's method of order five, which suits
stiff ones too.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from implicit_manifolds.common.arrays import TINY, Array
from implicit_manifolds.graph.tape import RECORDING, stop
from implicit_manifolds.recording.arrays import as_array, operand
from implicit_manifolds.recording.primitives import plain, to_first_order
from implicit_manifolds.recording.routines.callbacks import Callback
from implicit_manifolds.recording.scalars import Symbolic

_NODES = np.array([0.4 - 0.6**0.5 / 10**0.5, 0.4 + 0.6**0.5 / 10**0.5, 1.0])
_WEIGHTS = polynomial.polyval(
    _NODES, polynomial.polyint(np.linalg.inv(np.vander(_NODES, increasing=True)))
).T
# A step is halved at most this often, and no more than so many steps are halved at once.
_MAX_HALVINGS, _MOST_STEPS = 14, 20_000
# The ends of a step are evaluated this share of it inside, where a control may switch.
_INSIDE = 1e-9
# Past this many operations, differences are sure to be quicker.
_MOST_WORK = 2e10


class Trajectory:
    """One solution. `states` interpolates it, and `steps` are some of the integrator's times.

    `inputs` makes the arguments of the `rates` from a time followed by a state.
    """

    def __init__(
        self,
        rates: Callback,
        inputs: Callable[[Any], tuple[Any, ...]],
        states: Callable[[Array], Array],
        steps: Array,
        start: tuple[Any, Any],
        tolerances: tuple[Any, ...],
    ) -> None:
        self._rates, self._inputs, self._states, self._steps = rates, inputs, states, steps
        self._first_time, self._first_state = operand(start[0]), as_array(start[1]).ravel()
        self._size, self._tolerances = self._first_state.size, tolerances
        self._accuracy = float(np.clip(np.min(tolerances[0]) * 10, 1e-8, 1e-4))

    def at(self, times: Any, values: Array) -> Any:
        """Return nodes for the states that have these `values`, with a row for each time."""
        times, parameters = operand(times), self._rates.parameters
        first: Any = self._first_state
        if isinstance(self._first_time, Symbolic):
            rate = self.slopes(self._steps[:1], first.numbers[None], 1)[0]
            first = first - rate * (self._first_time - plain(self._first_time))
        inputs, found = as_array(np.concatenate([first, parameters])), values
        if (varies := inputs.nodes != 0).any():
            slopes = self._sensitivities(plain(times), values, varies)
            found = to_first_order(values, slopes, inputs[varies])
        if isinstance(times, Symbolic):
            rates = self.slopes(plain(times), values, -1)
            found = to_first_order(found, rates[..., None], as_array(times)[:, None, None])
        errors = self._tolerances[0] * np.abs(values) + self._tolerances[1]
        RECORDING.get().add_noise(
            as_array(found).nodes, errors * (plain(times) != self._steps[0])[:, None]
        )
        return found

    def slopes(self, times: Array, states: Array, side: int) -> Array:
        """Return the rates just after these times, or just before them."""
        inside = times + side * _INSIDE * (self._steps[-1] - self._steps[0])
        return self._rates.linearized(np.column_stack([inside, states]), self._inputs)[0]

    def _sensitivities(self, times: Array, values: Array, varies: Any) -> Array:
        size, sign = self._size, 1.0 if self._steps[-1] >= self._steps[0] else -1.0
        steps = self._steps[sign * self._steps < np.max(sign * times)]
        mesh = sign * np.unique(sign * np.concatenate([self._steps[:1], steps, times]))
        scale = np.abs(np.vstack([values, self._states(mesh)])).max(axis=0)
        scale = np.where(scale > 0, scale, scale.max() or 1.0)
        maps = self._maps(mesh[:-1], mesh[1:], np.flatnonzero(varies[size:]), scale)
        current = np.hstack(
            [np.eye(size)[:, varies[:size]], np.zeros((size, maps.shape[2] - size))]
        )
        found, first = [current], int(np.count_nonzero(varies[:size]))
        for step in maps:
            current = step[:, :size] @ current
            current[:, first:] += step[:, size:]
            found.append(current)
        return np.array(found)[np.searchsorted(sign * mesh, sign * times)]

    def _maps(self, starts: Array, ends: Array, columns: Any, scale: Array) -> Array:
        """Return for each step the derivatives of its end, in its start and in the parameters.

        A step whose halves give another is replaced by them.
        """
        size, levels = self._size, []
        if not starts.size:
            return np.zeros((0, size, size + columns.size))
        middles = (starts + ends) / 2
        three = self._radau(np.r_[starts, starts, middles], np.r_[ends, middles, ends], columns)
        whole, halves = three[: starts.size], three[starts.size :]
        pushes = np.abs(whole[..., size:] / scale[:, None]).max(axis=1).sum(axis=0)
        allowed = self._accuracy * scale[:, None] * np.append(1 / scale, pushes + TINY)
        for halvings in range(_MAX_HALVINGS + 1):
            joined = _chained(halves)
            is_rough = (np.abs(joined - whole) > allowed).any(axis=(1, 2))
            is_rough &= halvings < _MAX_HALVINGS and is_rough.sum() <= _MOST_STEPS
            levels.append((joined, is_rough))
            if not is_rough.any():
                break
            starts, ends = (
                np.r_[a[is_rough], b[is_rough]] for a, b in ((starts, middles), (middles, ends))
            )
            whole, middles = halves[np.tile(is_rough, 2)], (starts + ends) / 2
            halves = self._radau(np.r_[starts, middles], np.r_[middles, ends], columns)
        found = levels.pop()[0]
        for joined, is_rough in reversed(levels):
            joined[is_rough] = _chained(found)
            found = joined
        return found

    def _radau(self, starts: Array, ends: Array, columns: Any) -> Array:
        size, count, lengths = self._size, starts.size, ends - starts
        if (work := count * 9 * size * size * (3 * size + columns.size)) > _MOST_WORK:
            stop("its ODE has so many states that differences are quicker")
        RECORDING.get().rule_work += 300 + count * 5 + work / 3e3
        times = (starts[:, None] + lengths[:, None] * (_NODES - _INSIDE)).ravel()
        jacobians = self._rates.linearized(
            np.column_stack([times, self._states(times)]), self._inputs
        )[1]
        jacobians = jacobians.reshape(count, 3, size, -1)[..., 1:] * lengths[:, None, None, None]
        coupling = np.einsum("ij,kjab->kiajb", _WEIGHTS, jacobians[..., :size])
        matrices = np.eye(3 * size) - coupling.reshape(count, 3 * size, 3 * size)
        forces = _WEIGHTS @ jacobians[..., size + columns].reshape(count, 3, -1)
        # Only the last stage is needed, which is the step's end.
        last = np.linalg.solve(matrices.mT, np.eye(3 * size)[None, :, -size:]).mT
        of_start = last.reshape(count, size, 3, size).sum(axis=2)
        return np.concatenate(
            [of_start, last @ forces.reshape(count, 3 * size, columns.size)], axis=2
        )


def _chained(halves: Array) -> Array:
    """Join the maps of all first halves to those of the second ones, which follow them."""
    (first, second), size = np.split(halves, 2), halves.shape[1]
    joined = second[..., :size] @ first
    joined[..., size:] += second[..., size:]
    return np.asarray(joined)
