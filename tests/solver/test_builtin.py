"""LFPSQP on each of Pymanopt's manifolds, alone and beside an implicit one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import problem_on, unit_norm
from pymanopt import manifolds as m

from implicit_manifolds import LFPSQP, ImplicitManifold

SPAN = np.random.default_rng(0).normal(size=(5, 3))
PLAIN = [
    m.ComplexCircle(3),
    m.ComplexEuclidean(2, 2),
    m.Euclidean(2, 3),
    m.HermitianPositiveDefinite(3),
    m.Oblique(3, 2),
    m.PoincareBall(3),
    m.PoincareBall(2, k=3),
    m.Positive(2, 3),
    m.SkewSymmetric(3),
    m.SpecialHermitianPositiveDefinite(3),
    m.SpecialOrthogonalGroup(3),
    m.SpecialOrthogonalGroup(3, k=2),
    m.Sphere(4),
    m.SphereSubspaceComplementIntersection(SPAN),
    m.SphereSubspaceIntersection(SPAN),
    m.Stiefel(4, 2),
    m.Symmetric(3),
    m.SymmetricPositiveDefinite(3),
    m.UnitaryGroup(2),
]
QUOTIENTS = [
    m.ComplexGrassmann(4, 2),
    m.Elliptope(4, 2),
    m.Grassmann(4, 2),
    m.PSDFixedRank(4, 2),
    m.PSDFixedRankComplex(4, 2),
]
CASES = [
    *((manifold, lambda x: x) for manifold in PLAIN),
    *((manifold, lambda x: x @ np.conj(x).T) for manifold in QUOTIENTS),
    (m.FixedRankEmbedded(5, 4, 2), lambda u, s, vt: (u * s) @ vt),
]


@pytest.mark.parametrize("is_product", [False, True])
@pytest.mark.parametrize(
    ("manifold", "matrix"), CASES, ids=[type(case[0]).__name__ for case in CASES]
)
def test_the_nearest_point_is_found(manifold, matrix, is_product):
    point = manifold.random_point()
    target = matrix(*point) if isinstance(point, tuple) else matrix(point)

    def distance(*arrays):
        miss = matrix(*arrays) - target
        return np.sum(np.real(miss * np.conj(miss)))

    problem = problem_on(manifold, distance)
    if is_product:
        both = m.Product([ImplicitManifold(3, c=unit_norm, bounds=(0, None)), manifold])
        problem = problem_on(both, lambda x, *rest: (1 + x[0]) * distance(*rest) + 1 - x[1])
    result = LFPSQP(verbosity=0).run(problem)
    assert result.success
    assert result.cost == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("start", [[-0.9, 0.1], [0.0, 0.999], [-(1 - 1e-11), 0.0]])
@pytest.mark.parametrize("weight", [1.0, 100.0])
def test_the_edge_of_the_poincare_ball_is_no_minimum(start, weight):
    problem = problem_on(m.PoincareBall(2), lambda x: weight * np.sum((x - [0.8, 0.3]) ** 2))
    result = LFPSQP(verbosity=0).run(problem, initial_point=np.array(start))
    assert result.success
    assert_allclose(result.point, [0.8, 0.3], atol=1e-6)


def test_the_best_matrix_of_low_rank_is_the_truncated_svd(rng):
    matrix = rng.normal(size=(8, 6))
    problem = problem_on(
        m.FixedRankEmbedded(8, 6, 2), lambda u, s, vt: np.sum(((u * s) @ vt - matrix) ** 2)
    )
    result = LFPSQP(verbosity=0).run(problem)
    assert result.success
    assert result.cost == pytest.approx(np.sum(np.linalg.svd(matrix)[1][2:] ** 2))
