"""A constraint's complex result as real rows, in a way that every backend can trace."""

from collections.abc import Callable
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.common.validation import real_array
from implicit_manifolds.derivatives.autodiff.backend import load_backend
from implicit_manifolds.derivatives.definition import Setting
from implicit_manifolds.errors import InputError

# A part is only rounding if it stays below this share of how much the other part varies.
_ROUNDING = 1e-11


class ComplexResult:
    """Calling it gives [real parts, imaginary parts].

    The diagonal of a Hermitian matrix has imaginary parts that are zero but for rounding. Scaled to
    unit length, their rows would pass for constraints, so they are made exactly zero.
    """

    #: A recording copies such an object, and with it the user's function.
    holds_user_code = True

    def __init__(self, function: Callable[[Any], Any], setting: Setting, x: Array) -> None:
        self._function, self._setting = function, setting
        self._mask: Array | None = None
        self._backend = load_backend(setting.backend)(self, x.shape)
        first, second = (
            real_array(self._backend.plain_value(self.probe(x, 0.1, seed)), "The result of c")
            for seed in (0, 1)
        )
        self.size, self._variation = first.size // 2, np.abs(first - second)[::-1]
        is_rounding = np.maximum(np.abs(first), np.abs(second)) < _ROUNDING * self._variation
        if is_rounding.any():
            self._mask = np.where(is_rounding, 0.0, 1.0)

    @classmethod
    def detect(
        cls, function: Callable[[Any], Any], setting: Setting, x: Array
    ) -> "ComplexResult | None":
        first = load_backend(setting.backend)(function, x.shape).plain_value(x)
        return cls(function, setting, x) if _is_complex(first) else None

    def __call__(self, x: Any) -> Any:
        result = self._function(x)
        parts = [_part(result, name) for name in ("real", "imag")]
        if self._mask is None:
            return parts
        if type(x) is np.ndarray:
            self._require_rounding(np.abs(real_array(parts, "The result of c")), self._mask)
        return _masked(parts, self._mask)

    def probe(self, x: Array, length: float, seed: int = 0) -> Array:
        found = self._setting.ray(x, seed)(length)
        return x if found is None else found

    def values(self, x: Array) -> Array:
        return real_array(self._backend.plain_value(x), "The result of c").ravel()

    def _require_rounding(self, parts: Array, mask: Array) -> None:
        if (parts * (1 - mask) > 1e-8 * (1 + self._variation + parts[::-1])).any():
            raise InputError(
                "An entry of c was purely real or purely imaginary near the start, and is not "
                "here. Return its real and imaginary parts as two real entries."
            )


def _is_complex(result: Any) -> bool:
    if isinstance(result, list | tuple):
        return any(map(_is_complex, result))
    return "complex" in str(getattr(result, "dtype", type(result)))


def _part(result: Any, name: str) -> Any:
    if isinstance(result, list | tuple):
        return [_part(each, name) for each in result]
    return getattr(result + 0j, name)  # PyTorch has no `imag` of a real tensor


def _masked(parts: Any, mask: Array) -> Any:
    if isinstance(parts, list):
        return list(map(_masked, parts, mask))
    return parts * (parts.new_tensor(mask) if hasattr(parts, "new_tensor") else mask)
