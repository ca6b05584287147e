"""Many small functions as one, so that each costs little more than its own calls."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp

from implicit_manifolds.common.arrays import Array, Mask, Matrix, Shape, stack_rows
from implicit_manifolds.common.validation import function_result, real_matrix, real_vector
from implicit_manifolds.derivatives.definition import Definition
from implicit_manifolds.recorder import Recording

_NUMBERS = frozenset({float, np.float64})


class Stacked:
    """The function x ↦ (g₁(x), ..., gₖ(x)). Each member is called at `x`, to learn its shape."""

    def __init__(self, members: list[Definition], x: Array) -> None:
        self.members = members
        #: A recording of all the members at `x`, if one has been made.
        self.recording: Recording | None = None
        self.functions: list[Callable[..., Any]] = [member.function for member in members]
        results = [
            np.float64(value)
            if type(value := member.function(x.copy())) in _NUMBERS
            else function_result(value, member.name)
            for member in members
        ]
        self.shapes: list[Shape] = [result.shape for result in results]
        self.first_value: Array = np.concatenate(results, axis=None)
        self._sizes = np.array([result.size for result in results])
        self._member_of_row = np.repeat(np.arange(len(members)), self._sizes)

    def __call__(self, x: Array) -> Array:
        return self._values(x, range(len(self.members)), self._member_of_row.size)

    def take_recording(self) -> Recording | None:
        """Return the recording and forget it, since it may be out of date when next asked for."""
        recording, self.recording = self.recording, None
        return recording

    def select_rows(self, x: Array, rows: Mask, others: Array) -> Array:
        """Return the values by calling only the members of `rows`. `others` gives the rest."""
        is_needed = np.zeros(len(self.members), dtype=bool)
        is_needed[self._member_of_row[rows]] = True
        filled = is_needed[self._member_of_row]
        values = others.copy()
        values[filled] = self._values(x, np.flatnonzero(is_needed).tolist(), int(filled.sum()))
        return values

    def jacobian(self, x: Array) -> Matrix:
        """Return the Jacobians that the user gave for the members, stacked."""
        blocks = [member.jacobian(x.copy()) for member in self.members]
        if not any(map(sp.issparse, blocks)):
            flat = list(map(np.ravel, blocks))
            if np.array_equal([block.size for block in flat], self._sizes * x.size):
                return np.concatenate(flat).reshape(-1, x.size)
        return stack_rows(
            [
                real_matrix(block, f"The Jacobian of {member.name}", shape, x.shape)
                for block, member, shape in zip(blocks, self.members, self.shapes, strict=True)
            ]
        )

    def _values(self, x: Array, chosen: Iterable[int], size: int) -> Array:
        functions, copy = self.functions, x.copy
        results = [functions[number](copy()) for number in chosen]
        if len(results) == size and _NUMBERS.issuperset(map(type, results)):
            return np.fromiter(results, float, size)
        return np.concatenate(
            [
                real_vector(result, f"The result of {self.members[i].name}", self._sizes[i])
                for i, result in zip(chosen, results, strict=True)
            ]
        )
