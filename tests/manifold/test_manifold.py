import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import HS71_COST, HS71_START, hs71, hs71_cost, problem_on, sphere, symmetric
from pymanopt.manifolds import Oblique, Sphere, Stiefel
from pymanopt.optimizers import (
    ConjugateGradient,
    NelderMead,
    ParticleSwarm,
    SteepestDescent,
    TrustRegions,
)
from pymanopt.tools.diagnostics import check_directional_derivative, check_gradient, check_hessian
from scipy.linalg import null_space

from implicit_manifolds import ImplicitManifold
from implicit_manifolds.errors import InputError

TWINS = {
    "Sphere": (Sphere(3, 2), lambda x: np.sum(x**2) - 1),
    "Oblique": (Oblique(3, 4), lambda x: np.sum(x**2, axis=0) - 1),
    "sparse Oblique": (Oblique(3, 200), lambda x: np.sum(x**2, axis=0) - 1),
    "Stiefel": (Stiefel(5, 3, retraction="polar"), lambda x: x.T @ x - np.eye(3)),
    "orthogonal": (Stiefel(3, 3, retraction="polar"), lambda x: x.T @ x - np.eye(3)),
}


@pytest.mark.parametrize("name", TWINS)
def test_geometry_agrees_with_pymanopt(name, rng):
    builtin, c = TWINS[name]
    x, y = builtin.random_point(), builtin.random_point()
    ours = ImplicitManifold(x.shape, c=c, retraction="projection")
    v = 0.3 * builtin.random_tangent_vector(x)
    gradient, product = rng.normal(size=(2, *x.shape))
    assert ours.dim == builtin.dim
    for method, arguments in {
        "projection": (x, gradient),
        "euclidean_to_riemannian_gradient": (x, gradient),
        "euclidean_to_riemannian_hessian": (x, gradient, product, v),
        "transport": (x, y, v),
        "retraction": (x, v),
        "embedding": (x, v),
        "exp": (x, v),
        "inner_product": (x, v, v),
        "norm": (x, v),
        "zero_vector": (x,),
    }.items():
        expected = getattr(builtin, method)(*arguments)
        assert_allclose(getattr(ours, method)(*arguments), expected, atol=1e-8, err_msg=method)


def test_the_reduced_form_equals_the_papers_full_matrices(rng):
    lower, upper = np.array([-np.inf, 0, -np.inf, -1, -2]), np.array([np.inf, np.inf, 3, 2, 5])
    x, quadratics = np.array([0.3, 0.7, 1.1, 0.4, 0.2]), [symmetric(rng, 5) for _ in range(2)]
    first, second = (x @ matrix @ x for matrix in quadratics)
    manifold = ImplicitManifold(
        5,
        c=lambda x: x @ quadratics[0] @ x - first,
        d=lambda x: x @ quadratics[1] @ x,
        d_bounds=(second - 0.5, np.inf),
        bounds=(lower, upper),
    )
    cost_gradient, cost_hessian = rng.normal(size=5), symmetric(rng, 5)

    # z = (w, y), with h = y² - φ(w) on each bounded entry. The free entry has no y.
    w, low, high = np.r_[x, second], np.r_[lower, second - 0.5], np.r_[upper, np.inf]
    phi = np.array([w[1] - low[1], high[2] - w[2], *((w - low) * (high - w))[3:5], w[5] - low[5]])
    slope, bend = np.array([1, -1, *(high[3:5] + low[3:5] - 2 * w[3:5]), 1]), [0, 0, -2, -2, 0]
    jacobian = np.zeros((7, 11))
    jacobian[:5, 1:6], jacobian[:5, 6:] = -np.diag(slope), np.diag(2 * np.sqrt(phi))
    jacobian[5:, :5], jacobian[6, 5] = [2 * matrix @ x for matrix in quadratics], -1
    full_gradient = np.r_[cost_gradient, np.zeros(6)]
    multipliers = np.linalg.lstsq(jacobian.T, -full_gradient)[0]
    hessian = np.diag(np.r_[0, -multipliers[:5] * bend, 2 * multipliers[:5]])
    hessian[:5, :5] += cost_hessian + 2 * np.tensordot(multipliers[5:], quadratics, 1)
    basis = null_space(jacobian)

    gradient = manifold.euclidean_to_riemannian_gradient(x, cost_gradient)
    true_gradient = basis @ (basis.T @ full_gradient)
    assert gradient.shape == (6,)
    assert manifold.dim == basis.shape[1]
    assert manifold.norm(x, gradient) == pytest.approx(np.linalg.norm(true_gradient))
    dx = manifold.embedding(x, gradient)
    assert_allclose(dx, true_gradient[:5], atol=1e-12)
    product = manifold.euclidean_to_riemannian_hessian(
        x, cost_gradient, cost_hessian @ dx, gradient
    )
    true_product = basis @ (basis.T @ hessian @ true_gradient)
    assert_allclose(manifold.embedding(x, product), true_product[:5], atol=1e-10)
    found = manifold.multipliers(x, cost_gradient)
    assert_allclose([found.c, found.d], multipliers[5:])
    assert_allclose(manifold.projection(x, cost_gradient), gradient)


@pytest.mark.parametrize("optimizer", [SteepestDescent, ConjugateGradient, TrustRegions])
def test_pymanopts_optimizers_solve_all_three_kinds_of_constraint(optimizer):
    manifold, violations = hs71(), []

    def cost(x):
        if isinstance(x, np.ndarray):
            violations.append(manifold.violation(x))
        return hs71_cost(x)

    start = manifold.feasible_point(HS71_START)
    result = optimizer(verbosity=0).run(problem_on(manifold, cost), initial_point=start)
    assert result.cost == pytest.approx(HS71_COST, abs=1e-6)
    assert max(violations) < 1e-8


@pytest.mark.parametrize(
    "optimizer",
    [
        NelderMead(max_iterations=30, verbosity=0),
        ParticleSwarm(max_iterations=20, population_size=12, verbosity=0),
    ],
    ids=str,
)
def test_pymanopts_derivative_free_optimizers_run(optimizer):
    manifold = sphere(3, c_jacobian=lambda x: 2 * x)
    result = optimizer.run(problem_on(manifold, lambda x: x @ [1, 2, 2]))
    assert result.cost == pytest.approx(-3, abs=0.05)
    assert manifold.violation(result.point) < 1e-8


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg")
def test_pymanopts_gradient_and_hessian_checks_hold(monkeypatch):
    # Pymanopt 2.2's search for the plot's straight part fails under NumPy 2.4, on any manifold.
    monkeypatch.setattr(
        "pymanopt.tools.diagnostics.identify_linear_piece", lambda *_: ([0, 1], [0, 0])
    )
    problem = problem_on(hs71(), hs71_cost)
    for quadratic, order in ((False, 2), (True, 3)):
        steps, errors, *_ = check_directional_derivative(problem, use_quadratic_model=quadratic)
        middle = (steps > 1e-3) & (steps < 1e-2)
        slope = np.polyfit(np.log(steps[middle]), np.log(errors[middle]), 1)[0]
        assert slope == pytest.approx(order, abs=0.1)
    check_gradient(problem)
    check_hessian(problem)
    plt.close("all")


@pytest.mark.parametrize(("start", "words"), [([0.0], "on a bound"), ([-1.0], "infeasible")])
def test_a_start_that_pymanopt_cannot_use_is_refused(start, words):
    problem = problem_on(ImplicitManifold(1, bounds=(0, None)), lambda x: (x[0] - 1) ** 2)
    with pytest.raises(InputError, match=f"{words}.*feasible_point"):
        problem.riemannian_gradient(np.array(start))


def test_a_solution_on_a_bound_is_accepted():
    problem = problem_on(ImplicitManifold(1, bounds=(0, None)), lambda x: x[0])
    assert problem.riemannian_gradient(np.zeros(1)) == 0


def test_random_points_and_vectors_follow_numpys_seed():
    manifold = hs71()
    points = []
    for _ in range(2):
        np.random.seed(3)
        points.append(manifold.random_point())
    assert np.array_equal(*points)
    assert not np.allclose(points[0], manifold.random_point())
    vector = manifold.random_tangent_vector(points[0])
    assert manifold.norm(points[0], vector) == pytest.approx(1)
    assert manifold.embedding(points[0], vector) @ points[0] == pytest.approx(0, abs=1e-12)
    assert 0 < manifold.typical_dist < np.inf


def test_a_point_changed_in_place_is_not_mistaken_for_the_old_one():
    manifold, point = sphere(2), np.array([1.0, 0.0])
    assert_allclose(manifold.projection(point, np.ones(2)), [0, 1])
    point[:] = [0, 1]
    assert_allclose(manifold.projection(point, np.ones(2)), [1, 0])


def test_fixed_variables_have_no_tangent():
    manifold = sphere(3, bounds=([0.6, -1, -1], [0.6, 1, 1]))
    point = manifold.random_point()
    assert manifold.dim == 1
    assert point[0] == 0.6
    assert manifold.random_tangent_vector(point)[0] == 0


@pytest.mark.parametrize(
    "c",
    [
        lambda x: np.sum(x**4) - 1,
        lambda x: np.linalg.norm(x, axis=0) - 1,
        lambda x: x.T @ x - np.eye(2),
        lambda x: [np.sum(np.cosh(x)) - 9, x[0, 0] * x[1, 1] - 0.2],
    ],
)
def test_recorded_equalities_have_the_geometry_of_the_general_case(c, rng):
    quick, general = (
        ImplicitManifold((3, 2), c=c),
        ImplicitManifold((3, 2), c=c, rank_tolerance=1e-10),
    )
    x, (gradient, product) = general.random_point(1), rng.normal(size=(2, 3, 2))
    step = 0.1 * general.random_tangent_vector(x, 0)
    end = quick.retraction(x, step)
    assert general.violation(end) < 1e-13
    assert_allclose(end, general.exp(x, step), atol=5e-3)
    assert quick.dim == general.dim
    for name, arguments in [
        ("projection", [gradient]),
        ("euclidean_to_riemannian_gradient", [gradient]),
        ("euclidean_to_riemannian_hessian", [gradient, product, step]),
        ("log", [end]),
    ]:
        found, expected = (getattr(each, name)(x, *arguments) for each in (quick, general))
        assert_allclose(found, expected, atol=1e-7)


def test_repr_shows_the_shape_the_rows_and_the_bounds():
    assert (
        repr(hs71()) == "<ImplicitManifold of shape (4,): 1 equality, 1 inequality, bounds [1, 5]>"
    )
    frames = ImplicitManifold((5, 2), c=lambda X: X.T @ X - np.eye(2))
    assert repr(frames) == "<ImplicitManifold of shape (5, 2): 4 equalities, no bounds>"
    half = ImplicitManifold(2, bounds=([-np.inf, 0], np.inf), metric=lambda x, v: v / x[1] ** 2)
    assert repr(half).endswith(": no rows, bounds on 1 of 2 variables, its own metric>")
    assert "rows not yet known" in repr(ImplicitManifold(2, c=lambda x: x[5]))
