"""Functions that return what the last cost call stored, as those of frameworks do."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import OptimizeWarning, rosen, rosen_der

from implicit_manifolds import Status, minimize
from implicit_manifolds.errors import InputError


def paraboloid(kind="eq", *, derivatives=False, start=(3.0, -2.0), is_set=True):
    last = {"x": np.array(start)} if is_set else {}

    def cost(x):
        last["x"] = np.array(x)
        return (x[0] - 3) ** 2 + x[0] * x[1] + (x[1] + 4) ** 2 - 3

    row = {"type": kind, "fun": lambda _: last["x"].sum() - 2}
    arguments = {"fun": cost, "x0": start, "constraints": row}
    if derivatives:
        row["jac"] = lambda _: np.ones(2)
        arguments["jac"] = lambda _: np.array([[2, 1], [1, 2]]) @ last["x"] + [-6, 8]
    return arguments, last


@pytest.mark.parametrize("is_set", [True, False])
@pytest.mark.parametrize("start", [(3.0, -2.0), (3.0, -1.0), (5.0, 5.0)])
@pytest.mark.parametrize("derivatives", [False, True])
@pytest.mark.parametrize("kind", ["eq", "ineq"])
def test_constraints_that_follow_the_cost(kind, derivatives, start, is_set):
    arguments, last = paraboloid(kind, derivatives=derivatives, start=start, is_set=is_set)
    with pytest.warns(OptimizeWarning, match="cost_first") as caught:
        result = minimize(**arguments)
    assert len(caught) == 1
    assert result.success
    assert_allclose(result.x, [8, -6], atol=1e-5)
    assert np.array_equal(last["x"], result.x)


def test_a_gradient_that_follows_the_cost():
    last = {}

    def cost(x):
        last["x"] = np.array(x)
        return 1 + rosen(x)

    with pytest.warns(OptimizeWarning, match="stored"):
        result = minimize(cost, [3, -2], jac=lambda _: rosen_der(last["x"]), bounds=[(-50, 50)] * 2)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-6)


def test_a_constraint_that_uses_its_argument_too():
    arguments, last = paraboloid(start=(5.0, 5.0))
    arguments["constraints"] = {"type": "ineq", "fun": lambda x: x[0] + last["x"][1] - 2}
    with pytest.warns(OptimizeWarning, match="stored"):
        assert_allclose(minimize(**arguments).x, [8, -6], atol=1e-5)


@pytest.mark.filterwarnings("error")
def test_the_option_forces_or_forbids_it():
    forced = minimize(**paraboloid()[0], options={"cost_first": True})
    assert forced.fun == pytest.approx(-22)
    assert minimize(**paraboloid()[0], options={"warm_start": forced}).fun == pytest.approx(-22)
    for options in ({"cost_first": False}, {"keep_feasible": True}):
        result = minimize(**paraboloid()[0], options=options)
        assert (result.status, result.nfev) == (Status.INFEASIBLE, 0)
    with pytest.raises(InputError, match="keep_feasible"):
        minimize(**paraboloid()[0], options={"cost_first": True, "keep_feasible": True})


@pytest.mark.filterwarnings("error")
def test_constant_and_noisy_functions_are_ordinary():
    rng, calls = np.random.default_rng(0), []

    def cost(x):
        calls.append(x @ x)
        return x.sum()

    rows = [
        {"type": "eq", "fun": lambda x: x @ x - 2, "jac": lambda x: 2 * x},
        {"type": "ineq", "fun": lambda _: 1.0},
        {"type": "ineq", "fun": lambda _: 1 + rng.random(), "jac": np.zeros_like},
    ]
    result = minimize(cost, [3.0, 0.0], jac=np.ones_like, constraints=rows)
    assert_allclose(result.x, -1, atol=1e-6)
    assert_allclose(calls, 2, atol=1e-8)


def test_a_slip_in_a_constraint_is_raised_as_it_is():
    with pytest.raises(IndexError):
        minimize(rosen, [0.0, 0.0], constraints={"type": "eq", "fun": lambda x: x[2]})
