import pickle

import autograd.numpy as anp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from problems import solve
from scipy.optimize import LinearConstraint

from implicit_manifolds import ImplicitManifold, minimize
from implicit_manifolds.errors import SensitivityError

COUNTS = np.array([500.0, 300.0, 150.0, 50.0])
SHARES = COUNTS / 1000
COVARIANCE = (np.diag(SHARES) - np.outer(SHARES, SHARES)) / 1000


@pytest.mark.parametrize("units", [np.ones(4), np.array([1e-5, 1.0, 1e4, 1e-2])])
@pytest.mark.parametrize("source", ["auto", "gradient", "differences"])
def test_a_multinomials_covariance(source, units):
    result = minimize(
        lambda x: -COUNTS @ np.log(x / units),
        units / 4,
        jac=(lambda x: -COUNTS / x) if source == "gradient" else None,
        bounds=[(0, None)] * 4,
        constraints=[{"type": "eq", "fun": lambda x: np.sum(x / units) - 1}] * 2,
        options={"backend": "differences" if source == "differences" else "auto"},
    )
    assert [each.tolist() for each in result.active] == [[True], [True], [False] * 4]
    assert_allclose(result.hess_inv.todense(), COVARIANCE * np.outer(units, units), rtol=1e-3)


@pytest.mark.parametrize("backend", ["auto", "differences"])
def test_a_curved_inequality_and_a_bound(backend):
    result = minimize(
        lambda x: np.sum((x - [3, 0, -1]) ** 2) / 2,
        [0.1, 0.1, 0.1],
        bounds=[(None, None), (-5, 5), (0, 1)],
        constraints={"type": "ineq", "fun": lambda x: [1 - x @ x, x[0] + 4]},
        options={"backend": backend},
    )
    assert [each.tolist() for each in result.active] == [[True, False], [False, False, True]]
    assert_allclose(result.hess_inv, np.diag([0, 1 / 3, 0]), atol=1e-4)


def test_with_pymanopt():
    manifold = ImplicitManifold(4, c=lambda x: np.sum(x) - 1, bounds=(0, None))
    result = solve(manifold, lambda x: -np.sum(COUNTS * anp.log(x)), np.full(4, 0.25))
    assert result.active.c
    assert not result.active.bounds.any()
    assert not hasattr(pickle.loads(pickle.dumps(result)), "hess_inv")
    assert_allclose(result.hess_inv, COVARIANCE, rtol=1e-6)
    assert_allclose(pickle.loads(pickle.dumps(result)).hess_inv, COVARIANCE, rtol=1e-6)


def test_it_is_computed_only_when_read_and_only_for_the_same_data():
    calls, target = [], np.ones(2)

    def cost(x):
        calls.append(x)
        return np.sum((x - target) ** 2)

    result = minimize(cost, [0, 0], options={"backend": "differences"})
    count, stored = len(calls), pickle.loads(pickle.dumps(result))
    assert "hess_inv" not in repr(result)
    assert len(calls) == count
    with pytest.raises(AttributeError, match="before the result is pickled"):
        _ = stored.hess_inv
    target += 1
    with pytest.raises(SensitivityError, match="data have changed"):
        _ = result.hess_inv
    target -= 1
    assert_allclose(np.diag(result["hess_inv"]), 0.5, rtol=1e-5)
    assert_allclose(pickle.loads(pickle.dumps(result)).hess_inv, np.eye(2) / 2, atol=1e-5)


@pytest.mark.parametrize("backend", ["auto", "differences"])
@pytest.mark.parametrize(
    "cost", [lambda x: (x[0] + x[1] - 1) ** 2 + x[2] ** 2, lambda x: x[0] ** 4 + x[1:] @ x[1:]]
)
def test_a_flat_direction_is_named(cost, backend):
    result = minimize(cost, [1.0, 2.0, 3.0], options={"backend": backend})
    with pytest.raises(SensitivityError, match=r"singular.*x\[0\]"):
        _ = result.hess_inv


def test_a_large_one_is_an_operator():
    weights, vector = np.linspace(1, 2, 3000), np.sin(np.arange(3000.0))
    total = LinearConstraint(sp.csr_array(np.ones((1, 3000))), 1, 1)
    problem = {"x0": np.zeros(3000), "constraints": total}
    result = minimize(lambda x: weights @ x**2 / 2, **problem)
    truth = (vector - (vector / weights).sum() / (1 / weights).sum()) / weights
    assert not isinstance(result.hess_inv, np.ndarray)
    assert_allclose(pickle.loads(pickle.dumps(result)).hess_inv @ vector, truth, atol=1e-7)
    with pytest.raises(SensitivityError, match=r"x\[[01]\]"):
        _ = minimize(lambda x: weights[2:] @ x[2:] ** 2, **problem).hess_inv


@pytest.mark.parametrize("backend", ["auto", "differences"])
def test_a_fit_that_starts_at_zero_residual(backend):
    p = np.array([1.0, 2e3])
    result = minimize(lambda x: np.sum(np.abs(x - p) ** 2), p, options={"backend": backend})
    assert_allclose(result.hess_inv, np.eye(2) / 2, atol=1e-5)
    assert "disagrees" not in result.derivatives["fun"]


def test_noise_is_no_change_of_data():
    rng, centre = np.random.default_rng(0), np.array([1.0, 2.0, 3.0])
    result = minimize(lambda x: np.sum((x - centre) ** 2) * (1 + 1e-8 * rng.normal()), np.ones(3))
    assert_allclose(result.hess_inv, np.eye(3) / 2, atol=1e-4)
