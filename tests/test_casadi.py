"""Real CasADi, with its own IPOPT as the truth."""

import pickle

import casadi as ca
import numpy as np
import pytest
from casadi.tools import entry, struct_symMX, struct_symSX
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
    assert solver.stats()["return_status"] in {"Infeasible_Problem_Detected"}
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


def both(problem, options=QUIET):
    return nlpsol("ours", "lfpsqp", problem, options), ca.nlpsol(
        "theirs", "ipopt", problem, options
    )


def assert_same(ours, theirs, atol=1e-5):
    for name, value in theirs.items():
        assert_allclose(ours[name].full(), value.full(), atol=atol, err_msg=name)


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize("value", [ca.DM([[2, 9], [5, 3]]), ca.diag([2, 3]), 4])
def test_a_sparse_parameter(kind, value):
    x, p = kind.sym("x", 2), kind.sym("p", ca.Sparsity.lower(2))
    g = ca.sum1(p @ x)
    ours, theirs = both({"x": x, "p": p, "f": ca.sumsqr(p @ x - 1) + ca.sumsqr(x), "g": g})
    assert_same(ours(p=value, ubg=1), theirs(p=value, ubg=1))


def test_a_sparse_parameter_of_an_opti():
    opti = ca.Opti()
    x, gains, limit = opti.variable(2), opti.parameter(ca.Sparsity.diag(2)), opti.parameter()
    opti.minimize(ca.sumsqr(gains @ x - 1))
    opti.subject_to(x[0] <= limit * gains[1, 1])
    opti.set_value(gains, ca.diag([2, 4]))
    opti.set_value(limit, 0.1)
    solution = solve(opti)
    assert_allclose(solution.value(x), [0.4, 0.25], atol=1e-6)
    assert_allclose(solution.value(gains), np.diag([2, 4]))


def test_integers_are_refused():
    opti = ca.Opti()
    opti.minimize(((y := opti.variable()) - 0.4) ** 2)
    solve(opti)
    opti.set_domain(y, "integer")
    with pytest.raises(InputError, match="Integer variables"):
        solve(opti)
    problem = {"x": (x := ca.SX.sym("x", 2)), "f": ca.sumsqr(x - 0.4)}
    with pytest.raises(InputError, match="'discrete'"):
        nlpsol("ours", "lfpsqp", problem, {"discrete": [False, True]})
    assert_allclose(nlpsol("ours", "lfpsqp", problem, {"discrete": [False] * 2})()["x"], 0.4)


def test_an_integrator_that_fails_shrinks_the_step():
    """y' = 100 k y² blows up before the end if k is above 0.01."""
    y, k, x = ca.SX.sym("y"), ca.SX.sym("k"), ca.MX.sym("x")
    options = {"abstol": 1e-12, "reltol": 1e-12, "disable_internal_warnings": True}
    flow = ca.integrator("flow", "cvodes", {"x": y, "p": k, "ode": 100 * k * y**2}, 0, 1, options)
    solver = nlpsol("ours", "lfpsqp", {"x": x, "f": (flow(x0=1, p=x)["xf"] - 4) ** 2})
    assert_allclose(solver()["x"], 0.0075, rtol=1e-6)
    assert solver.stats()["success"]
    solver(x0=1)
    assert solver.stats()["return_status"] == "Invalid_Number_Detected"


class Cosh(ca.Callback):
    """It has as many derivatives as its `order`."""

    def __init__(self, order, function=np.cosh):
        super().__init__()
        self.order, self.function = order, function
        self.construct("cosh", {})

    def eval(self, arguments):
        return [self.function(float(arguments[0]))]

    def has_jacobian(self):
        return self.order > 0

    def get_jacobian(self, name, inputs, outputs, options):
        self.slope, x = Cosh(0, np.sinh), ca.MX.sym("x")
        return ca.Function(name, [x, ca.MX.sym("y")], [self.slope(x)], inputs, outputs, options)


@pytest.mark.parametrize("order", [0, 1])
def test_a_callback_without_second_derivatives(order):
    cosh, opti = Cosh(order), ca.Opti()
    x = opti.variable(2)
    opti.minimize(cosh(x[0] - 3) + cosh(x[1] - 3))
    opti.subject_to(cosh(x[0]) + cosh(x[1]) <= 2 * np.cosh(1))
    assert_allclose(solve(opti).value(x), 1, atol=1e-6)


def valley():
    opti = ca.Opti()
    x, unused = opti.variable(2), opti.variable()
    opti.minimize((1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2)
    opti.subject_to(disc := ca.sumsqr(x) <= 1)
    opti.set_initial(unused, 7)
    opti.solver("ipopt", QUIET)
    return opti, x, disc


def test_the_callback_of_an_opti_sees_each_iterate():
    (opti, x, _), seen = valley(), []
    opti.callback(lambda i: seen.append((i, opti.debug.value(opti.f), opti.debug.value(x))))
    solution = solve(opti)
    numbers, costs, points = zip(*seen, strict=True)
    assert numbers == tuple(range(solution.stats()["iter_count"] + 1))
    assert costs[0] == 1
    assert_allclose(points[-1], solution.value(x))


def test_value_variables_start_the_next_run():
    opti, x, _ = valley()
    first = solve(opti)
    assert_allclose(first.value(x, opti.initial()), 0)
    opti.set_initial(first.value_variables())
    assert solve(opti).stats()["iter_count"] <= 1 < first.stats()["iter_count"]
    assert first.value_parameters() == []


def test_the_last_point_after_a_failure():
    opti, x, _ = valley()
    with pytest.raises(RuntimeError, match="iteration limit") as caught:
        solve(opti, {"max_iter": 2})
    assert 0 < opti.debug.value(opti.f) < 1
    assert_allclose(opti.debug.value(x), caught.value.result.x)
    stats = solve(opti, {"max_iter": 2, "error_on_fail": False}).stats()
    assert stats["return_status"] == "Maximum_Iterations_Exceeded"


def test_the_scales_of_an_opti_change_no_answer():
    opti, x, disc = valley()
    theirs = opti.solve()
    opti.set_linear_scale(x, 10, 3)
    opti.minimize(opti.f, 5)
    opti.subject_to()
    opti.subject_to(disc, 7)
    ours = solve(opti)
    assert_allclose(ours.value(x), theirs.value(x), atol=1e-6)
    assert_allclose(ours.value(opti.lam_g), theirs.value(theirs.opti.lam_g), atol=1e-6)


@pytest.mark.parametrize("struct", [struct_symSX, struct_symMX])
def test_structs(struct):
    x, p = struct([entry("u", repeat=2), entry("v", shape=2)]), struct(["goal"])
    cost = ca.sumsqr(x["v"] - p["goal"]) + (x["u", 0] - 1) ** 2 + (x["u", 1] + 1) ** 2
    ours, theirs = both({"x": x, "p": p, "f": cost})
    upper = x(np.inf)
    upper["v"] = 2
    arguments = {"x0": x(0), "p": p(3), "ubx": upper}
    assert_same(ours(**arguments), theirs(**arguments))
    assert_allclose(x(ours(**arguments)["x"])["v"], 2, atol=1e-6)


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_call_and_pickle(kind):
    problem, arguments = chain(kind, 3)
    arguments |= {"lbg": -0.1, "ubg": 0.6}
    ours, theirs = both(problem)
    assert_same(ours.call(arguments), truth := theirs.call(arguments))
    listed = [arguments.get(name, []) for name in ca.nlpsol_in()]
    again = pickle.loads(pickle.dumps(ours))
    assert again.stats() == ours.stats()
    assert_same(dict(zip(ca.nlpsol_out(), again.call(listed), strict=True)), truth)


def test_an_iteration_callback_stops_the_run():
    seen = []

    class Watcher(ca.Callback):
        get_n_in = staticmethod(ca.nlpsol_n_out)

        def get_sparsity_in(self, index):
            return ca.Sparsity.dense([2, 1, 0, 2, 0, 0][index])

        def eval(self, arguments):
            seen.append(float(arguments[1]))
            return [len(seen) == 2]

    x, watcher = ca.SX.sym("x", 2), Watcher()
    watcher.construct("watcher", {})
    problem = {"x": x, "f": ca.sum1(ca.cosh(x - 3))}
    solver = nlpsol("ours", "lfpsqp", problem, {"iteration_callback": watcher})
    assert float(solver()["f"]) == pytest.approx(seen[1])
    assert solver.stats()["return_status"] == "User_Requested_Stop"


def test_too_many_ordered_arguments_are_refused():
    x = ca.SX.sym("x")
    with pytest.raises(InputError, match="takes 8 arguments, not 9"):
        nlpsol("bowl", "lfpsqp", {"x": x, "f": x**2})(*[0] * 9)
