import pickle

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from numpy.testing import assert_allclose
from problems import problem_on, solve
from pymanopt import manifolds

from implicit_manifolds import LFPSQP, ImplicitManifold, minimize, sensitivity
from implicit_manifolds.errors import SensitivityError
from implicit_manifolds.interfaces.sensitivity import Solved
from implicit_manifolds.problem.form import coordinates
from implicit_manifolds.sensitivities.derivative import ByDifferences, ByRecording

RNG = np.random.default_rng(0)
MATRIX = np.array([[2.0, 0.3, 0.1], [-0.2, 1.0, 0.4], [0.3, 0.1, 0.7]])


@pytest.mark.parametrize("size", [3, 2500])
def test_hess_inv_on_a_sphere(size):
    target = RNG.normal(size=size)
    start, vector = np.ones(size) / np.sqrt(size), np.cos(np.arange(size))
    result = solve(manifolds.Sphere(size), lambda x: -anp.sum(target * x), start)
    truth = (vector - result.point * (result.point @ vector)) / np.linalg.norm(target)
    assert_allclose(result.hess_inv @ vector, truth, atol=1e-8)
    assert result.active is None
    assert hasattr(pickle.loads(pickle.dumps(result)), "hess_inv") == (size == 3)


@pytest.mark.parametrize(
    ("manifold", "rows"),
    [
        (manifolds.Stiefel(3, 3), lambda x: x.T @ x - np.eye(3)),
        (manifolds.SpecialOrthogonalGroup(3), lambda x: x.T @ x - np.eye(3)),
        (manifolds.Oblique(3, 3), lambda x: np.sum(x**2, axis=0) - 1),
        (manifolds.SymmetricPositiveDefinite(3), lambda x: x - x.T),
    ],
)
def test_hess_inv_does_not_depend_on_the_metric(manifold, rows):
    def cost(x):
        return anp.sum((1 + MATRIX**2) * (x - MATRIX) ** 2)

    by_equations = solve(ImplicitManifold((3, 3), c=rows), cost, np.eye(3))
    assert_allclose(solve(manifold, cost, np.eye(3)).hess_inv, by_equations.hess_inv, atol=1e-6)


@pytest.mark.parametrize("is_built_in", [True, False])
@pytest.mark.parametrize("seed", range(6))
def test_a_cost_that_rotations_leave_alone_has_no_hess_inv(is_built_in, seed):
    rng = np.random.default_rng(seed)
    by_equations = ImplicitManifold((4, 2), c=lambda x: x.T @ x - np.eye(2))
    manifold = manifolds.Stiefel(4, 2) if is_built_in else by_equations
    start, weights = np.linalg.qr(rng.normal(size=(4, 2)))[0], np.arange(1.0, 5)
    result = solve(manifold, lambda x: anp.sum(anp.exp(anp.sum(x**2, axis=1)) * weights), start)
    with pytest.raises(SensitivityError, match="singular"):
        _ = result.hess_inv


def coupled(x, y, p):
    return anp.sum((x - p[:3] - y) ** 2) + anp.sum((y - 2 * p[:3]) ** 2)


@pytest.mark.parametrize("has_moving_set", [False, True])
def test_a_product_against_the_same_set_by_equations(has_moving_set):
    def product(p):
        size, limit = p[3:] if has_moving_set else (0.8, -0.2)
        ball = ImplicitManifold(3, d=lambda y: y @ y - size, bounds=(limit, None))
        manifold = manifolds.Product([manifolds.Sphere(3), ball])
        cost = pymanopt.function.autograd(manifold)(lambda x, y: coupled(x, y, p))
        return pymanopt.Problem(manifold, cost)

    def flat(p):
        size, limit = p[3:] if has_moving_set else (0.8, -0.2)
        return {
            "fun": lambda z: coupled(z[:3], z[3:], p),
            "x0": np.full(6, 0.3),
            "bounds": [(None, None)] * 3 + [(limit, None)] * 3,
            "constraints": [
                {"type": "eq", "fun": lambda z: z[:3] @ z[:3] - 1},
                {"type": "ineq", "fun": lambda z: size - z[3:] @ z[3:]},
            ],
        }

    p, start = np.array([1.0, -2.0, 1.5, 0.8, -0.2]), [np.array([0, 0, 1.0]), np.zeros(3)]
    found, truth = sensitivity(product, p, start), sensitivity(flat, p)
    kind = ByDifferences if has_moving_set else ByRecording
    assert isinstance(Solved(product, p, start).derivative, kind)
    assert found.result.active[0] is None
    assert found.result.active[1].d
    assert found.result.active[1].bounds.tolist() == [False, True, False]
    assert_allclose(found.result.hess_inv, truth.result.hess_inv, atol=1e-6)
    assert_allclose(np.concatenate(found.dx_dp), truth.dx_dp, atol=1e-5)
    assert_allclose(found.dfun_dp, truth.dfun_dp, atol=1e-5)
    x, y = found.predict(1.01 * p)
    assert x @ x == pytest.approx(1, abs=1e-12)
    assert_allclose(np.r_[x, y], minimize(**flat(1.01 * p)).x, atol=1e-4)


@pytest.mark.parametrize(
    ("manifold", "start"),
    [
        (manifolds.SpecialOrthogonalGroup(3), np.eye(3)),
        (manifolds.SymmetricPositiveDefinite(3), np.eye(3)),
        (manifolds.Positive(3, 3), np.ones((3, 3))),
        (manifolds.UnitaryGroup(3), np.eye(3) + 0j),
    ],
)
@pytest.mark.parametrize("is_opaque", [False, True])
def test_sensitivity_against_solving_again(manifold, start, is_opaque):
    def program(p):
        p = np.array(memoryview(p)) if is_opaque else p
        target = (np.abs(MATRIX) + np.eye(3)) * p[0] + p[1] * (1j if np.iscomplexobj(start) else 1)
        return problem_on(manifold, lambda x: anp.sum(anp.abs(x - target) ** 2))

    p, step = np.array([1.2, 0.1]), np.array([1e-4, -2e-4])
    found = sensitivity(program, p, start)
    again = LFPSQP(verbosity=0).run(program(p + step), initial_point=start).point
    assert_allclose(found.dx_dp @ step, again - found.result.point, atol=1e-6)
    assert_allclose(coordinates(found.predict(p + step)), coordinates(again), atol=1e-6)


def test_a_built_in_manifold_that_moves_with_p_is_refused():
    def program(p):
        span = np.array([[1.0, 0.0], [0.0, 1.0], [p, 0.0]])
        return problem_on(manifolds.SphereSubspaceIntersection(span), lambda x: x[0] + x[1])

    with pytest.raises(SensitivityError, match="p changes the built-in manifold"):
        sensitivity(program, 0.5, np.array([0.0, 1.0, 0.0]))
