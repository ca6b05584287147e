"""A replayed backward pass gives what autograd's own does."""

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from implicit_manifolds.derivatives.replay import RepeatedPass

A = np.random.default_rng(0).normal(size=(6, 6))
COSTS = {
    "quartic": lambda X: anp.sum(X * (A @ X)) + anp.sum(anp.sum(X**2, axis=1) ** 2),
    "indexing": lambda X: anp.sum((X[[0, 0, 3]] - 2 * X[[1, 2, 0]]) ** 4) + X[1, 1] ** 3,
    "factors": lambda X: anp.linalg.slogdet(X.T @ X)[1] / 3 - anp.mean(anp.tanh(X)),
    "broadcasts": lambda X: anp.sum(anp.exp(X - anp.mean(X, 0)) / anp.sum(X**2)),
}


@pytest.mark.parametrize("name", COSTS)
def test_products_agree_before_and_after_the_trace(name, rng):
    backward = autograd.make_vjp(autograd.grad(COSTS[name]))(rng.normal(size=(6, 3)))[0]
    repeated = RepeatedPass(backward)
    for seed in rng.normal(size=(8, 6, 3)):
        given = seed.copy()
        assert_allclose(repeated(given), backward(seed), rtol=1e-9, atol=1e-12)
        assert np.array_equal(given, seed)
