import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import problem_on
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from implicit_manifolds import ImplicitManifold, jax_layer, minimize, sensitivity, torch_layer
from implicit_manifolds.errors import SensitivityError, SolveError
from implicit_manifolds.interfaces.sensitivity import Solved
from implicit_manifolds.sensitivities.derivative import ByRecording

TASTES = np.array([0.2, 0.3, 0.5])


@pytest.fixture(params=["recorded", "opaque"])
def seen(request):
    """With `opaque`, nothing can be recorded."""
    return np.array if request.param == "recorded" else lambda v: np.array(memoryview(np.array(v)))


def sphere(p):
    on_it = {"type": "eq", "fun": lambda x: x @ x - 1}
    return {"fun": lambda x: np.sum((x - p) ** 2), "x0": np.ones(3), "constraints": on_it}


def projection_slope(p):
    return (np.eye(3) - np.outer(p, p) / (p @ p)) / np.linalg.norm(p)


def test_a_consumers_demand(seen):
    def consumer(p):
        budget = NonlinearConstraint(lambda x: p[:3] @ seen(x), -np.inf, p[3])
        return {
            "fun": lambda x: -TASTES @ np.log(seen(x)),
            "x0": np.ones(3),
            "bounds": [(0, None)] * 3,
            "constraints": [budget, budget],
        }

    p = np.array([1.0, 2.0, 0.05, 100.0])
    demand, found = TASTES * p[3] / p[:3], sensitivity(consumer, p)
    truth = np.c_[np.diag(-demand / p[:3]), demand / p[3]]
    assert_allclose(found.dx_dp * p / demand[:, None], truth * p / demand[:, None], atol=1e-4)
    assert_allclose(found.dfun_dp, np.r_[TASTES / p[:3], -1 / p[3]], rtol=1e-4)
    for other in (p * [1.02, 1, 1, 1], p * [9, 1, 1, 0.1]):
        assert other[:3] @ found.predict(other) <= other[3] + 1e-8
    assert_allclose(found.predict(p * [1.02, 1, 1, 1]), demand / [1.02, 1, 1], rtol=1e-3)


def test_projection_on_a_sphere_with_pymanopt():
    def program(p):
        manifold = ImplicitManifold(3, c=lambda x: np.sum(x**2) - 1)
        return problem_on(manifold, lambda x: np.sum((x - p) ** 2))

    p = np.array([1.0, -2.0, 0.0])
    assert_allclose(sensitivity(program, p, np.ones(3)).dx_dp, projection_slope(p), atol=1e-6)


@given(st.integers(0, 999), st.booleans())
def test_against_solving_again(seed, is_plain):
    rng = np.random.default_rng(seed)
    matrix, p, weights = rng.normal(size=(4, 4)), rng.uniform(0.5, 1, 4), rng.normal(size=4)

    def program(p):
        return {
            "fun": lambda x: np.sum((matrix @ x - 3 * p[0]) ** 2) + np.sum(np.exp(p[1] * x)),
            "x0": np.zeros(4),
            "bounds": [(-p[2], p[2])] * 4 if is_plain else Bounds(-p[2], p[2]),
            "constraints": [
                {"type": "ineq", "fun": lambda x: p[3] - p[1] * x @ x},
                {"type": "eq", "fun": lambda x: x.sum() - p[0] / 9}
                if is_plain
                else LinearConstraint(np.ones(4), p[0] / 9, p[0] / 9),
            ],
            "tol": 1e-11,
        }

    solved, step = Solved(program, p), 1e-4 * rng.normal(size=4)
    found, (ahead, behind) = (
        sensitivity(program, p),
        (minimize(**program(p + s)) for s in (step, -step)),
    )
    assert isinstance(solved.derivative, ByRecording)
    assert_allclose(found.dx_dp @ step, (ahead.x - behind.x) / 2, atol=1e-7)
    assert found.dfun_dp @ step == pytest.approx((ahead.fun - behind.fun) / 2, abs=1e-7)
    assert_allclose(solved.pull(weights), weights @ found.dx_dp, atol=1e-6)


def test_what_is_to_blame_where_there_is_no_derivative(seen):
    def weak(p):
        return {"fun": lambda x: (seen(x)[0] - p) ** 2, "x0": [3.0], "bounds": [(1, None)]}

    def parting(p):
        rows = {"type": "eq", "fun": lambda x: [seen(x)[0] - 1, x[0] - p]}
        return {"fun": lambda x: x @ x, "x0": [0.0, 1.0], "constraints": rows}

    with pytest.raises(SensitivityError, match=r"bound on x\[0\] is weakly active"):
        sensitivity(weak, 1.0)
    assert sensitivity(weak, 2.0).dx_dp == pytest.approx([1])
    assert sensitivity(weak, 0.5).dx_dp == pytest.approx([0])
    with pytest.raises(SensitivityError, match=r"constraints\[0\].* depends on other"):
        sensitivity(parting, 1.0)
    with pytest.raises(SolveError, match="infeasible"):
        sensitivity(parting, 2.0)


def test_the_pytorch_layer():
    torch = pytest.importorskip("torch")
    p = torch.tensor([1.0, -2.0, 0.5], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(torch_layer(sphere), p)
    assert torch_layer(sphere)(p.float()).dtype == torch.float32
    with pytest.raises(SolveError):
        torch_layer(lambda p: sphere(p) | {"bounds": [(2, 3)] * 3})(p)


def test_the_jax_layer():
    jax = pytest.importorskip("jax")
    layer, batch = jax_layer(sphere), np.array([[1.0, -2.0, 0.5], [0.2, 0.1, 0.3]])
    slopes = jax.jit(jax.vmap(jax.grad(lambda p: layer(p)[0])))(batch)
    assert_allclose(slopes, [projection_slope(p)[0] for p in batch], atol=1e-5)
    with pytest.raises(Exception, match="not solved"):
        np.asarray(jax_layer(lambda p: sphere(p) | {"bounds": [(2, 3)] * 3})(batch[0]))


def test_a_squared_modulus_at_zero_still_moves_with_p():
    found = sensitivity(lambda p: {"fun": lambda x: np.sum(np.abs(x - p) ** 2), "x0": p}, [1.0, 2])
    assert_allclose(found.dx_dp, np.eye(2), atol=1e-6)
