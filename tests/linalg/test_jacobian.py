"""Every kind of Jacobian against its dense matrix."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose

from implicit_manifolds.common.arrays import dense
from implicit_manifolds.linalg.choice import FactorizationChoice
from implicit_manifolds.linalg.factorization import ScaledJacobian
from implicit_manifolds.linalg.jacobian import BlockJacobian, MatrixFreeJacobian, as_jacobian


def matrix_free(matrix):
    return MatrixFreeJacobian(matrix.shape, matrix.dot, matrix.T.dot, lambda: matrix)


KINDS = {
    "dense": as_jacobian,
    "sparse": lambda m: as_jacobian(sp.csr_array(m)),
    "matrix-free": matrix_free,
    "stacked": lambda m: BlockJacobian([matrix_free(m[:2]), as_jacobian(m[2:])], [slice(9)] * 2, 9),
    "diagonal": lambda m: BlockJacobian(
        [as_jacobian(m[:2, :4]), as_jacobian(sp.csr_array(m[2:, 4:]))],
        [slice(4), np.arange(4, 9)],
        9,
    ),
}


@pytest.fixture
def matrix(rng):
    """Its last row repeats the one before."""
    return scipy.linalg.block_diag(rng.normal(size=(2, 4)), rng.normal(size=(2, 5))[[0, 1, 1]])


@pytest.mark.parametrize("kind", KINDS)
def test_products(kind, matrix, rng):
    jacobian, vector, weights = KINDS[kind](matrix), rng.normal(size=9), rng.normal(size=5)
    assert_allclose(jacobian.times(vector), matrix @ vector)
    assert_allclose(jacobian.transpose_times(weights), weights @ matrix)
    assert_allclose(dense(jacobian.scaled_rows(weights).matrix), weights[:, None] * matrix)
    ratios = jacobian.row_lengths(vector)[0] / np.linalg.norm(matrix * vector, axis=1)
    assert_allclose(np.log10(ratios), 0, atol=1 if jacobian.is_matrix_free else 1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_the_projection(kind, matrix, rng):
    speed, vector = np.append(rng.uniform(0.5, 2, 9), np.zeros(5)), rng.normal(size=14)
    found = FactorizationChoice(1e9)(ScaledJacobian(KINDS[kind](matrix), speed)).split(vector)[0]
    scaled = matrix * speed[:9]
    assert_allclose(found[:9], vector[:9] - np.linalg.pinv(scaled) @ scaled @ vector[:9], atol=1e-9)
