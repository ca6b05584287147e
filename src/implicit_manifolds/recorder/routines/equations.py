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
_OVERHEAD = 3


def implicit(answer: Any, residual: Callable[[Any], Any], inverse: Any) -> Any:
    """Return nodes for the `answer` of residual = 0, given the inverse of its Jacobian there.

    Each step of the chord method makes one more derivative exact, so two steps give the Hessian.
    """
    found, shape = answer, np.shape(answer)
    for _ in range(2):
        if not isinstance(misses := operand(residual(found)), Symbolic):
            return answer
        change = as_array(misses - plain(misses)).ravel()
        found = found - as_array(matmul(inverse, change)).reshape(shape)[()]
    RECORDING.get().is_local = True
    return found


def _root(routine: Any, field: str | None, /, *args: Any, **options: Any) -> Any:
    """The answer is the result's `field`, or else the result or its first entry."""
    given = arguments_of(routine, args, options)
    name, has_slopes = next(iter(given)), any(given.get(each) is True for each in ("jac", "fprime"))
    function, more = given.pop(name), given.pop("args", ())
    callback = Callback(function, more if isinstance(more, tuple) else (more,))
    calls: list[None] = []

    def counted(*inputs: Any) -> Any:
        calls.append(None)
        return callback.function(*inputs)

    result = run(routine, **{name: counted, "args": callback.args} | plain_copy(given))
    answer = getattr(result, field) if field else result[0] if isinstance(result, tuple) else result
    if not callback.parameters.size:
        return result
    if has_slopes:
        callback = Callback(lambda y: function(y, *more)[0])
        callback.function(answer)
    found = _followed(callback, answer, routine.__name__)
    callback.count_calls(len(calls), _OVERHEAD)
    if field:
        setattr(result, field, found)
        return result
    if not isinstance(result, tuple):
        return found
    if isinstance(report := result[1], optimize.RootResults):
        report.root = found
    return (found, *result[1:])


def _followed(callback: Callback, answer: Any, name: str) -> Any:
    shape, flat = np.shape(answer), np.ravel(answer)
    misses, jacobian = callback.linearized(flat[None], lambda y: (y.reshape(shape)[()],))
    try:
        inverse = np.linalg.inv(jacobian[0, :, : flat.size])
    except np.linalg.LinAlgError:
        fail(name)
    errors = np.abs(inverse @ misses[0])
    if not errors.max() <= _FAR * (np.abs(flat).max() + _FAR):
        fail(name)
    found = implicit(answer, lambda y: callback(as_array(y).copy() if shape else y), inverse)
    RECORDING.get().add_noise(as_array(found).nodes, errors)
    return found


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
