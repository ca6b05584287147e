"""c and d may return several equations of different shapes."""

import autograd.numpy as anp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import solve

from implicit_manifolds import ImplicitManifold, check_manifold
from implicit_manifolds.errors import InputError


def rotation_rows(R):
    return R.T @ R - np.eye(3), anp.linalg.det(R) - 1


@pytest.mark.parametrize("backend", ["auto", "autograd", "differences"])
def test_the_nearest_rotation_to_a_reflection(backend):
    rotations = ImplicitManifold((3, 3), c=rotation_rows, backend=backend)
    assert rotations.dim == 3
    result = solve(rotations, lambda R: -np.sum(R * np.diag([3.0, 2.0, -1.0])))
    assert_allclose(result.point, np.eye(3), atol=1e-6)
    assert [np.shape(each) for each in result.multipliers.c] == [(3, 3), ()]


@pytest.mark.parametrize("backend", ["jax", "torch"])
def test_pieces_from_another_library(backend):
    pytest.importorskip(backend)
    circle = ImplicitManifold(3, c=lambda x: [(x * x).sum() - 1, x[2:] - 0.6], backend=backend)
    assert_allclose(circle.projection(np.array([0.8, 0, 0.6]), np.ones(3)), [0, 1, 0], atol=1e-12)


def test_each_end_of_d_bounds_may_be_a_list():
    region = ImplicitManifold(
        3, d=lambda x: (x[:2], x @ x), d_bounds=([np.array([0.6, -1.0]), None], [None, 1])
    )
    result = solve(region, lambda x: x[0] + x[2])
    assert_allclose(result.point, [0.6, 0, -0.8], atol=1e-6)
    assert_allclose(result.multipliers.d[0], [-1.75, 0], atol=1e-6)
    assert result.multipliers.d[1] == pytest.approx(0.625)


def test_a_list_of_limits_must_match_the_pieces():
    region = ImplicitManifold(3, d=lambda x: (x[:2], x @ x), d_bounds=(None, [np.ones(2), 1, 1]))
    with pytest.raises(InputError, match="d_bounds"):
        region.random_point()


def test_derivatives_by_hand_take_and_give_pieces():
    circle = ImplicitManifold(
        3,
        c=lambda x: (x @ x - 1, x[2:] - 0.6),
        c_jacobian=lambda x: [2 * x, np.eye(3)[2:]],
        c_hessian_product=lambda x, weights, v: 2 * weights[0] * v,
    )
    assert check_manifold(circle).ok
    assert solve(circle, lambda x: x[0]).cost == pytest.approx(-0.8)


def test_pieces_of_one_shape_are_an_array():
    line = ImplicitManifold(3, c=lambda x: (x[0], x[1]))
    assert_allclose(line.multipliers(np.zeros(3), [1, 2, 3]).c, np.array([-1.0, -2.0]), strict=True)


def test_a_violated_piece_is_named():
    empty = ImplicitManifold(2, c=lambda x: (x[:1], x @ x + 1))
    assert "c[1]" in solve(empty, np.sum).message


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"c": lambda x: (x[:2] == 0, x @ x - 1)}, "Piece 0 of c returned a boolean"),
        ({"c": lambda x: (x[:2], None)}, "Piece 1 .* is None"),
        (
            {"c": lambda x: (x[:2], x @ x - 1), "c_jacobian": lambda x: [2 * x, np.eye(3)[:2]]},
            r"must have \[2, 1\] rows",
        ),
    ],
)
def test_a_bad_piece_is_named(options, words):
    with pytest.raises(InputError, match=words):
        ImplicitManifold(3, **options).random_point()
