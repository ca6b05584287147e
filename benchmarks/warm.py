"""Time warm starts beside cold ones, and beside SLSQP and IPOPT from the same point."""

from functools import partial

import numpy as np
import scipy.optimize
from threadpoolctl import threadpool_limits

from benchmarks import sequences
from benchmarks.solvers import in_ipopt_form, interior_point
from benchmarks.tools import best_time, seconds, table
from implicit_manifolds import minimize

_PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
IPOPT_WARM = {"warm_start_init_point": "yes", "mu_init": 1e-6}
IPOPT_WARM |= {f"warm_start_{name}": 1e-9 for name in _PUSHES}
timed = partial(best_time, repeats=3)


def ipopt(problem, x0, last):
    """The time, the point or None, and what the next run begins from."""
    callbacks, limits = in_ipopt_form(problem, exact_hessian=True)
    duals = last and {"lagrange": last["mult_g"], "zl": last["mult_x_L"], "zu": last["mult_x_U"]}
    solve = partial(interior_point, "cyipopt", callbacks, x0, limits, IPOPT_WARM if last else {})
    time, (x, info, success) = timed(partial(solve, **duals))
    return time, x if success else None, info


def follow(sequence, has_derivatives):
    """For each solve after the first, each solver's time and whether it missed."""
    problem = next(sequence)
    last, rows = minimize(**problem), []
    info = ipopt(problem, last.x, {})[2] if has_derivatives else None
    for _ in range(sequences.SOLVES - 1):
        problem = sequence.send(last.x)
        near = problem | {"x0": last.x}
        plain = {name: value for name, value in near.items() if name != "hess"}
        slsqp = partial(
            scipy.optimize.minimize, method="SLSQP", options={"ftol": 1e-9, "maxiter": 500}
        )
        solvers = (
            partial(minimize, **problem, options={"warm_start": last}),
            partial(minimize, **problem),
            partial(minimize, **near),
            partial(slsqp, **plain),
        )
        times, results = map(list, zip(*map(timed, solvers), strict=True))
        points = [result.x if result.success else None for result in results]
        if has_derivatives:
            time, x, info = ipopt(problem, last.x, info)
            times, points = [*times, time], [*points, x]
        last = results[0]
        assert last.success
        enough = last.fun + 1e-6 * abs(last.fun)
        rows.append([times, [x is None or problem["fun"](x) > enough for x in points]])
    return np.array(rows)


def run():
    rows = []
    for make in (sequences.mpc, sequences.frontier):
        for has_derivatives in (True, False):
            with threadpool_limits(1):
                found = follow(make(has_derivatives), has_derivatives)
            means, misses = found[:, 0].mean(axis=0), found[:, 1].sum(axis=0)
            cells = [
                seconds(mean) + f", {missed:.0f} missed" * bool(missed)
                for mean, missed in zip(means, misses, strict=True)
            ]
            label = f"{make.__name__}, {'exact' if has_derivatives else 'no'} derivatives"
            rows.append([label, f"{means[0] / means[1]:.2f}", *cells, *[""] * (5 - len(cells))])
    header = ["Sequence", "Warm over cold", "Warm", "Cold", "Point only", "SLSQP", "IPOPT, warm"]
    return table(header, rows)
