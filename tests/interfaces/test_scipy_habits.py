"""SciPy's options and result fields, as the users of its own solvers rely on them."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, rosen

from implicit_manifolds import minimize


@pytest.mark.parametrize(
    ("options", "steps"),
    [({"eps": 1e-3}, [1e-3, 1e-3]), ({"finite_diff_rel_step": [1e-4, 1e-3]}, [3e-4, 1e-3])],
)
def test_a_given_step_is_used(options, steps):
    seen = {"fun": [], "constraint": []}

    def cost(x):
        seen["fun"].append(x - [3, 0.5])
        return math.fsum((x - 1) ** 2)

    def constraint(x):
        seen["constraint"].append(x - [3, 0.5])
        return 20 - x @ x

    result = minimize(
        cost, [3, 0.5], constraints={"type": "ineq", "fun": constraint}, options=options
    )
    assert result.success
    assert_allclose(result.x, 1, atol=1e-6)
    for offsets in seen.values():
        for step in np.diag(steps):
            assert np.abs(offsets - step).max(axis=1).min() < 1e-12


def test_a_step_that_noise_hides_is_no_success():
    result = minimize(lambda x: round((x[0] - 1) ** 2, 4), [3.0], options={"eps": 1e-9})
    assert not result.success
    assert "step of the differences" in result.message


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "options",
    [
        {"ftol": 1e-6, "iprint": 2, "disp": False, "maxiter": 200, "workers": None},
        {"ftol": 1e-2},
        {"xtol": 1e-2, "barrier_tol": 1e-8, "sparse_jacobian": None, "initial_tr_radius": 1.0},
        {
            "initial_constr_penalty": 1,
            "initial_barrier_parameter": 0.1,
            "factorization_method": None,
        },
        {"maxcor": 10, "maxls": 20, "maxfun": 15000, "eps": 1e-8, "gtol": 1e-5, "ftol": 2.2e-9},
    ],
)
def test_the_options_of_scipys_solvers_do_no_harm(options):
    result = minimize(rosen, [-1.2, 1.0], bounds=[(-2, 2)] * 2, options=options)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-4)


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"constraints": {"type": "eq", "fun": lambda x: x @ x + 1}},
        {"fun": lambda x: np.nan},
        {"options": {"log_verbosity": 1, "return_all": True}},
        {"options": {"log_verbosity": 1}, "fun": lambda x: np.nan},
    ],
)
def test_every_result_prints(arguments):
    result = minimize(**{"fun": lambda x: x @ x, "x0": [1.0, 2.0]} | arguments)
    assert result.message in str(result)
    assert result.constr_violation == result.violation


@pytest.mark.parametrize("cost", [lambda x: x @ x, lambda x: math.fsum(x**2)])
def test_the_slope_of_a_fixed_variable_is_right_or_nan(cost):
    result = minimize(cost, [1.0, 2.0], bounds=[(None, None), (2, 2)])
    for slope in (result.jac[1], -result.multipliers[0][1]):
        assert np.isnan(slope) or slope == pytest.approx(4)


def test_callback_states_carry_trust_constrs_fields():
    states = []
    result = minimize(rosen, [0.0, 0.0], callback=lambda x, state: states.append(state))
    assert states[0].optimality > 1e-3 > 1e-6 > result.optimality
    assert states[-1].constr_violation == 0


@pytest.mark.parametrize("backend", ["auto", "autograd", "differences", "jax", "torch"])
def test_linear_constraints_and_pairs_work_under_every_backend(backend):
    xp = pytest.importorskip({"jax": "jax.numpy", "torch": "torch"}.get(backend, "numpy"))
    shared = {"constraints": LinearConstraint([1, 1], 1, 1), "options": {"backend": backend}}
    for cost, jac in (
        (lambda x: xp.sum(xp.exp(x)), None),
        (lambda x: (xp.sum(xp.exp(x)), xp.exp(x)), True),
        (lambda x: (np.sum(np.exp(x)), np.exp(x)), True),
    ):
        assert_allclose(minimize(cost, [3.0, 0.0], jac=jac, **shared).x, 0.5, atol=1e-6)


@pytest.mark.parametrize(
    "more", [{}, {"jac": lambda x: 2 * x}, {"options": {"backend": "differences"}}]
)
def test_a_bound_without_a_force_is_reached(more):
    result = minimize(lambda x: x @ x, [2.0, 3.0], bounds=[(1, np.inf), (0, np.inf)], **more)
    assert result.success
    assert_allclose(result.x, [1, 0], atol=1e-6)
