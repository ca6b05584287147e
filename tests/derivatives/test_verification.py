"""No automatic derivative is trusted unchecked at the answer."""

import subprocess
import sys

import numpy as np
import pymanopt
import pytest
from autograd.tracer import getval
from numpy.testing import assert_allclose
from problems import problem_on, solve, unit_norm
from pymanopt.manifolds import Euclidean, Product, Sphere

from implicit_manifolds import LFPSQP, ImplicitManifold, minimize


def cached(function):
    last = {}

    def lookup(x):
        if not np.array_equal(x, last.get("x")):
            last.update(x=x.copy(), value=function(x))
        return last["value"]

    return lookup


def off_tape(value):
    return getattr(value, "plain", getval(value))


def by_minimize(cost, start, bounds=None, c=None):
    constraints = () if c is None else {"type": "eq", "fun": c}
    result = minimize(cost, start, bounds=bounds and [bounds], constraints=constraints)
    return result.success, result.x, result.fun


def by_lfpsqp(cost, start, bounds=None, c=None):
    result = solve(ImplicitManifold(len(start), c=c, bounds=bounds), cost, start)
    return result.success, result.point, result.cost


@pytest.fixture(params=[by_minimize, by_lfpsqp])
def run(request):
    def succeed(*arguments, **options):
        success, x, cost = request.param(*arguments, **options)
        assert success
        return x, cost

    return succeed


def test_a_cache_that_returns_a_constant(run):
    x, _ = run(cached(lambda x: (x[0] - 1) ** 2 + (x[1] - 2) ** 2), [0.0, 0.0])
    assert_allclose(x, [1, 2], atol=1e-6)


def test_a_cache_that_a_constraint_shares(run):
    both = cached(lambda x: ((x[0] - 1) ** 2 + (x[1] - 2) ** 2, x[1] - 2 * x[0] ** 2))
    x, _ = run(lambda x: both(x)[0], [0.0, 0.5], c=lambda x: both(x)[1])
    assert_allclose(x, [1, 2], atol=1e-6)


def test_a_clip_at_the_bounds(run):
    _, cost = run(
        lambda x: np.sum((np.clip(x, 0, 1) - [0.2, 0.5, 0.3]) ** 2), [0.9, 0.9, 0], (0, 1)
    )
    assert cost < 1e-12


@pytest.mark.parametrize("inside", [lambda x: np.maximum(x, 0), np.abs])
def test_a_kink_on_a_bound_does_not_hide_the_way_in(run, inside):
    x, _ = run(lambda x: np.sum((inside(x) - 1) ** 2 + 1.5 * x), [0.0, 2.0, 0.0], (0, 5))
    assert_allclose(x, 0.25, atol=1e-6)


def test_a_masked_sum(run):
    assert run(lambda x: np.sum((x - 1) ** 2, where=x > 1) + x @ x, [3.0, 4.0])[1] < 1e-12


def test_a_complex_norm(run):
    _, cost = run(
        lambda x: -x @ [1, 2, 3, 4], [1.0] * 4, c=lambda x: np.linalg.norm(x[:2] + 1j * x[2:]) - 1
    )
    assert cost == pytest.approx(-(30**0.5))


def test_a_nan_in_the_branch_that_is_not_taken(run):
    x, _ = run(lambda x: np.sum(np.where(x > 0, x**2.5, 0) + (x + 1) ** 2), [3.0, 4.0])
    assert_allclose(x, -1, atol=1e-6)


def test_a_term_that_leaves_the_tape_behind_a_large_one(run):
    x, _ = run(lambda x: np.sum((x - 1) ** 2) + 1e-3 * np.sum(off_tape(x)), [1e5, -1e5])
    assert_allclose(x, 1 - 5e-4, atol=1e-6)


def test_a_branch_that_leaves_the_tape_later(run):
    x, _ = run(lambda x: x @ x + (off_tape(x[0]) - 1) ** 2 * (x[0] < 1), [3.0, 4.0])
    assert_allclose(x, [0.5, 0], atol=1e-6)


def late_leak(x):
    return x[1] - x[0] - off_tape(np.minimum(x[0] - 3, 0)) ** 2


def test_a_constraint_that_leaves_the_tape_later(run):
    x, _ = run(lambda x: x[1], [5.0, 5.0], c=late_leak)
    assert_allclose(x, [2.5, 2.75], atol=1e-6)


@pytest.mark.parametrize(
    "manifold",
    [
        Sphere(3),
        Product([Sphere(3), Euclidean(1)]),
        Product([ImplicitManifold(3, c=unit_norm), Euclidean(1)]),
    ],
)
def test_pymanopts_manifolds_are_checked_too(manifold):
    hidden = cached(lambda x: x @ [1.0, 2.0, 2.0])
    result = LFPSQP(verbosity=0).run(
        problem_on(manifold, lambda x, *rest: hidden(x) + sum(y @ y for y in rest))
    )
    assert result.success
    assert result.cost == pytest.approx(-3)


def test_a_torch_cost_that_ends_in_item():
    torch = pytest.importorskip("torch")

    def cost(x):
        return torch.sum((x - 2) ** 2).item()

    result = minimize(cost, [0.0, 1.0], options={"backend": "torch"})
    assert result.success
    assert_allclose(result.x, 2, atol=1e-6)
    manifold = ImplicitManifold(2, c=unit_norm)
    problem = pymanopt.Problem(manifold, pymanopt.function.pytorch(manifold)(cost))
    assert_allclose(LFPSQP(verbosity=0).run(problem).point, 0.5**0.5, atol=1e-6)


def test_a_torch_operation_without_a_second_derivative():
    torch = pytest.importorskip("torch")
    corners = torch.tensor([[0.0, 0], [2, 0], [0, 2], [2, 2]], dtype=torch.float64)
    result = minimize(
        lambda x: torch.cdist(x[None], corners).sum(), [0.3, 0.6], options={"backend": "torch"}
    )
    assert result.success
    assert_allclose(result.x, 1, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"backend": "jax"}])
def test_jax_mixed_with_numpy_or_with_state(options):
    jnp = pytest.importorskip("jax.numpy")
    history = []

    def logged(x):
        history.append(jnp.sum((jnp.exp(x) - 2) ** 2))
        return history[-1]

    for cost in (lambda x: jnp.sum((np.exp(x) - 2) ** 2), logged):
        result = minimize(cost, [0.0, 1.0], options=options)
        assert result.success
        assert_allclose(result.x, np.log(2), atol=1e-6)
    assert np.array(history).dtype == float


def test_a_jax_operation_without_a_second_derivative():
    jax = pytest.importorskip("jax")

    def slope(x, weight):
        shape = jax.ShapeDtypeStruct(x.shape, x.dtype)
        return (weight * jax.pure_callback(np.sinh, shape, x, vmap_method="sequential"),)

    cosh = jax.custom_vjp(jax.numpy.cosh)
    cosh.defvjp(lambda x: (jax.numpy.cosh(x), x), slope)
    result = minimize(lambda x: cosh(x - 1).sum(), [0.0, 3.0], options={"backend": "jax"})
    assert result.derivatives["fun"] == "first: jax, second: finite differences"
    assert_allclose(result.x, 1, atol=1e-7)


@pytest.mark.parametrize("arguments", ["options={'backend': 'jax'}", "jac=jax.grad(cost)", ""])
def test_jax_has_double_precision_in_our_calls_alone(arguments):
    pytest.importorskip("jax")
    script = f"""
import jax, implicit_manifolds
cost = lambda x: jax.numpy.sum(jax.numpy.exp(x) - 2 * x)
result = implicit_manifolds.minimize(cost, [0.0], {arguments})
print(abs(result.x[0] - {np.log(2)}) < 1e-8, jax.numpy.ones(1).dtype)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "True float32\n"
