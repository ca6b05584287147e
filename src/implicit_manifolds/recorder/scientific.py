"""Rules for the functions of SciPy that costs most often call, and for those that are linear."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize
from scipy import special

from implicit_manifolds.recorder.arrays import as_array, concrete
from implicit_manifolds.recorder.linear_algebra import matmul, solve
from implicit_manifolds.recorder.primitives import RULES, records

# A linear function's matrix is read from this many numbers at most.
_LARGEST_MATRIX = 25_000_000


def linear_along_axis(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return the rule for a function that is linear in its first argument, and takes an `axis`.

    The rule is a ↦ a M, where M = function(I).
    """

    def rule(a: Any, *args: Any, axis: int = -1, **options: Any) -> Any:
        a = np.moveaxis(as_array(a), axis, -1)
        size = a.shape[-1]
        if size**2 > _LARGEST_MATRIX:
            raise NotImplementedError(f"{function.__name__} of {size} entries")
        options = {name: concrete(value) for name, value in options.items()}
        if any(np.ndim(value) > 1 for value in (*concrete(args), *options.values())):
            raise NotImplementedError(f"{function.__name__} with other points for each row")
        matrix = function(np.eye(size), *concrete(args), axis=-1, **options)
        result = matmul(a.reshape(-1, size), matrix).reshape(a.shape[:-1] + matrix.shape[1:])
        return np.moveaxis(result, -1, axis) if matrix.ndim > 1 else result[()]

    return rule


@records(np.gradient)
def _gradient(f: Any, *spacings: Any, axis: Any = None, edge_order: int = 1) -> Any:
    """Record np.gradient as a banded linear map.

    Each slope uses three adjacent entries. So the map's values on three combs, which have ones at
    every third entry, give all its weights.
    """
    f = as_array(f)
    axes = range(f.ndim) if axis is None else np.atleast_1d(axis)
    slopes = []
    for number, along in enumerate(axes):
        spacing = concrete(spacings[number:][:1] or spacings[:1])
        size = f.shape[along]
        combs = np.equal.outer(np.arange(size) % 3, np.arange(3)).astype(float)
        compressed = np.gradient(combs, *spacing, axis=0, edge_order=edge_order)  # type: ignore[call-overload]
        columns = np.clip(np.arange(size) - 1, 0, max(size - 3, 0))[:, None] + range(min(size, 3))
        weights = np.take_along_axis(compressed, columns % 3, 1)
        neighbours = np.moveaxis(f, along, -1)[..., columns]
        slopes.append(np.moveaxis(np.sum(neighbours * weights, -1), -1, along))
    return slopes[0] if len(slopes) == 1 else tuple(slopes)


def _shifted_exponentials(a: Any, axis: Any) -> tuple[Any, Any]:
    """Return exp(a − m) and m, where m is the maximum of a at the recorded point.

    The shift m cancels, so it can be a constant. Far away, an overflow causes a new recording.
    """
    a = as_array(a)
    shift = np.max(a.numbers, axis, keepdims=True)
    return np.exp(a - shift), shift


@records(special.logsumexp)
def _logsumexp(a: Any, axis: Any = None, b: Any = 1.0, keepdims: bool = False) -> Any:
    terms, shift = _shifted_exponentials(a, axis)
    result = np.log(np.sum(terms * b, axis, keepdims=True)) + shift
    return result if keepdims else np.squeeze(result, axis)[()]


@records(special.softmax)
def _softmax(x: Any, axis: Any = None) -> Any:
    terms = _shifted_exponentials(x, axis)[0]
    return terms / np.sum(terms, axis, keepdims=True)


@records(scipy.optimize.rosen)
def _rosen(x: Any) -> Any:
    x = as_array(x)
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2, 0)


@records(scipy.linalg.solve_triangular)
def _solve_triangular(a: Any, b: Any, *, lower: bool = False) -> Any:
    return solve((np.tril if lower else np.triu)(as_array(a)), b)


RULES |= {getattr(scipy.linalg, name): RULES[getattr(np.linalg, name)] for name in ("inv", "det")}
RULES |= {fft: linear_along_axis(fft) for fft in (np.fft.fft, np.fft.ifft, np.fft.rfft)}
RULES |= {
    special.log_softmax: lambda x, axis=None: x - _logsumexp(x, axis, keepdims=True),
    scipy.linalg.solve: solve,
    scipy.linalg.norm: RULES[np.linalg.norm],
    scipy.linalg.eigh: lambda a: RULES[np.linalg.eigh](a),
    scipy.linalg.eigvalsh: lambda a: RULES[np.linalg.eigvalsh](a),
    scipy.linalg.cholesky: lambda a, lower=False: RULES[np.linalg.cholesky](a, upper=not lower),
}
