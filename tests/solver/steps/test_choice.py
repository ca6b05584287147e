"""The default takes the curves first wherever a factorisation would cost more than their steps."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from implicit_manifolds import minimize


def path(problem, steps):
    points = []
    assert minimize(**problem, callback=points.append, options={"steps": steps}).success
    return np.array(points)


def quadratic_on_circles(matrix):
    size = matrix.shape[0]
    places = np.arange(size), np.arange(0, size + 1, 2)
    circles = NonlinearConstraint(
        lambda x: x[::2] ** 2 + x[1::2] ** 2,
        1,
        1,
        jac=lambda x: sp.csr_array((2 * x, *places)),
        hess=lambda x, w: sp.diags_array(2 * np.repeat(w, 2)),
    )
    return {
        "fun": lambda x: x @ matrix @ x / 2,
        "jac": lambda x: matrix @ x,
        "x0": np.tile([0.6, 0.8], size // 2),
        "constraints": circles,
    }


def hessian_by_products(rng):
    matrix = sp.diags_array(rng.uniform(1, 3, 200))
    return quadratic_on_circles(matrix) | {"hessp": lambda x, v: matrix @ v}


def hessian_that_fills_in(rng):
    half = sp.random_array((800, 800), density=0.01, random_state=rng)
    matrix = sp.csr_array(half + half.T)
    return quadratic_on_circles(matrix) | {"hess": lambda x: matrix}


def few_dense_rows(rng):
    target = rng.normal(size=1000)
    return {
        "fun": lambda x: np.sum(np.cosh(x - target)),
        "jac": lambda x: np.sinh(x - target),
        "hess": lambda x: sp.diags_array(np.cosh(x - target), format="csr"),
        "x0": np.zeros(1000),
        "bounds": Bounds(-1, 1),
        "constraints": LinearConstraint(rng.normal(size=(50, 1000)), 0, 0),
    }


@pytest.mark.parametrize("make", [hessian_by_products, hessian_that_fills_in, few_dense_rows])
def test_the_curves_go_first(make, rng):
    problem = make(rng)
    assert_allclose(path(problem, "auto")[:3], path(problem, "curves")[:3], atol=1e-12)


def test_the_barrier_goes_first_on_a_banded_problem(rng):
    matrix = sp.diags_array(rng.uniform(1, 3, 200))
    problem = quadratic_on_circles(matrix) | {"hess": lambda x: matrix, "bounds": Bounds(0.1, 1)}
    assert_allclose(path(problem, "auto")[:3], path(problem, "barrier")[:3], atol=1e-12)


def test_the_curves_are_taken_under_differences_too(monkeypatch):
    monkeypatch.delattr("implicit_manifolds.solver.steps.sqp.SqpSteps.by_secant")
    result = minimize(
        lambda x: x @ [1.0, 2.0, 2.0],
        [1.0, 0.0, 0.0],
        constraints={"type": "eq", "fun": lambda x: x @ x - 1},
        options={"steps": "curves", "backend": "differences"},
    )
    assert result.success
    assert result.fun == pytest.approx(-3)
