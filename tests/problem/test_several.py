import pickle

import numpy as np
import pymanopt
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from problems import problem_on, solve
from pymanopt.manifolds import Product, Sphere
from pymanopt.optimizers import ConjugateGradient, SteepestDescent, TrustRegions

from implicit_manifolds import LFPSQP, ImplicitManifold, check_manifold, multistart
from implicit_manifolds.errors import InputError

SHAPES = [(2, 2), (3,)]
TARGETS = [np.array([[1.0, -2], [2, 0]]), np.array([0.0, 4, -1])]


def on_sphere(A, b):
    return np.sum(A * A) + b @ b - 1


def distance(A, b):
    return np.sum((A - TARGETS[0]) ** 2) + np.sum((b - TARGETS[1]) ** 2)


def assert_is_scaled(point, arrays, atol=1e-6):
    length = np.sqrt(sum(np.sum(np.abs(array) ** 2) for array in arrays))
    assert type(point) is list
    for found, array in zip(point, arrays, strict=True):
        assert_allclose(found, array / length, atol=atol)


def test_the_geometry_is_that_of_the_flat_sphere(rng):
    ours, theirs = ImplicitManifold(SHAPES, c=on_sphere), Sphere(7)

    def flat(arrays):
        return np.concatenate(arrays, axis=None)

    x = ours.random_point(1)
    v, noise = 0.5 * ours.random_tangent_vector(x, 2), [rng.normal(size=s) for s in SHAPES]
    assert ours.dim == 6
    assert ours.norm(x, -v + 3 * v - v / 2) == pytest.approx(0.75)
    assert_allclose(flat(ours.projection(x, noise)), theirs.projection(flat(x), flat(noise)))
    assert_allclose(flat(ours.exp(x, v)), theirs.exp(flat(x), flat(v)), atol=1e-8)
    assert_allclose(flat(ours.log(x, ours.exp(x, v))), flat(v), atol=1e-7)


@pytest.mark.parametrize("optimizer", [LFPSQP, TrustRegions, ConjugateGradient, SteepestDescent])
@pytest.mark.parametrize("constraint", ["c", "d"])
def test_optimizers_with_bounds_on_one_array(optimizer, constraint):
    manifold = ImplicitManifold(SHAPES, bounds=[(0, None), None], **{constraint: on_sphere})
    result = optimizer(verbosity=0).run(problem_on(manifold, distance))
    assert_is_scaled(result.point, [np.maximum(TARGETS[0], 0), TARGETS[1]], atol=1e-3)
    assert check_manifold(manifold)


@pytest.mark.parametrize("steps", ["curves", "barrier"])
def test_multipliers_and_gradients_are_lists(steps):
    manifold = ImplicitManifold(SHAPES, c=on_sphere, bounds=[(0, None), None])
    result = solve(manifold, distance, steps=steps, log_verbosity=1)
    parts = zip(result.euclidean_gradient, result.point, result.multipliers.bounds, strict=True)
    for gradient, array, force in parts:
        assert_allclose(gradient + 2 * result.multipliers.c * array + force, 0, atol=1e-6)
    assert result.multipliers.bounds[0][0, 1] == pytest.approx(-4)
    assert [array.shape for array in result.log["iterations"]["point"][0]] == SHAPES


@pytest.mark.parametrize(
    "given",
    [
        {"c_jacobian": lambda A, b: [2 * A, 2 * b]},
        {"c_jacobian": lambda A, b: 2 * np.append(A, b)},
        {"c_jacobian": lambda A, b: [sp.csr_array(2 * A.reshape(1, 4)), 2 * b]},
        {"c_hessian": lambda A, b, w: 2 * w[0] * np.eye(7)},
        {"c_hessian_product": lambda A, b, w, dA, db: [2 * w[0] * dA, 2 * w[0] * db]},
        {"c_sparsity": [np.ones(4), np.ones(3)]},
        {"backend": "differences"},
    ],
)
def test_derivatives_by_hand(given):
    manifold = ImplicitManifold(SHAPES, c=on_sphere, **given)
    decorate = pymanopt.function.numpy(manifold)
    problem = pymanopt.Problem(
        manifold,
        decorate(distance),
        euclidean_gradient=decorate(lambda A, b: [2 * (A - TARGETS[0]), 2 * (b - TARGETS[1])]),
        euclidean_hessian=decorate(lambda A, b, dA, db: [2 * dA, 2 * db]),
    )
    assert check_manifold(manifold)
    assert_is_scaled(LFPSQP(verbosity=0).run(problem).point, TARGETS)


@pytest.mark.parametrize(("backend", "decorator"), [("jax", "jax"), ("torch", "pytorch")])
def test_the_other_backends(backend, decorator):
    pytest.importorskip(backend)
    manifold = ImplicitManifold(SHAPES, c=lambda A, b: (A * A).sum() + b @ b - 1, backend=backend)
    cost = getattr(pymanopt.function, decorator)(manifold)(lambda A, b: -A.sum() - b.sum())
    result = LFPSQP(verbosity=0).run(pymanopt.Problem(manifold, cost))
    assert_is_scaled(result.point, [np.ones(shape) for shape in SHAPES])
    assert f"first: {backend}" in result.derivatives["c"]


class Ball(ImplicitManifold):
    def __init__(self):
        super().__init__(SHAPES)
        self.retractions = 0

    def c(self, A, b):
        return on_sphere(A, b)

    def c_jacobian(self, A, b):
        blocks = super().c_jacobian(A, b)
        assert_allclose(blocks[1], [2 * b])
        return blocks

    def c_hessian_product(self, A, b, weights, dA, db):
        return super().c_hessian_product(A, b, weights, dA, db)

    def variable_sizes(self, point):
        return [np.ones_like(array) for array in point]

    def retraction(self, point, tangent_vector):
        self.retractions += 1
        moved = tangent_vector + point
        return list(moved / self.norm(point, moved))


def test_the_hooks_of_a_subclass_and_its_pickle():
    ball = pickle.loads(pickle.dumps(Ball()))
    assert check_manifold(ball)
    ball.retractions, result = 0, solve(ball, distance)
    assert_is_scaled(pickle.loads(pickle.dumps(result)).point, TARGETS)
    assert_is_scaled(solve(ball, distance).point, TARGETS)
    assert ball.retractions > 0


@pytest.mark.parametrize("optimizer", [None, TrustRegions(verbosity=0)])
def test_multistart_alone_and_in_a_product(optimizer):
    manifold = ImplicitManifold(SHAPES, c=on_sphere)
    options = {"optimizer": optimizer, "n_jobs": 1, "progress": False}
    alone = multistart(problem_on(manifold, distance), 3, **options)
    both = problem_on(Product([manifold, Sphere(2)]), lambda A, b, y: distance(A, b) + y[0])
    together = multistart(both, 3, **options)
    assert alone.counts == together.counts == [3]
    assert_is_scaled(alone[0].point, TARGETS)
    assert_is_scaled(together[0].point[0], TARGETS)


def test_real_and_complex_arrays_together():
    cone = ImplicitManifold(
        [(2,), ()],
        dtype=[complex, float],
        c=lambda z, r: np.abs(z) ** 2 - r**2,
        bounds=[None, (1, 2)],
    )
    result = solve(cone, lambda z, r: np.real(z[0]) + np.imag(z[1]))
    assert_allclose(result.point[0], [-2, -2j], atol=1e-6)


@pytest.mark.parametrize("optimizer", [LFPSQP, TrustRegions])
def test_a_list_of_one_shape_gives_lists_of_one_array(optimizer):
    manifold = ImplicitManifold([(3,)], c=lambda x: x @ x - 1)
    result = optimizer(verbosity=0).run(problem_on(manifold, lambda x: -np.sum(x)))
    assert_is_scaled(result.point, [np.ones(3)])


def test_a_list_of_ints_is_one_shape_and_one_pair_bounds_every_array():
    assert ImplicitManifold([2, 3]).random_point().shape == (2, 3)
    boxed = ImplicitManifold(SHAPES, bounds=(0, 1))
    for found, target in zip(solve(boxed, distance).point, TARGETS, strict=True):
        assert_allclose(found, np.clip(target, 0, 1), atol=1e-5)


def test_slips_are_named():
    manifold = ImplicitManifold(SHAPES, c=on_sphere)
    with pytest.raises(InputError, match="initial_point must be a list of 2 arrays"):
        solve(manifold, distance, np.ones(7))
    with pytest.raises(InputError, match=r"initial_point\[1\] has shape \(4,\)"):
        solve(manifold, distance, [np.eye(2), np.ones(4)])
    with pytest.raises(InputError, match="bounds must be a list"):
        ImplicitManifold(SHAPES, bounds=[(0, 1)])
    with pytest.raises(InputError, match="a block for each array"):
        ImplicitManifold(SHAPES, c=on_sphere, c_jacobian=lambda A, b: 2 * b).random_point()
