import inspect

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import (
    BFGS,
    SR1,
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeWarning,
    rosen,
    rosen_der,
    rosen_hess,
    rosen_hess_prod,
)
from scipy.sparse.linalg import aslinearoperator

import implicit_manifolds
from implicit_manifolds import Status
from implicit_manifolds.errors import InputError


def through_scipy(*arguments, **options):
    return scipy.optimize.minimize(*arguments, method=implicit_manifolds.lfpsqp, **options)


@pytest.fixture(params=[implicit_manifolds.minimize, through_scipy], ids=["direct", "method"])
def minimize(request):
    return request.param


def test_the_signature_is_scipys():
    ours, theirs = (
        inspect.signature(m.minimize).parameters.values()
        for m in (implicit_manifolds, scipy.optimize)
    )
    assert [(p.name, p.default) for p in ours] == [(p.name, p.default) for p in theirs]


# The constrained Rosenbrock problem of SciPy's tutorial.
SOLUTION = [0.41494475, 0.17011051]
ROWS = np.array([[1, 2], [2, 1]])
CURVED = NonlinearConstraint(lambda x: [x[0] ** 2 + x[1], x[0] ** 2 - x[1]], -np.inf, 1)
TUTORIAL = {
    "bounds": Bounds([0, -0.5], [1, 2]),
    "constraints": [LinearConstraint(ROWS, [-np.inf, 1], 1), CURVED],
}


@pytest.mark.parametrize(
    "derivatives",
    [
        {},
        {"jac": False},
        {"jac": "2-point"},
        {"jac": "3-point", "hess": SR1()},
        {"jac": rosen_der},
        {"jac": rosen_der, "hess": rosen_hess},
        {"jac": rosen_der, "hess": lambda x: sp.csr_matrix(rosen_hess(x))},
        {"jac": rosen_der, "hess": lambda x: aslinearoperator(rosen_hess(x))},
        {"jac": rosen_der, "hess": lambda x: rosen_hess(x).tolist()},
        {"jac": rosen_der, "hess": BFGS()},
        {"jac": rosen_der, "hess": "2-point"},
        {"jac": rosen_der, "hessp": rosen_hess_prod},
        {"jac": rosen_der, "hess": rosen_hess, "hessp": rosen_hess_prod},
    ],
)
def test_every_form_of_derivative(minimize, derivatives):
    result = minimize(rosen, [0.5, 0], **derivatives, **TUTORIAL)
    assert result.success
    assert_allclose(result.x, SOLUTION, atol=1e-6)
    assert_allclose(result.jac, rosen_der(result.x), atol=1e-5)


@pytest.mark.parametrize(
    "constraints",
    [
        {"type": "eq", "fun": lambda x: 2 * x[0] + x[1] - 1},
        (
            {
                "type": "EQ",
                "fun": lambda x, a: [a * x[0] + x[1] - 1],
                "jac": lambda x, a: [a, 1],
                "args": [2],
            },
        ),
        [{"type": "ineq", "fun": lambda x, b: b - 2 * x[0] - x[1], "args": (1,)}],
        LinearConstraint([2, 1], ub=1),
        LinearConstraint(sp.csr_matrix([[2, 1]]), 1, 1),
        NonlinearConstraint(lambda x: 2 * x[0] + x[1], -np.inf, 1, jac="cs"),
        NonlinearConstraint(
            lambda x: ROWS @ x,
            -5,
            1,
            jac=lambda x: sp.coo_array(ROWS),
            hess=lambda x, v: np.zeros((2, 2)),
        ),
        NonlinearConstraint(
            lambda x: ROWS @ x, -5, 1, finite_diff_rel_step=1e-7, finite_diff_jac_sparsity=ROWS
        ),
        [
            CURVED,
            {"type": "ineq", "fun": lambda x: 9 - x},
            LinearConstraint([[2, 1]], 1, 1, keep_feasible=True),
        ],
    ],
)
def test_every_form_of_constraint(minimize, constraints):
    result = minimize(
        rosen, (0.5, 0), jac=rosen_der, bounds=((0, None), (None, 2)), constraints=constraints
    )
    assert_allclose(result.x, SOLUTION, atol=1e-6)


def test_the_result_has_scipys_fields_and_trust_constrs_multipliers(minimize):
    result = minimize(rosen, [0.5, 0], jac=rosen_der, hess=rosen_hess, **TUTORIAL)
    assert isinstance(result, scipy.optimize.OptimizeResult)
    assert (result.status, result.fun) == (0, rosen(result.x))
    assert 0 < result.nit < result.nfev
    assert result.violation <= 1e-12
    linear, curved, bounds = result.multipliers
    assert_allclose(result.jac + linear @ ROWS + bounds, 0, atol=1e-7)
    assert_allclose([linear[0], *curved, *bounds], 0, atol=1e-7)
    assert linear[1] > 0.4


@pytest.mark.parametrize("args", [3, (3,)])
@pytest.mark.parametrize("start", [0, [0], (0.0,), np.zeros(1, dtype=np.float32)])
def test_args_and_starts(minimize, start, args):
    result = minimize(
        lambda x, a: ((x - a) ** 2, 2 * (x - a)), start, args, jac=True, hessp=lambda x, p, a: 2 * p
    )
    assert result.x == pytest.approx([3])


def test_two_pairs_of_bounds_are_pairs(minimize):
    assert_allclose(minimize(np.sum, [1, 3], bounds=((0, 1), (2, 3))).x, [0, 2], atol=1e-8)


def test_each_callback_form_is_called_once_an_iteration(minimize):
    seen = {"x": [], "result": [], "both": []}
    for callback in (
        seen["x"].append,
        lambda intermediate_result: seen["result"].append(intermediate_result.x),
        lambda x, state: seen["both"].append(state.x),
    ):
        result = minimize(rosen, [0.5, 0], jac=rosen_der, callback=callback)
    for points in seen.values():
        assert len(points) == result.nit
        assert np.array_equal(points[-1], result.x)


def test_stop_iteration_ends_the_run(minimize):
    def stop(x):
        raise StopIteration

    result = minimize(rosen, [0.5, 0], jac=rosen_der, callback=stop)
    assert (result.success, result.status, result.nit) == (False, 99, 1)


def test_options(minimize, capsys):
    arguments = {"fun": rosen, "x0": [-1.2, 1], "jac": rosen_der}
    assert minimize(**arguments, options={"maxiter": 3}).status == Status.MAX_ITERATIONS
    assert minimize(**arguments, tol=1e-1).nit < minimize(**arguments).nit
    assert not capsys.readouterr().out
    minimize(**arguments, options={"disp": True, "retraction": "projection"})
    assert "Converged" in capsys.readouterr().out
    with pytest.warns(OptimizeWarning, match="Unknown solver options: maxitr"):
        minimize(**arguments, options={"maxitr": 3})


def test_another_methods_name_is_ignored_aloud():
    with pytest.warns(OptimizeWarning, match="SLSQP"):
        assert implicit_manifolds.minimize(rosen, [0, 0], method="SLSQP").success


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        ({"x0": [[1, 2], [3, 4]]}, "x0 must have one dimension"),
        ({"x0": [1, np.inf]}, r"x0\[1\] is inf"),
        ({"bounds": [(0, 1)] * 3}, "3 pairs"),
        ({"bounds": (0, 1)}, "pair for each variable"),
        ({"bounds": [(0, 1), (3, 2)]}, r"bounds\[1\]"),
        ({"jac": "5-point"}, "jac"),
        ({"jac": True}, "pair"),
        ({"jac": lambda x: np.ones(3)}, "Jacobian of fun has shape"),
        ({"hess": 3}, "hess"),
        ({"constraints": {"type": "less", "fun": np.sum}}, r"constraints\[0\]\['type'\]"),
        ({"constraints": [CURVED, {"type": "eq"}]}, r"constraints\[1\] has no 'fun'"),
        ({"constraints": np.sum}, "must be a dict"),
        ({"constraints": LinearConstraint([1, 2, 3])}, r"constraints\[0\].A has shape"),
        ({"constraints": NonlinearConstraint(np.sum, 2, 1)}, r"constraints\[0\]: lower 2"),
    ],
)
def test_bad_input_is_named(mistake, words):
    with pytest.raises(InputError, match=words):
        implicit_manifolds.minimize(**({"fun": rosen, "x0": [1, 2]} | mistake))
