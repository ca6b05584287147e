"""Decide whether autograd's derivatives of a function can be trusted.

Autograd can fail loudly, on `math.log` or an assignment, and silently, when a value leaves the
tape. The second kind shows only in a comparison with differences.
"""

import warnings

import numpy as np

from implicit_manifolds.arrays import EPSILON, Array, LinearMap
from implicit_manifolds.derivatives.backend import Backend


def tracing_fault(
    backend: Backend, value: LinearMap, x: Array, neighbours: list[Array]
) -> str | None:
    """Why the backend cannot differentiate the function, or None if it can.

    One agreeing neighbour is enough, since a kink or rounding can spoil any single comparison.
    """
    base = value(x)
    weights = np.random.default_rng(0).uniform(1, 2, base.size)
    changes = [weights @ (value(neighbour) - base) for neighbour in neighbours]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            here, *there = (backend.pullback(y)(weights[None])[0] for y in (x, *neighbours))
            backend.hessian(x, weights)(np.ones_like(x))
    except Exception as error:  # the plain calls above worked, so the tape is at fault
        return f"{type(error).__name__}: {str(error).partition(chr(10))[0][:100]}"
    noise = 100 * EPSILON * (weights @ np.abs(base) + np.abs(here) @ np.abs(x))
    verdicts = [
        abs(change - (here + gradient) @ (neighbour - x) / 2)
        <= 1e-3 * (abs(change) + abs((gradient - here) @ (neighbour - x))) + noise
        for neighbour, change, gradient in zip(neighbours, changes, there, strict=True)
        if np.isfinite(change)
    ]
    return "its gradient disagrees with differences" if verdicts and not any(verdicts) else None
