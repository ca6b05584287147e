"""Time a warm-started control loop in CasADi, beside its own IPOPT."""

import functools

import casadi

from benchmarks.tools import best_time, seconds, table
from examples.casadi_mpc import control, problem
from implicit_manifolds.casadi import nlpsol

STEPS = 80
IPOPT = {"print_level": 0, "sb": "yes", "warm_start_init_point": "yes", "mu_init": 1e-4}


def run():
    rows, options = [], {"ipopt": IPOPT, "print_time": False}
    for horizon in (10, 30, 300):
        solvers = (
            nlpsol("ours", "lfpsqp", problem(horizon)),
            casadi.nlpsol("theirs", "ipopt", problem(horizon), options),
        )
        loops = (functools.partial(control, solver, horizon, STEPS) for solver in solvers)
        rows.append([horizon, *(seconds(best_time(loop)[0] / STEPS) for loop in loops)])
    return table(["Horizon", "LFPSQP", "IPOPT"], rows)
