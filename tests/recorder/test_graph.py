"""Graphs of random programs against plain calls, complex steps and dense algebra."""

import cmath
import math

import numpy as np
import pymanopt
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import solve

from implicit_manifolds import LFPSQP, ImplicitManifold, minimize
from implicit_manifolds.common.arrays import dense
from implicit_manifolds.recorder import record
from implicit_manifolds.recorder.graph.sweeps import Pattern

# On single numbers, with `m` for math or cmath; then on arrays.
STATEMENTS = [
    "v[{i}] = v[{j}] * v[{k}] / 2",
    "v[{i}] += m.sin(v[{j}]) - 0.5 * v[{k}]",
    "v[{i}] = v[{j}] / (2 + v[{k}] ** 2)",
    "v[{i}] = m.sqrt(1 + v[{i}] * v[{i}]) - m.tanh(v[{k}])",
    "v[{i}] = v[{j}] ** 3 / 9 if v[{j}].real > 0.1 else m.exp(v[{k}] / 9)",
    "v[{i}] = 0.25",
    "for t in range(1, len(v)): v[t] = (v[t] + v[t - 1] * m.cos(v[{j}])) / 2",
    "v[1:] -= np.sin(v[:-1]) / 2",
    "v = np.roll(v, {i}) * np.cos(v)",
    "v[::2] = np.where(v[::2].real > 0, v[::2] ** 2 / 4, v[::2] / 3)",
    "v = v - np.tanh(v.mean())",
    "v[:2] = np.linalg.solve(np.tanh(v[:4]).reshape(2, 2) + 3 * np.eye(2), v[4:6])",
]
indices = st.integers(0, 7)
lines = st.builds(
    lambda s, i, j, k: s.format(i=i, j=j, k=k), st.sampled_from(STATEMENTS), *[indices] * 3
)


def program(body, module):
    space = {"np": np, "m": module}
    exec("\n    ".join(["def f(x):", "v = np.array(x)", *body, "return v"]), space)
    return space["f"]


def complex_step(function, x):
    return np.array([function(x + 1e-30j * unit).imag * 1e30 for unit in np.eye(x.size)]).T


@given(st.lists(lines, min_size=1, max_size=12), st.sampled_from([8, 40, 130]), st.integers(0, 99))
def test_a_random_program_has_the_right_values_and_derivatives(body, size, seed):
    rng, function, analytic = np.random.default_rng(seed), program(body, math), program(body, cmath)
    x, weights, direction = rng.uniform(-1, 1, (3, size))
    graph = record([function], x).graph
    point = graph.at(x)
    assert_allclose(point.values, function(x), atol=1e-12)
    assert_allclose(dense(graph.jacobian(point)), complex_step(analytic, x), atol=1e-11)
    ahead, behind = (weights @ complex_step(analytic, x + h * direction) for h in (1e-6, -1e-6))
    assert_allclose(graph.hessian(point, weights)[0](direction), (ahead - behind) / 2e-6, atol=1e-7)
    for other in (x + 1e-3 * direction, direction):
        if (point := graph.at(other)).keeps_guards:
            assert_allclose(point.values, function(other), atol=1e-12)


@pytest.mark.parametrize("columns", [(), (3,)])
def test_sweeps_solve_triangular_systems(columns, rng):
    lower = sp.csr_array(np.tril(rng.normal(size=(9, 9)), -1))
    pattern, rhs = Pattern(lower.indptr, lower.indices), rng.normal(size=(9, *columns))
    found, matrix = rhs.copy(), np.eye(9) - lower.toarray()
    pattern.add_rows(lower.data, found, found, 0, 9)
    assert_allclose(matrix @ found, rhs)
    assert_allclose(matrix.T @ pattern.solve_transposed(lower.data, rhs), rhs)


def test_a_looped_function_has_sparse_derivatives():
    def chain(x):
        return [math.sin(x[i]) * x[i + 1] for i in range(499)]

    x = np.linspace(1, 2, 500)
    graph = record([chain], x).graph
    assert graph.jacobian(graph.at(x)).nnz == 2 * 499
    assert graph.hessian(graph.at(x), np.ones(499))[0].matrices[0].nnz == 3 * 499


def test_a_dense_product_is_one_node(rng):
    matrix = rng.normal(size=(300, 300))
    assert record([lambda x: matrix.dot(x).dot(x)], np.ones(300)).graph.work < 10 * 300


def test_a_jacobian_through_many_small_solves_is_sparse(rng):
    def rows(x):
        return np.linalg.solve(x.reshape(-1, 2, 2) + 5 * np.eye(2), np.ones(2))

    x = rng.uniform(size=400)
    jacobian = ImplicitManifold(400, c=rows).c_jacobian(x)
    assert sp.issparse(jacobian)
    assert_allclose(jacobian.toarray(), complex_step(lambda z: rows(z).ravel(), x), atol=1e-12)


@pytest.mark.parametrize("backend", ["auto", "autograd", "jax", "torch"])
def test_a_dormant_power_does_not_hide_a_saddle(backend):
    xp = pytest.importorskip({"jax": "jax.numpy", "torch": "torch"}.get(backend, "numpy"))

    def cost(x):
        return (x[0] - 2) ** 2 + (x[1] ** 2 - 4) ** 2 + xp.maximum(x[0] - 9, 0 * x[0]) ** 1.5

    result = minimize(cost, [0.0, 0.0], options={"backend": backend})
    assert result.success
    assert_allclose(abs(result.x), 2, atol=1e-6)


@pytest.mark.parametrize("decorator", ["numpy", "autograd", "jax", "pytorch"])
def test_a_squared_modulus_is_curved_at_zero(decorator):
    xp = pytest.importorskip({"jax": "jax.numpy", "pytorch": "torch"}.get(decorator, "numpy"))
    sphere = ImplicitManifold(3, c=lambda z: np.sum(np.abs(z) ** 2) - 1, dtype=complex)

    @getattr(pymanopt.function, decorator)(sphere)
    def cost(z):
        return xp.abs(z[0]) ** 2 + 2 * xp.abs(z[1]) ** 2 + 3 * xp.abs(z[2]) ** 2

    start = np.array([0, 0, 1 + 0j])
    result = LFPSQP(verbosity=0).run(pymanopt.Problem(sphere, cost), initial_point=start)
    assert result.success
    assert result.cost == pytest.approx(1)


@pytest.mark.parametrize("size", [np.linalg.norm, lambda v: abs(v[0]), lambda v: np.hypot(*v)])
def test_a_smooth_function_of_a_norm_is_curved_at_zero(size):
    assert minimize(lambda x: np.cos(size(x)), [0.0, 0.0]).fun == pytest.approx(-1)
    assert solve(ImplicitManifold(2), lambda x: np.cos(size(x)), np.zeros(2)).cost == pytest.approx(
        -1
    )


@pytest.mark.parametrize("backend", ["jax", "torch"])
def test_a_gradient_that_is_a_method_of_the_cost(backend):
    pytest.importorskip(backend)

    class Model:
        def __call__(self, x):
            return ((x - 2) ** 2).sum()

        def grad(self, x):
            return 2 * (x - 2)

    model = Model()
    assert_allclose(minimize(model, [0.0, 1.0], jac=model.grad, options={"backend": backend}).x, 2)


def test_a_torch_row_that_is_a_lazy_view():
    pytest.importorskip("torch")
    line = ImplicitManifold(2, c=lambda z: z.conj().imag, dtype=complex, backend="torch")
    assert_allclose(line.feasible_point(np.array([1 + 1j, 2 - 1j])), [1, 2], atol=1e-6)
