"""Model predictive control of a Van der Pol oscillator, with each step warm-started."""

import casadi
import numpy as np

from implicit_manifolds.casadi import nlpsol


def advance(state, force):
    spin = (1 - state[0] ** 2) * state[1] - state[0] + force
    return state + 0.1 * casadi.vertcat(state[1], spin)


def problem(horizon):
    states, forces = casadi.SX.sym("states", 2, horizon), casadi.SX.sym("forces", horizon)
    now = casadi.SX.sym("now", 2)
    before = casadi.horzsplit(casadi.horzcat(now, states))
    gaps = [states[:, k] - advance(before[k], forces[k]) for k in range(horizon)]
    x = casadi.vertcat(forces, casadi.vec(states))
    return {"x": x, "p": now, "f": casadi.sumsqr(x), "g": casadi.vertcat(*gaps)}


def control(solver, horizon, steps=80):
    """The last state."""
    limit = np.r_[np.ones(horizon), np.full(2 * horizon, np.inf)]
    state, guess = casadi.DM([1.0, 0.5]), {}
    for _ in range(steps):
        found = solver(p=state, lbx=-limit, ubx=limit, lbg=0, ubg=0, **guess)
        assert solver.stats()["success"]
        guess = {"x0": found["x"], "lam_x0": found["lam_x"], "lam_g0": found["lam_g"]}
        state = advance(state, found["x"][0])
    return state.full().ravel()


if __name__ == "__main__":
    last = control(nlpsol("mpc", "lfpsqp", problem(30)), 30)
    print(f"After 8 s the state is {last}.")
    assert np.abs(last).max() < 0.02
