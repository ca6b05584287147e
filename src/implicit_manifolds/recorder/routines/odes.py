"""Rules for `odeint` and `solve_ivp`. Their slopes come from `sensitivity_equations`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import odeint, solve_ivp

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.recorder.arrays import adopted, as_array, operand
from implicit_manifolds.recorder.graph.tape import stop
from implicit_manifolds.recorder.primitives import is_complex, plain, to_first_order
from implicit_manifolds.recorder.routines.callbacks import (
    Callback,
    arguments_of,
    fail,
    plain_copy,
    run,
)
from implicit_manifolds.recorder.routines.sensitivity_equations import Trajectory

# The default of odeint's rtol and atol.
_LSODA_TOLERANCE = 1.49012e-8
# A time may lie outside the interval by this share of it.
_ROUNDING = 1e-9
# The sensitivity equations begin with one step for so many of a multistep method's.
_STRIDE = 6
# The microseconds that each integrator adds to a call of the rates.
_ODEINT_OVERHEAD = 1
_SOLVE_IVP_OVERHEAD = 15


def _odeint(*args: Any, **options: Any) -> Any:
    given = arguments_of(odeint, args, options)
    rates = Callback(given.pop("func"), given.pop("args", ()))
    is_time_first = given.get("tfirst", False)
    times: list[float] = []
    states: list[Array] = []

    def logged(first: Any, second: Any, *extra_args: Any) -> Any:
        times.append(first if is_time_first else second)
        states.append((second if is_time_first else first).copy())
        return rates.function(first, second, *extra_args)

    plain_options = plain_copy(given) | {"full_output": True}
    values, report = run(odeint, func=logged, args=rates.args, **plain_options)
    has_succeeded = report["message"].startswith(("Integration successful", "Nothing"))
    if not (has_succeeded and np.isfinite(values).all()):
        fail("odeint")
    wanted = as_array(given["t"]) * 1.0
    steps, at_steps = _accepted(
        np.r_[plain(wanted)[0], times], np.vstack([values[0], *states]), plain(wanted)
    )
    tolerances = [plain_options.get(name) for name in ("rtol", "atol")]
    trajectory = Trajectory(
        rates,
        (lambda z: (z[0], z[1:])) if is_time_first else (lambda z: (z[1:], z[0])),
        _quintics(steps, at_steps),
        np.append(steps[:-1:_STRIDE], steps[-1]),
        (wanted[0], given["y0"]),
        tuple(_LSODA_TOLERANCE if tol is None else np.asarray(tol) for tol in tolerances),
    )
    solution = adopted(trajectory.at(wanted, values))
    rates.count_calls(len(times), _ODEINT_OVERHEAD)
    return (solution, report) if given.get("full_output") else solution


def _accepted(times: Array, states: Array, wanted: Array) -> tuple[Array, Array]:
    """Return the times and states of the accepted steps, from all calls of the rates.

    A call is kept if every later call lies further on. That drops refused steps, and all but the
    last call at each time.
    """
    forward = times * (1.0 if wanted[-1] >= wanted[0] else -1.0)
    is_kept = forward < np.append(np.minimum.accumulate(forward[:0:-1])[::-1], np.inf)
    return times[is_kept], states[is_kept]


def _quintics(steps: Array, states: Array) -> Callable[[Array], Array]:
    """Return t ↦ y(t), by Lagrange's polynomial through the six nearest steps.

    Fewer steps would lose digits on a method of high order.
    """
    sign = 1.0 if steps[-1] >= steps[0] else -1.0
    count = min(6, steps.size)
    is_other = ~np.eye(count, dtype=bool)

    def at(times: Array) -> Array:
        first = np.clip(np.searchsorted(sign * steps, sign * times) - 3, 0, steps.size - count)
        near = first[:, None] + np.arange(count)
        nodes = steps[near]
        shares = (times[:, None] - nodes)[:, None] / (nodes[..., None] - nodes[:, None])
        return np.asarray(
            np.einsum("ki,kin->kn", shares.prod(axis=2, where=is_other), states[near])
        )

    return at


def _solve_ivp(*args: Any, **options: Any) -> Any:
    given = arguments_of(solve_ivp, args, options)
    extra_args = tuple(given.pop("args", None) or ())
    events = given.pop("events", None)
    rates = Callback(given.pop("fun"), extra_args)
    start = as_array(given["y0"])
    watched = [
        Callback(event, extra_args) for event in ([events] if callable(events) else events or [])
    ]
    if is_complex(start):
        stop("solve_ivp has no rule for complex states")
    plain_options = plain_copy(given) | {"dense_output": True, "args": rates.args or None}
    result = run(
        solve_ivp,
        fun=rates.function,
        events=[event.function for event in watched] or None,
        **plain_options,
    )
    if not result.success:
        fail("solve_ivp")
    dense = result.sol
    first, last = map(operand, given["t_span"])
    stride = _STRIDE if given.get("method") in ("BDF", "LSODA") else 2
    trajectory = Trajectory(
        rates,
        (lambda z: (z[0], z[1:, None])) if given.get("vectorized") else (lambda z: (z[0], z[1:])),
        lambda times: dense(times).T,
        np.append(dense.ts[:-1:stride], dense.ts[-1]),
        (first, start),
        (np.asarray(plain_options.get("rtol", 1e-3)), np.asarray(plain_options.get("atol", 1e-6))),
    )
    for number, event in enumerate(watched):
        if (event_times := result.t_events[number]).size:
            result.t_events[number], result.y_events[number] = _events(
                event, trajectory, event_times, result.y_events[number]
            )
            if result.status == 1 and event_times[-1] == dense.ts[-1]:  # this event ended the run
                last = result.t_events[number][-1]
    count = len(result.t)
    if count and given.get("t_eval") is not None:
        result.t = adopted(as_array(given["t_eval"])[:count] * 1.0)
    elif count:  # the steps stretch with the interval
        shares = (result.t - dense.ts[0]) / ((dense.ts[-1] - dense.ts[0]) or 1.0)
        result.t = adopted(
            result.t + (first - plain(first)) * (1 - shares) + (last - plain(last)) * shares
        )
    result.y = adopted(trajectory.at(result.t, result.y.T)).T if count else result.y
    result.sol = _dense_output(trajectory, dense) if given.get("dense_output") else None
    rates.count_calls(result.nfev, _SOLVE_IVP_OVERHEAD)
    return result


def _events(
    event: Callback, trajectory: Trajectory, times: Array, states: Array
) -> tuple[Any, Any]:
    """Return nodes for the times and states at which an event e(t, y, p) is zero.

    dt = −(∂e/∂y dy + ∂e/∂p dp) / (∂e/∂t + ∂e/∂y f), where f are the rates and dy is the change of
    the state at a fixed time. The event's state changes by dy + f dt.
    """
    size = states.shape[1]
    rates = trajectory.slopes(times, states, -1)
    jacobians = event.linearized(np.column_stack([times, states]), lambda z: (z[0], z[1:]))[1][:, 0]
    crossing = jacobians[:, 0] + np.sum(jacobians[:, 1 : 1 + size] * rates, axis=1)
    fixed = trajectory.at(times, states)
    parameters = event.parameters
    inputs = as_array(
        np.hstack([fixed, np.broadcast_to(parameters, (times.size, parameters.size))])
    )
    if inputs.tape is None:
        return times, states
    moved = to_first_order(times, -jacobians[:, 1:] / crossing[:, None], inputs)
    return moved, to_first_order(fixed, rates[..., None], moved[:, None, None])


def _dense_output(trajectory: Trajectory, dense: Any) -> Callable[[Any], Any]:
    """Return the stand-in for `result.sol`, which gives nodes for the states at any times."""

    def at(times: Any) -> Any:
        flat = as_array(times).ravel() * 1.0
        margin = _ROUNDING * (dense.t_max - dense.t_min)
        if ((plain(flat) < dense.t_min - margin) | (plain(flat) > dense.t_max + margin)).any():
            stop("it reads an ODE's solution outside the interval")
        states = as_array(trajectory.at(flat, dense(plain(flat)).T)).T
        return states if np.ndim(times) else states[:, 0]

    return at


RULES_WITH_CALLBACKS = {odeint: _odeint, solve_ivp: _solve_ivp}
