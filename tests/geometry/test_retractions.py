import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import hs71, sphere

from implicit_manifolds import ImplicitManifold
from implicit_manifolds.extend import OrthographicRetraction, ProjectionRetraction

RETRACTIONS = ["secant", "orthographic", "projection"]
MANIFOLDS = {
    "equalities": lambda **o: ImplicitManifold(
        4, c=lambda x: [x @ x - 4, x[0] * x[1] - np.sin(x[2])], **o
    ),
    "redundant": lambda **o: ImplicitManifold((3, 3), c=lambda x: x.T @ x - np.eye(3), **o),
    "parabolas": lambda **o: sphere(3, bounds=([0, None, None], [None, 0.5, None]), **o),
    "circles and a slack": hs71,
    "sparse": lambda **o: ImplicitManifold(
        (60, 3), c=lambda x: x**2 @ [1, 2, 3] - 1, bounds=(-2, None), **o
    ),
}


@pytest.mark.parametrize("retraction", RETRACTIONS)
@pytest.mark.parametrize("name", MANIFOLDS)
def test_retractions_are_of_second_order(name, retraction):
    manifold = MANIFOLDS[name](retraction=retraction)
    x = manifold.random_point(1)
    v = manifold.random_tangent_vector(x, 1)
    errors = [
        np.linalg.norm(manifold.retraction(x, t * v) - manifold.exp(x, t * v)) for t in (4e-3, 2e-3)
    ]
    assert np.log2(errors[0] / errors[1]) > 2.8


@pytest.mark.parametrize("retraction", RETRACTIONS)
@pytest.mark.parametrize("length", [0, 1, 1e3, np.nan])
def test_any_step_gives_a_feasible_point(retraction, length):
    manifold = hs71(retraction=retraction)
    x = manifold.random_point()
    assert (
        manifold.violation(manifold.retraction(x, length * manifold.random_tangent_vector(x)))
        < 1e-8
    )


def test_closed_forms_on_the_circle():
    x, v = np.array([1.0, 0.0]), np.array([0.0, 0.6])
    assert_allclose(sphere(2, retraction="orthographic").retraction(x, v), [0.8, 0.6])
    for name in ("projection", "secant"):
        assert_allclose(
            sphere(2, retraction=name).retraction(x, 5 * v), np.array([1, 3]) / np.sqrt(10)
        )


def test_the_projection_finds_the_nearest_point():
    manifold = ImplicitManifold(2, c=lambda x: x[1] - x[0] ** 2, retraction="projection")
    x, y = manifold.retraction(np.zeros(2), np.array([0.2, 0.0]))
    assert (x - 0.2) + 2 * x * y == pytest.approx(0, abs=1e-6)


class Recording:
    calls = 0

    def retract(self, frame, step):
        self.calls += 1
        return ProjectionRetraction().retract(frame, step)


@pytest.mark.parametrize(
    ("c", "point", "step"),
    [
        (lambda x: x @ x - 1, [1.0, 0.0], [0.0, 2.0]),
        (lambda x: x[0] * x[1], [0.0, 0.0], [1.0, 0.1]),
    ],
    ids=["divergence", "rank loss"],
)
def test_the_orthographic_retraction_falls_back(c, point, step):
    fallback = Recording()
    manifold = ImplicitManifold(2, c=c, retraction=OrthographicRetraction(fallback=fallback))
    moved = manifold.retraction(np.array(point), np.array(step))
    assert fallback.calls == 1
    assert abs(c(moved)) < 1e-12
    assert np.linalg.norm(moved - point) > 0.9


def test_a_wide_box_loses_no_digits():
    manifold = ImplicitManifold(1, bounds=(-1e15, 1e15))
    assert manifold.retraction(np.array([1e-3]), np.array([1e-9]))[0] == pytest.approx(
        1e-3 + 1e-9, abs=1e-18
    )
