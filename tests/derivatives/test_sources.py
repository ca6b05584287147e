import math

import autograd
import numpy as np
import pymanopt
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from problems import HS71_COST, HS71_START, solve, sphere
from scipy import special
from scipy.optimize import Bounds, NonlinearConstraint, rosen, rosen_der
from scipy.sparse.linalg import aslinearoperator

from implicit_manifolds import LFPSQP, ImplicitManifold, minimize, traceable

POINT = np.array([0.5, 1.5, 2.0])
JACOBIAN = np.array([[2.0, 0, 0], [0, 2.0, 1.5]])


def assigned(x):
    values = np.zeros(2)
    values[0], values[1] = np.log(x[0]), x[1] * x[2]
    return values


def leaky(x):
    """A recording raises nothing here, and would miss the first row."""
    return np.stack([np.log(float(f"{x[0]:.17g}")), x[1] * x[2]])


@pytest.mark.parametrize(
    ("c", "source"),
    [
        (lambda x: np.array([np.log(x[0]), x[1] * x[2]]), "recorded graph"),
        (lambda x: [np.log(x[0]), x[1] * x[2]], "recorded graph"),
        (lambda x: np.hstack([np.log(x[:1]), np.prod(x[1:])]), "recorded graph"),
        (lambda x: [math.log(x[0]), x[1] * x[2]], "recorded graph"),
        (assigned, "recorded graph"),
        (leaky, "finite differences"),
    ],
)
def test_derivatives_are_right_and_their_source_is_named(c, source):
    manifold = ImplicitManifold(3, c=c, bounds=(0.1, None))
    manifold.c_jacobian(POINT + 0.1)
    assert_allclose(manifold.c_jacobian(POINT), JACOBIAN, atol=1e-8)
    assert_allclose(
        manifold.c_hessian_product(POINT, np.ones(2), np.ones(3)), [-4, 1, 1], atol=1e-3
    )
    described = solve(
        ImplicitManifold(3, d=c, d_bounds=(None, 9), bounds=(0.1, None)),
        np.sum,
        POINT,
        max_iterations=1,
    ).derivatives
    assert described["d"].startswith(f"first: {source}")


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.diff(x, 2, prepend=1.0, append=x[:1]) ** 2,
        lambda x: np.linalg.norm(np.vstack([x, x**2]), axis=0, keepdims=True),
        lambda x: np.linalg.norm(x, 3),
        lambda x: np.flip(x) * np.roll(x, 1) * np.cumsum(x),
        lambda x: np.column_stack([x, np.sin(x)]).T @ np.where(x > 1, x, 0),
        lambda x: np.cross(x, x**2) + np.dot(x, x) + np.einsum("i,i", x, x),
        lambda x: np.r_[x, 1.0] ** 2 * np.append(x, 2.0),
    ],
)
def test_plain_numpy_is_traced(function):
    steps = 1e-6 * np.eye(3)
    expected = np.array(
        [np.ravel(function(POINT + h) - function(POINT - h)) / 2e-6 for h in steps]
    ).T
    jacobian = ImplicitManifold(3, c=function, backend="autograd").c_jacobian(POINT)
    assert_allclose(jacobian, expected, atol=1e-7)


@pytest.mark.parametrize("scheme", [None, "2-point", "3-point", "cs"])
def test_differences_stay_inside_the_bounds(scheme):
    def cost(x):
        assert (x.real >= [0, 0, 2]).all()
        assert (x.real <= [1, 1e-7, 2]).all()
        return (x[0] + 1) ** 2 + (x[1] - 1) ** 2 + x[2] + 0 * complex(x[0]).real

    result = minimize(cost, [1, 0, 2], jac=scheme, bounds=Bounds([0, 0, 2], [1, 1e-7, 2]))
    assert result.success
    assert_allclose(result.x, [0, 1e-7, 2], atol=1e-8)


def test_a_branch_that_cannot_be_traced_may_turn_up_later():
    result = minimize(lambda x: x[0] ** 2 - 1 if x[0] > 2 else -special.j0(x[0] - 1), [5.0])
    assert result.x == pytest.approx([1])
    assert "j0 has no rule" in result.derivatives["fun"]


def test_math_log_just_works():
    result = minimize(
        lambda x: sum(p * math.log(p) for p in x),
        [0.9, 0.05, 0.05],
        bounds=[(0, 1)] * 3,
        constraints={"type": "eq", "fun": lambda x: math.fsum(x) - 1},
    )
    assert result.success
    assert_allclose(result.x, 1 / 3, atol=1e-7)
    assert result.derivatives["fun"] == "first: recorded graph, second: recorded graph"


@pytest.mark.parametrize("joint", [False, True])
def test_gradients_alone_converge_superlinearly_without_leaving_the_set(joint):
    radii, errors = [], []

    def cost(x):
        radii.append(x @ x)
        return (rosen(x), rosen_der(x)) if joint else rosen(x)

    result = minimize(
        cost,
        np.zeros(6),
        jac=True if joint else rosen_der,
        bounds=Bounds(0, 2),
        constraints=NonlinearConstraint(lambda x: float(x @ x), 0, 2, jac=lambda x: 2 * x),
        callback=lambda intermediate_result: errors.append(intermediate_result.kkt_error),
    )
    assert result.success
    assert max(radii) <= 2 + 1e-8
    assert errors[-1] < 1e-2 * errors[-2] < 1e-3 * errors[-3]


@pytest.mark.parametrize("wrap", [lambda matrix: matrix, aslinearoperator])
def test_a_traceable_matrix_has_both_derivatives(wrap, rng):
    matrix = sp.random_array((4, 6), density=0.5, random_state=rng)
    operator, x, array = traceable(wrap(matrix)), rng.normal(size=6), matrix.toarray()

    def cost(x):
        return np.sum((operator @ x) ** 2) / 2

    assert_allclose(autograd.grad(cost)(x), array.T @ array @ x)
    assert_allclose(autograd.hessian(cost)(x), array.T @ array)
    assert_allclose(np.ones(4) @ operator, array.sum(axis=0))
    assert solve(ImplicitManifold(6), lambda x: x @ operator.T @ (operator @ x), x).cost < 1e-12


def test_one_tape_serves_all_products_of_a_step():
    traces = []

    @autograd.extend.primitive
    def watched(x):
        traces.append(None)
        return x

    autograd.extend.defvjp(watched, lambda *_: lambda g: g)
    result = solve(sphere(300), lambda x: x @ (np.arange(1.0, 301) * watched(x)))
    assert result.derivatives["cost"] == "first: autograd, second: autograd"
    assert result.hessian_products > 5 * result.iterations
    assert len(traces) <= result.cost_evaluations + 2 * result.gradient_evaluations + 15


@pytest.mark.parametrize("backend", ["jax", "torch"])
class TestOtherBackends:
    @pytest.fixture
    def xp(self, backend):
        return pytest.importorskip("jax.numpy" if backend == "jax" else "torch")

    def test_a_problem_in_pymanopts_form(self, backend, xp):
        manifold = ImplicitManifold(
            4,
            c=lambda x: xp.sum(x**2) - 40,
            d=xp.prod,
            d_bounds=(25, None),
            bounds=(1, 5),
            backend=backend,
        )
        decorate = pymanopt.function.jax if backend == "jax" else pymanopt.function.pytorch
        problem = pymanopt.Problem(
            manifold, decorate(manifold)(lambda x: x[0] * x[3] * xp.sum(x[:3]) + x[2])
        )
        result = LFPSQP(verbosity=0).run(problem, initial_point=HS71_START)
        assert result.cost == pytest.approx(HS71_COST)
        assert result.violation < 1e-12  # single precision could not
        assert set(result.derivatives.values()) == {f"first: {backend}, second: {backend}"}
        assert result.cost_evaluations > result.iterations
        regions = pymanopt.optimizers.TrustRegions(verbosity=0)
        start = manifold.feasible_point(HS71_START)
        assert float(regions.run(problem, initial_point=start).cost) == pytest.approx(HS71_COST)

    def test_a_problem_in_scipys_form_that_branches(self, backend, xp):
        result = minimize(
            lambda x: xp.sum(xp.exp(x)) if x[0] < 9 else xp.sum(x),
            [3.0, 0.0],
            constraints={"type": "eq", "fun": xp.sum},
            options={"backend": backend},
        )
        assert result.fun == pytest.approx(2)

    def test_a_sparse_jacobian_with_a_full_column(self, backend, xp, rng):
        x = rng.normal(size=201)
        jacobian = ImplicitManifold(
            201, c=lambda x: xp.sin(x[1:]) * x[0], backend=backend
        ).c_jacobian(x)
        assert_allclose(jacobian.toarray(), np.c_[np.sin(x[1:]), np.diag(np.cos(x[1:]) * x[0])])


def test_a_function_that_comes_with_both_derivatives_is_never_traced():
    seen = set()

    def watched(function):
        return lambda x: seen.add(type(x)) or function(x)

    hyperbola = NonlinearConstraint(
        watched(np.prod),
        1,
        1,
        jac=lambda x: x[None, ::-1],
        hess=lambda x, w: w[0] * np.eye(2)[::-1],
    )
    result = minimize(
        watched(lambda x: x @ x),
        [1.0, 2.0],
        jac=lambda x: 2 * x,
        hess=lambda x: 2 * np.eye(2),
        constraints=hyperbola,
    )
    assert_allclose(result.x, [1, 1], atol=1e-6)
    assert seen == {np.ndarray}


@pytest.mark.parametrize("horizon", [70, 160])
def test_sparse_dynamics_are_traced_where_a_dense_secant_would_cost_more(horizon):
    def dynamics(x):
        place, speed, push = x[:horizon], x[horizon:-horizon], x[-horizon:]
        force = (1 - place[:-1] ** 2) * speed[:-1] - place[:-1] + push[:-1]
        steps = [place[1:] - place[:-1] - speed[:-1] / 20, speed[1:] - speed[:-1] - force / 20]
        return np.concatenate([*steps, place[:1] - 1, speed[:1]])

    rows = {"type": "eq", "fun": dynamics}
    result = minimize(lambda x: x @ x, np.zeros(3 * horizon), constraints=rows)
    assert result.success
    assert result.derivatives["constraints[0]"] == "first: recorded graph, second: recorded graph"


@pytest.mark.parametrize("backend", ["auto", "jax"])
def test_a_jitted_cost_works_in_single_precision_before_and_after_a_run(backend):
    jax = pytest.importorskip("jax")
    rates = np.array([1.1, 2.2])
    cost = jax.jit(lambda x: jax.numpy.sum(jax.numpy.exp(x) - rates * x))
    with jax.enable_x64(False):
        assert cost(np.ones(2)).dtype == np.float32
        result = minimize(cost, np.ones(2), options={"backend": backend})
        assert_allclose(result.x, np.log(rates), atol=1e-7)
        assert_allclose(result.hess_inv, np.diag(1 / rates), atol=1e-6)
        assert jax.grad(cost)(result.x).dtype == np.float32
