import numpy as np
import pytest
import scipy.sparse as sp
from problems import hs71, sphere, unit_norm
from scipy.optimize import rosen, rosen_der, rosen_hess, rosen_hess_prod

from implicit_manifolds import ImplicitManifold, check_derivatives, check_manifold
from implicit_manifolds.extend import Factorization

X = np.array([0.3, -1.2, 0.8, 2.0])


def spoiled(function, *index):
    def wrong(*arguments):
        result = np.array(function(*arguments))
        result[index] = 1.01 * result[index] + 0.01
        return result

    return wrong


def products(x):
    return x[:-1] * x[1:]


def products_jacobian(x):
    return sp.diags_array([x[1:], x[:-1]], offsets=[0, 1], shape=(x.size - 1, x.size)).toarray()


def products_hessian(_, weights):
    return np.diag(weights, 1) + np.diag(weights, -1)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_right_derivatives_pass(scale):
    assert check_derivatives(
        rosen, scale * X, jac=rosen_der, hess=rosen_hess, hessp=rosen_hess_prod
    )
    assert check_derivatives(products, scale * X, jac=products_jacobian, hess=products_hessian)
    assert check_derivatives(np.log, [scale], jac=np.reciprocal, bounds=(0, scale))


@pytest.mark.parametrize(
    ("function", "derivatives", "words"),
    [
        (rosen, {"jac": spoiled(rosen_der, 2)}, "gradient of fun, entry [2]"),
        (
            rosen,
            {"jac": rosen_der, "hess": spoiled(rosen_hess, 1, 3)},
            "Hessian of fun, entry [1, 3]",
        ),
        (
            rosen,
            {"jac": rosen_der, "hessp": lambda x, v: spoiled(rosen_hess, 0, 1)(x) @ v},
            "entry [0, 1]",
        ),
        (products, {"jac": spoiled(products_jacobian, 2, 0)}, "Jacobian of fun, entry [2, 0]"),
        (
            products,
            {"jac": products_jacobian, "hess": spoiled(products_hessian, 3, 2)},
            "entry [3, 2]",
        ),
    ],
)
def test_the_wrong_entry_is_pointed_at(function, derivatives, words):
    report = check_derivatives(function, X, **derivatives)
    assert not report
    assert len(report.faults) == 1
    assert words in str(report)


def test_one_wrong_entry_is_found_among_many(rng):
    report = check_derivatives(rosen, rng.uniform(0.5, 1, 5000), jac=spoiled(rosen_der, 3217))
    assert "entry [3217]" in str(report)


class IgnoresWeights(Factorization):
    def solve(self, rhs):
        return rhs / np.sum(self.matrix.jacobian**2)


def normalised(x):
    return x / np.linalg.norm(x)


def broken(bounds=None, **methods):
    return type("Broken", (ImplicitManifold,), methods)(3, c=unit_norm, bounds=bounds)


def test_a_factorisation_need_only_be_right_for_what_its_set_asks():
    assert check_manifold(broken(factorize=lambda _, matrix: IgnoresWeights(matrix))).ok


@pytest.mark.parametrize(
    ("manifold", "words"),
    [
        (broken(c_jacobian=lambda _, x: x), "Derivatives: The gradient of c"),
        (broken(c_hessian_product=lambda _, x, w, v: w * v), "Derivatives: The Hessian of c"),
        (
            broken((-0.9, 0.9), factorize=lambda _, matrix: IgnoresWeights(matrix)),
            "factorize() gives a wrong solve",
        ),
        (broken(random_point=lambda _: np.ones(3)), "random_point() violates"),
        (sphere(3, bounds=(2, 3)), "infeasible"),
        (broken(projection=lambda _, x, v: v - 0.9 * x * (x @ v)), "Projection: projection()"),
        (broken(projection=lambda _, x, v: 0 * v), "Projection: projection()"),
        (broken(inner_product=lambda _, x, u, v: u @ ([1, 2, 3] * v)), "inner_product()"),
        (broken(retraction=lambda _, x, v: x + v), "leaves the set"),
        (broken(retraction=lambda _, x, v: normalised(x + 2 * v)), "not of first order"),
        (broken(retraction=lambda _, x, v: normalised(x + v + v @ v)), "only of first order"),
        (
            broken(euclidean_to_riemannian_hessian=lambda s, x, g, h, v: s.projection(x, h)),
            "Hessian: ",
        ),
    ],
)
def test_a_broken_subclass_is_diagnosed(manifold, words):
    report = check_manifold(manifold)
    assert not report.ok
    assert words in str(report)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("backend", ["auto", "differences"])
def test_a_sound_manifold_passes(backend, seed):
    assert check_manifold(hs71(backend=backend), seed=seed)
    assert check_manifold(ImplicitManifold((2, 2), bounds=(0, 1), backend=backend), seed=seed)


def test_a_check_without_a_derivative_is_refused():
    with pytest.raises(ValueError, match="jac is None"):
        check_derivatives(rosen, [1.0, 2.0], jac=None)
