"""Each hook, overridden alone, is what every optimizer uses."""

import numpy as np
import pytest
from problems import problem_on, solve
from pymanopt.optimizers import ConjugateGradient, SteepestDescent, TrustRegions

from implicit_manifolds import LFPSQP, ImplicitManifold, check_manifold
from implicit_manifolds.extend import Factorization, Step

WEIGHTS = np.array([1.0, 2.0, 2.0])


class Ball(ImplicitManifold):
    def __init__(self, **options):
        super().__init__(3, **options)
        self.calls = 0

    def c(self, point):
        return point @ point - 1


class OwnJacobian(Ball):
    def c_jacobian(self, point):
        self.calls += 1
        return 2 * point


class WrappedJacobian(Ball):
    def c_jacobian(self, point):
        self.calls += 1
        return super().c_jacobian(point)


class OwnHessianProduct(Ball):
    def c_hessian_product(self, point, weights, vector):
        self.calls += 1
        return super().c_hessian_product(point, weights, vector)


class OwnHessian(Ball):
    def c_hessian(self, point, weights):
        self.calls += 1
        return 2 * weights[0] * np.eye(3)


class OneRow(Factorization):
    def solve(self, rhs):
        return rhs / (self.matrix.jacobian**2 @ self.matrix.weights + self.matrix.shift)


class OwnFactorization(Ball):
    def factorize(self, matrix):
        self.calls += 1
        return OneRow(matrix)


class OwnRetraction(Ball):
    def retraction(self, point, tangent_vector):
        self.calls += 1
        return (point + tangent_vector) / np.linalg.norm(point + tangent_vector)


FIRST_ORDER = [OwnJacobian, WrappedJacobian, OwnFactorization, OwnRetraction]
SECOND_ORDER = [*FIRST_ORDER, OwnHessianProduct, OwnHessian]


@pytest.mark.parametrize(
    ("optimizer", "subclass"),
    [(o, s) for o in (LFPSQP, TrustRegions) for s in SECOND_ORDER]
    + [(o, s) for o in (SteepestDescent, ConjugateGradient) for s in FIRST_ORDER],
)
def test_optimizers_use_the_override(optimizer, subclass):
    manifold = subclass()
    problem = problem_on(manifold, lambda x: WEIGHTS @ x)
    result = optimizer(verbosity=0).run(problem, initial_point=np.eye(3)[0])
    assert result.cost == pytest.approx(-3)
    assert manifold.calls > 2


@pytest.mark.parametrize("subclass", SECOND_ORDER)
def test_sound_subclasses_pass_the_check(subclass):
    assert check_manifold(subclass())


def test_inequalities_may_be_methods_too():
    class Disc(ImplicitManifold):
        def d(self, point):
            return point @ point

    assert solve(Disc(3, d_bounds=(None, 4)), lambda x: WEIGHTS @ x).cost == pytest.approx(-6)


def test_an_own_retraction_works_beside_bounds():
    class Counting(Ball):
        def retraction(self, point, tangent_vector):
            self.calls += 1
            return super().retraction(point, tangent_vector)

    manifold = Counting(bounds=(0, None))
    assert solve(manifold, lambda x: x @ [1, -3, -4], np.eye(3)[0]).cost == pytest.approx(-5)
    assert manifold.calls


def test_a_retraction_that_leaves_the_set_never_reaches_the_cost():
    class Leaky(Ball):
        def retraction(self, point, tangent_vector):
            return point + tangent_vector

    manifold = Leaky()
    result = solve(manifold, lambda x: WEIGHTS @ x, np.eye(3)[0], max_iterations=5)
    assert not result.success
    assert manifold.violation(result.point) <= 1e-8


def test_directions_searches_and_retractions_are_replaceable():
    used = set()

    class Cauchy:
        def step(self, model):
            used.add("direction")
            curvature = model.inner(model.gradient, model.hessian(model.gradient))
            return Step(
                -model.gradient * (model.gradient_norm**2 / curvature if curvature > 0 else 1)
            )

    class Thirds:
        def search(self, arc):
            used.add("search")
            return next(
                (t for t in 3.0 ** -np.arange(20) if arc(t) < arc.initial_cost + arc.noise), None
            )

    class Normalise:
        def retract(self, frame, step):
            used.add("retraction")
            return frame.trial_point(step) / np.linalg.norm(frame.trial_point(step))

    manifold = Ball(retraction=Normalise())
    result = solve(
        manifold, lambda x: WEIGHTS @ x, np.eye(3)[0], direction=Cauchy(), line_searcher=Thirds()
    )
    assert result.success
    assert result.cost == pytest.approx(-3)
    assert used == {"direction", "search", "retraction"}
