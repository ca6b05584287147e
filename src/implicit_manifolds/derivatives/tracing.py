"""Decide whether autograd's derivatives of a function can be trusted.

Autograd can fail loudly, on `math.log` or an assignment, and silently, when a value leaves the
tape. The second kind shows only in a comparison with differences.
"""

import warnings

import numpy as np

from implicit_manifolds.arrays import EPSILON, Array, LinearMap
from implicit_manifolds.derivatives.autograd_backend import AutogradBackend


def tracing_fault(
    backend: AutogradBackend, value: LinearMap, x: Array, neighbours: list[Array]
) -> str | None:
    """Why autograd cannot differentiate the function, or None if it can.

    Autograd's version of a NumPy function may lack an option, so NumPy's own gets a second try.
    """
    base = value(x)
    changes = [value(neighbour) - base for neighbour in neighbours]
    fault = _fault(backend, x, base, neighbours, changes)
    if fault is None:
        return None
    backend.dispatches = False
    return None if _fault(backend, x, base, neighbours, changes) is None else fault


def describe_failure(error: Exception) -> str:
    first_line = str(error).partition("\n")[0]
    return f"{type(error).__name__}: {first_line[:100]}"


def _fault(
    backend: AutogradBackend, x: Array, base: Array, neighbours: list[Array], changes: list[Array]
) -> str | None:
    """One agreeing neighbour is enough: a kink or rounding can spoil any single comparison."""
    weights = np.random.default_rng(0).uniform(1, 2, base.size)
    rises = [weights @ change for change in changes]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            here, *there = (backend.pullback(y)(weights[None])[0] for y in (x, *neighbours))
            backend.hessian(x, weights)(np.ones_like(x))
    except Exception as error:  # the plain calls above worked, so the tape is at fault
        return describe_failure(error)
    noise = 100 * EPSILON * (weights @ np.abs(base) + np.abs(here) @ np.abs(x))
    verdicts = [
        abs(change - (here + gradient) @ (neighbour - x) / 2)
        <= 1e-3 * (abs(change) + abs((gradient - here) @ (neighbour - x))) + noise
        for neighbour, change, gradient in zip(neighbours, rises, there, strict=True)
        if np.isfinite(change)
    ]
    return "its gradient disagrees with differences" if verdicts and not any(verdicts) else None
