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
    #: The unused entries that follow each array, if any do.
    gaps: tuple[int, ...] = ()

    @classmethod
    def of(cls, arrays: Sequence[Any]) -> "Packing":
        return cls(tuple(map(np.shape, arrays)), tuple(map(np.iscomplexobj, arrays)))

    @property
    def size(self) -> int:
        return int(self.spans[-1].stop)

    @cached_property
    def spans(self) -> list[slice]:
        pairs = zip(self.shapes, self.is_complex, strict=True)
        sizes = np.array([math.prod(shape) * (1 + both) for shape, both in pairs], int)
        ends = np.cumsum(sizes + (self.gaps or 0)) - (self.gaps or 0)
        return list(map(slice, (ends - sizes).tolist(), ends.tolist()))

    @classmethod
    def joined(cls, parts: Sequence["Packing"]) -> "Packing":
        return cls(
            tuple(shape for part in parts for shape in part.shapes),
            tuple(both for part in parts for both in part.is_complex),
            tuple(gap for part in parts for gap in part.gaps or (0,) * len(part.shapes)),
        )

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
