"""Real CasADi, with its own IPOPT as the truth."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

from implicit_manifolds.casadi import nlpsol, solve
from implicit_manifolds.errors import InputError, SolveError

QUIET = {"ipopt.print_level": 0, "ipopt.sb": "yes", "ipopt.tol": 1e-10, "print_time": False}


def chain(kind, size):
    x, p = kind.sym("x", size), kind.sym("p", 2)
    g = ca.vertcat(x[1:] - ca.sin(x[:-1]) * p[1], x[0] + x[-1] ** 2)
    problem = {"x": x, "p": p, "f": ca.sumsqr(x - p[0]), "g": g}
    limits = {"lbg": [-0.1] * (size - 1) + [0.9], "ubg": [0.1] * (size - 1) + [0.9], "ubx": 0.5}
    return problem, {"x0": 0.3, "p": [2, 0.9], **limits}


@pytest.mark.parametrize("size", [3, 60])
@pytest.mark.parametrize(("kind", "expand"), [(ca.SX, False), (ca.MX, False), (ca.MX, True)])
def test_every_field_is_ipopts(kind, expand, size):
    problem, arguments = chain(kind, size)
    arguments |= {"lbg": [-0.1] * (size - 1) + [0.6], "ubg": [0.1] * (size - 1) + [0.6]}
    solver = nlpsol("ours", "lfpsqp", problem, QUIET | {"expand": expand})
    ours, theirs = solver(**arguments), ca.nlpsol("theirs", "ipopt", problem, QUIET)(**arguments)
    assert solver.stats()["success"]
    assert ours.keys() == theirs.keys()
    for name, value in theirs.items():
        assert_allclose(ours[name].full(), value.full(), rtol=1e-6, atol=1e-5, err_msg=name)


def test_multipliers_warm_start_it():
    problem, arguments = chain(ca.SX, 60)
    arguments["ubx"] = 0.7
    solver = nlpsol("ours", "lfpsqp", problem)
    first, cold = solver(**arguments), solver.stats()["iter_count"]
    arguments["p"] = [2.01, 0.901]
    warm = solver(**arguments | {"x0": first["x"]}, lam_x0=first["lam_x"], lam_g0=first["lam_g"])
    assert solver.stats()["iter_count"] <= 2 < cold
    assert_allclose(warm["x"].full(), solver(**arguments)["x"].full(), atol=1e-6)


def test_no_constraints_and_bad_input():
    x = ca.SX.sym("x", 2)
    solver = nlpsol("ours", "lfpsqp", {"x": x, "f": ca.sumsqr(x - 1)})
    assert_allclose(solver(ubx=[0, 5])["lam_x"].full().ravel(), [2, 0], atol=1e-6)
    solver(lbx=1, ubx=0)
    assert solver.stats()["return_status"] == "INFEASIBLE"
    with pytest.raises(InputError, match="x0 must have 1 or 2"):
        solver(x0=[1, 2, 3])
    with pytest.raises(InputError, match="did you mean 'lam_g0'"):
        solver(lam_g=0)
    with pytest.raises(InputError, match="'x' and 'p' alone"):
        nlpsol("ours", "lfpsqp", {"x": x, "f": ca.SX.sym("stray")})


def test_opti():
    opti = ca.Opti()
    x, radius, unused = opti.variable(2, 2), opti.parameter(), opti.variable()
    opti.minimize(ca.sumsqr(x - ca.DM([[1, 2], [2, 4]])))
    opti.subject_to(ball := ca.sumsqr(x) <= radius**2)
    opti.set_initial(unused, 7)
    with pytest.raises(InputError, match="set_value"):
        solve(opti)
    for value in (1.0, 2.5):
        opti.set_value(radius, value)
        solution = solve(opti)
        assert_allclose(solution.value(x), np.array([[1, 2], [2, 4]]) * value / 5, atol=1e-6)
        assert solution.value(opti.dual(ball)) == pytest.approx(5 / value - 1, abs=1e-6)
        opti.set_initial(x, solution.value(x))
        opti.set_initial(opti.lam_g, solution.value(opti.lam_g))
    assert solution.value(unused + radius) == 9.5
    opti.subject_to(x[0] >= 3)
    with pytest.raises(SolveError, match="infeasible"):
        solve(opti)
