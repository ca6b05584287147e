"""Roots of equations, by the implicit function theorem."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from implicit_manifolds.recorder.arrays import as_array, operand
from implicit_manifolds.recorder.graph.tape import RECORDING
from implicit_manifolds.recorder.linear_algebra import matmul
from implicit_manifolds.recorder.primitives import plain
from implicit_manifolds.recorder.routines.callbacks import (
    Callback,
    arguments_of,
    fail,
    plain_copy,
    run,
)
from implicit_manifolds.recorder.scalars import Symbolic

# An answer from which Newton's step is longer than this share of its size is no root.
_FAR = 1e-3
# The microseconds that a root finder adds to a call of the function.
_OVERHEAD = 3


def implicit(answer: Any, residual: Callable[[Any], Any], inverse: Any) -> Any:
    """Return nodes for the root y of F(y, x) = 0, from its value and the `inverse` of ∂F/∂y.

    The chord step y ← y − (∂F/∂y)⁻¹ (F − its value) leaves the value of y alone, and makes one more
    derivative exact. So two steps give the Hessian.
    """
    shape = np.shape(answer)
    root = answer
    for _ in range(2):
        misses = operand(residual(root))
        if not isinstance(misses, Symbolic):
            return answer
        change = as_array(misses - plain(misses)).ravel()
        root = root - as_array(matmul(inverse, change)).reshape(shape)[()]
    RECORDING.get().is_local = True
    return root


def _root(routine: Any, field: str | None, /, *args: Any, **options: Any) -> Any:
    """Run a root finder, and return its result with nodes in place of the root.

    The root is the result's `field`, or else the result itself or its first entry.
    """
    given = arguments_of(routine, args, options)
    name = next(iter(given))
    has_slopes = any(given.get(option) is True for option in ("jac", "fprime"))
    function, extra_args = given.pop(name), given.pop("args", ())
    callback = Callback(function, extra_args if isinstance(extra_args, tuple) else (extra_args,))
    calls: list[None] = []

    def counted(*inputs: Any) -> Any:
        calls.append(None)
        return callback.function(*inputs)

    result = run(routine, **{name: counted, "args": callback.args} | plain_copy(given))
    if field:
        answer = getattr(result, field)
    elif isinstance(result, tuple):
        answer = result[0]
    else:
        answer = result
    if not callback.parameters.size:
        return result
    if has_slopes:
        callback = Callback(lambda y: function(y, *extra_args)[0])
        callback.function(answer)
    root = _root_nodes(callback, answer, routine.__name__)
    callback.count_calls(len(calls), _OVERHEAD)
    if field:
        setattr(result, field, root)
        return result
    if not isinstance(result, tuple):
        return root
    if isinstance(report := result[1], optimize.RootResults):
        report.root = root
    return (root, *result[1:])


def _root_nodes(callback: Callback, answer: Any, name: str) -> Any:
    """Return nodes for a root, with Newton's step as their noise. Fail if it is no simple root."""
    shape, flat = np.shape(answer), np.ravel(answer)
    misses, jacobian = callback.linearized(flat[None], lambda y: (y.reshape(shape)[()],))
    try:
        inverse = np.linalg.inv(jacobian[0, :, : flat.size])
    except np.linalg.LinAlgError:
        fail(name)
    errors = np.abs(inverse @ misses[0])
    if not errors.max() <= _FAR * (np.abs(flat).max() + _FAR):
        fail(name)
    root = implicit(answer, lambda y: callback(as_array(y).copy() if shape else y), inverse)
    RECORDING.get().add_noise(as_array(root).nodes, errors)
    return root


RULES_WITH_CALLBACKS = {
    routine: functools.partial(_root, routine, field)
    for routine, field in {
        optimize.fsolve: None,
        optimize.root: "x",
        optimize.root_scalar: "root",
        optimize.newton: None,
        optimize.brentq: None,
        optimize.brenth: None,
        optimize.bisect: None,
        optimize.ridder: None,
        optimize.toms748: None,
    }.items()
}
