"""Several arrays, real or complex, as one flat real vector."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array, Shape
from implicit_manifolds.common.caching import cached_property


@dataclass(frozen=True)
class Packing:
    """A complex array takes its real parts and then its imaginary ones."""

    shapes: tuple[Shape, ...]
    is_complex: tuple[bool, ...]

    @classmethod
    def of(cls, arrays: Sequence[Any]) -> "Packing":
        return cls(tuple(map(np.shape, arrays)), tuple(map(np.iscomplexobj, arrays)))

    @property
    def size(self) -> int:
        return int(self.spans[-1].stop)

    @cached_property
    def spans(self) -> list[slice]:
        pairs = zip(self.shapes, self.is_complex, strict=True)
        ends = np.cumsum([0, *(math.prod(shape) * (1 + both) for shape, both in pairs)]).tolist()
        return list(map(slice, ends, ends[1:]))

    def pack(self, arrays: Sequence[Any]) -> Array:
        parts = [
            part
            for array, is_complex in zip(arrays, self.is_complex, strict=True)
            for part in ((np.real(array), np.imag(array)) if is_complex else (array,))
        ]
        return np.concatenate(parts, axis=None, dtype=float)

    def unpack(self, flat: Any) -> list[Any]:
        """By slices and arithmetic alone, which every backend can trace."""
        arrays = []
        for shape, is_complex, span in zip(self.shapes, self.is_complex, self.spans, strict=True):
            middle = (span.start + span.stop) // 2
            part = (
                flat[span.start : middle] + 1j * flat[middle : span.stop]
                if is_complex
                else flat[span]
            )
            arrays.append(part.reshape(shape))
        return arrays
