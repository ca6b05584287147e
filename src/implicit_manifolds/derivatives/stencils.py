"""Where the differences of a cost may step: inside every bound and inequality that leaves room."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from implicit_manifolds.common.arrays import (
    Array,
    Mask,
    Matrix,
    dense,
    magnitudes,
    max_norm,
    scale_columns,
    times,
    unit_rows,
)
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.linalg.quadratic import shortest_within

# A way inside that is longer than this many steps counts as no room.
_LONGEST_LEAN = 30.0
# Past this share of max(1, |x|), a constraint's curvature can carry a step across it.
_SHORT = 3e-5


@dataclass(frozen=True, eq=False)
class Stencil:
    """The n + 1 directions along which a cost is differenced.

    Variable i has dᵢ = hᵢ eᵢ, made tangent to the kept equalities. If it `leans`, because it has no
    room on either side, the inward vector `lean` is added. The last direction is `lean` itself,
    whose slope is subtracted again.
    """

    steps: Array
    is_central: Mask
    leans: Mask
    lean: Array
    #: An orthonormal basis of the kept equalities' normals, in units of the steps.
    normals: Array | None

    def direction(self, index: int) -> Array:
        if index == self.steps.size:
            return self.lean
        direction = self.lean.copy() if self.leans[index] else np.zeros(self.steps.size)
        direction[index] += self.steps[index]
        if self.normals is not None:
            direction -= self.steps * (self.normals @ self.normals[index])
        return direction

    @cached_property
    def is_used(self) -> Mask:
        """Which of the n + 1 directions need a call."""
        return np.append(self.steps != 0, self.leans.any())

    def gradient(self, slopes: Array) -> Array:
        """Return ∇f from the slopes sᵢ = ∇f · dᵢ: sᵢ / hᵢ, or (sᵢ − ∇f · lean) / hᵢ if i leans."""
        along_axes = slopes[:-1] - np.where(self.leans, slopes[-1], 0.0)
        return np.asarray(along_axes / np.where(self.steps == 0, np.inf, self.steps))

    def resembles(self, other: "Stencil") -> bool:
        """Say whether two stencils have the same directions, to 1e-4 of the steps."""
        scale = 1e-4 * np.abs(self.steps)
        close = (np.abs(self.steps - other.steps) <= scale) & (self.leans == other.leans)
        return bool((close & (np.abs(self.lean - other.lean) <= scale)).all())


@dataclass(frozen=True, eq=False)
class LocalConstraints:
    """The constraints to first order around x.

    `room` is how far each row may change: without limit for an equality that is not `kept`.
    `restore` moves a point back onto the kept equalities and within the inequalities.
    """

    x: Array
    bounds: Box
    jacobian: Matrix
    room: Box
    kept: Mask
    restore: Callable[[Array], Array | None]

    @classmethod
    def of_bounds(cls, x: Array, bounds: Box) -> "LocalConstraints":
        none = np.empty(0)
        return cls(x, bounds, np.empty((0, x.size)), Box(none, none), none > 0, bounds.clip)

    def moved_to(self, point: Array) -> "LocalConstraints":
        """Return the same linearised constraints, around a point close by."""
        change = times(self.jacobian, point - self.x)
        room = Box(np.minimum(self.room.lower - change, 0), np.maximum(self.room.upper - change, 0))
        return replace(self, x=point, room=room)

    def place(self, offset: Array) -> Array | None:
        """Return x + offset, moved back onto the set if need be, or None if that fails."""
        point = self.x + offset
        if self._keeps_equalities:
            return self.restore(self.bounds.clip(point))
        if self._has_inequalities and max_norm(offset / self._sizes) > _SHORT:
            return self.restore(self.bounds.clip(point))
        return point if self.bounds.is_free else self.bounds.clip(point)

    def is_plain(self, stencil: Stencil) -> bool:
        """Say whether each direction is just hᵢ eᵢ, and needs no `place`."""
        is_short = not self._has_inequalities or max_norm(stencil.steps / self._sizes) <= _SHORT / 2
        return is_short and not (self._keeps_equalities or stencil.leans.any())

    def stencil(self, lengths: Array) -> Stencil:
        """Return a stencil with steps of about these lengths.

        Each direction can be followed twice over, and a central one once backwards too.
        """
        x = self.x
        lengths = (x + np.minimum(lengths, self.bounds.width / 10)) - x
        if self._keeps_equalities:
            return self._tangent_stencil(lengths)
        unit = 1 / self._zero_to_inf(lengths)
        # How many steps each variable has room for: within its bounds, and then within the rows.
        up, down = (self.bounds.upper - x) * unit, (x - self.bounds.lower) * unit
        outward = np.where(up >= np.minimum(down, 4), 1.0, -1.0)
        rows, columns, changes = self._changes(lengths)
        for room, change in ((up, changes), (down, -changes)):
            limit = np.where(change > 0, self.room.upper[rows], self.room.lower[rows])
            np.minimum.at(room, columns, limit / change)
        leans = (np.maximum(up, down) < 4) & (lengths > 0)
        steps = np.where(leans, outward, np.where(up >= np.minimum(down, 4), 1.0, -1.0)) * lengths
        lean = None
        if leans.any():
            reach = np.zeros(self.kept.size)
            np.maximum.at(reach, rows, np.abs(changes))
            lean = self._lean(lengths, Box(-reach, reach), Box(-lengths * leans, lengths * leans))
        is_central = np.append(np.minimum(up, down) >= 2, False)
        if lean is None:
            return Stencil((x + steps) - x, is_central, np.zeros_like(leans), 0 * x, None)
        return Stencil((x + steps) - x, is_central, leans, (x + lean) - x, None)

    def line(self, lengths: Array, seed: int) -> Array:
        """Return a random offset of about these lengths, which can be followed once."""
        lengths = np.minimum(lengths, self.bounds.width / 4)
        offset = self.bounds.inward(self.x, 20 * lengths, seed) / 20
        if self._keeps_equalities:
            normals = self._normals(lengths)
            offset -= lengths * (normals @ (offset / self._zero_to_inf(lengths) @ normals))
        if not (self._keeps_equalities or self._has_inequalities):
            return offset
        change = times(self.jacobian, offset)
        lean = self._lean(lengths, Box(change, change), Box(offset, offset))
        return offset if lean is None else offset + lean

    def inside(self, lengths: Array) -> Array:
        """Return an offset from which there is room for any step s with ‖s / lengths‖ ≤ 1."""
        reach = self._row_lengths(lengths)
        lean = self._lean(lengths, Box(-reach, reach), Box(-lengths, lengths))
        if lean is None:
            return self.bounds.push_inside(self.x, 4 * lengths, 0.25) - self.x
        return lean

    def tangent_part(self, gradient: Array) -> Array:
        """Remove the part normal to the kept equalities, which differences cannot measure."""
        if not self._keeps_equalities:
            return gradient
        normals = self._normals((~self.bounds.fixed).astype(float))
        return gradient - normals @ (gradient @ normals)

    def _tangent_stencil(self, lengths: Array) -> Stencil:
        lean, normals = self.inside(4 * lengths) / 4, self._normals(lengths)
        leans = (lengths > 0) & lean.any()
        return Stencil(lengths, np.append(~leans, False), leans, lean, normals)

    def _lean(self, lengths: Array, changes: Box, moves: Box) -> Array | None:
        """Return the shortest tangent u that makes room for a step, or None if there is none.

        The step changes the rows within `changes`, and the variables within `moves`. With u added,
        it takes at most a quarter of the room, and turns inwards where there is none.
        """

        def wanted(room: Box, span: Box) -> Box:
            margin = 0.25 * np.maximum(span.upper, -span.lower)
            return Box(room.lower / 4 - span.lower + margin, room.upper / 4 - span.upper - margin)

        of_variables = wanted(Box(self.bounds.lower - self.x, self.bounds.upper - self.x), moves)
        unit, longest = 1 / self._zero_to_inf(lengths), _LONGEST_LEAN * (lengths > 0)
        box = Box(
            np.maximum(of_variables.lower * unit, -longest),
            np.minimum(of_variables.upper * unit, longest),
        )
        matrix = scale_columns(self.jacobian, lengths)
        limits = wanted(self.room, changes)
        limits = Box(*(np.where(self.kept, 0.0, side) for side in (limits.lower, limits.upper)))
        matters = limits.slack(np.zeros(self.kept.size)) < times(magnitudes(matrix), longest)
        lean = shortest_within(box, matrix[matters], limits[matters])
        return None if lean is None else lean * lengths

    def _changes(self, lengths: Array) -> tuple[np.ndarray, np.ndarray, Array]:
        """Return (i, j, Jᵢⱼ hⱼ) for the rows i that are within four steps of a limit."""
        near = self.room.slack(np.zeros(self.kept.size)) < 4 * times(self._magnitudes, lengths)
        changes = scale_columns(self.jacobian[near], lengths)
        if isinstance(changes, np.ndarray):
            rows, columns = np.nonzero(changes)
            return np.flatnonzero(near)[rows], columns, changes[rows, columns]
        entry_rows, entry_columns, entries = sp.find(changes)
        return np.flatnonzero(near)[entry_rows], entry_columns, entries

    def _normals(self, lengths: Array) -> Array:
        """Return an orthonormal basis of the kept equalities' normals, in units of `lengths`."""
        rows = dense(self.jacobian[self.kept]) * lengths
        return scipy.linalg.orth(unit_rows(rows).T, 1e-7)

    def _row_lengths(self, lengths: Array) -> Array:
        return np.sqrt(times(self._magnitudes**2, lengths**2))

    @staticmethod
    def _zero_to_inf(lengths: Array) -> Array:
        return np.where(lengths > 0, lengths, np.inf)

    @cached_property
    def _magnitudes(self) -> Matrix:
        return magnitudes(self.jacobian)

    @cached_property
    def _sizes(self) -> Array:
        return np.maximum(np.abs(self.x), 1.0)

    @cached_property
    def _keeps_equalities(self) -> bool:
        return bool(self.kept.any())

    @cached_property
    def _has_inequalities(self) -> bool:
        return self.room.has_curves
