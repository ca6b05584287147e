import numpy as np
import pymanopt
import pytest
from numpy.testing import assert_allclose
from problems import HS71_COST, hs71, hs71_cost, problem_on, solve, sphere
from pymanopt.manifolds import Euclidean, Product, SpecialOrthogonalGroup, Sphere
from pymanopt.optimizers import TrustRegions

from implicit_manifolds import LFPSQP, ImplicitManifold
from implicit_manifolds.errors import InfeasibleError


def coupled(x, u):
    return hs71_cost(x) + x[0] * (1 + u[0]) + x[1] * u[1] ** 2


@pytest.mark.parametrize("optimizer", [LFPSQP, TrustRegions])
def test_a_factor_with_every_kind_of_constraint(optimizer):
    first = hs71()
    start = [first.feasible_point([1, 5, 5, 1]), np.array([0.0, 0.6, 0.8])]
    result = optimizer(verbosity=0).run(
        problem_on(Product([first, Sphere(3)]), coupled), initial_point=start
    )
    assert result.cost == pytest.approx(HS71_COST)
    assert_allclose(result.point[1], [-1, 0, 0], atol=1e-4)


def test_the_hessian_is_right_with_bounds_alone():
    product = Product([ImplicitManifold(3, bounds=(0, 2)), SpecialOrthogonalGroup(3)])
    problem = problem_on(product, lambda x, q: np.sum((q @ x) ** 3))
    point = product.random_point()
    vector, t = product.random_tangent_vector(point), 1e-4
    costs = [problem.cost(product.exp(point, s * vector)) for s in (-t, 0.0, t)]
    curvature = product.inner_product(point, vector, problem.riemannian_hessian(point, vector))
    assert curvature == pytest.approx(np.diff(costs, 2)[0] / t**2, rel=1e-4)


def test_products_without_an_implicit_factor_are_untouched():
    product = Product([SpecialOrthogonalGroup(3), Sphere(2)])
    vector = product.random_tangent_vector(point := product.random_point())
    assert product.embedding(point, vector) is vector


def test_lfpsqp_leaves_bounds_and_repairs_starts_in_each_factor():
    product = Product([ImplicitManifold(1, bounds=(0, None)), sphere((2, 1)), Euclidean(1)])
    result = solve(
        product,
        lambda x, u, y: (x[0] - 1) ** 2 + u[0, 0] + (y - x) @ (y - x),
        [[0], [[3], [3]], np.zeros(1)],
    )
    assert result.success
    assert_allclose(
        np.concatenate([np.ravel(part) for part in result.point]), [1, -1, 0, 1], atol=1e-7
    )
    assert result.multipliers[1].c == pytest.approx(0.5)
    assert result.multipliers[2] is None


def test_a_hand_written_gradient_and_a_preconditioner_are_enough():
    product, calls = Product([sphere(2, bounds=(0, None)), Euclidean(2)]), []
    plain = pymanopt.function.numpy(product)
    problem = pymanopt.Problem(
        product,
        plain(lambda x, y: x @ [1, -1] + (y - x) @ (y - x)),
        euclidean_gradient=plain(lambda x, y: [2 * (x - y) + [1, -1], 2 * (y - x)]),
        preconditioner=lambda _, vector: calls.append(1) or vector,
    )
    assert LFPSQP(verbosity=0).run(problem).cost == pytest.approx(-1)
    assert calls


def test_an_empty_factor_is_reported():
    with pytest.raises(InfeasibleError, match="seem infeasible"):
        Product([Sphere(2), ImplicitManifold(2, c=lambda x: x @ x + 1)])
