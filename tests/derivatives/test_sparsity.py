import numpy as np
import pytest
import scipy.sparse as sp
from autograd.extend import defvjp, primitive
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import Chain

from implicit_manifolds import ImplicitManifold
from implicit_manifolds.errors import InputError
from implicit_manifolds.linalg.patterns import colour_rows, detect_pattern


@given(st.integers(0, 10_000), st.integers(1, 150), st.integers(1, 150))
def test_detection_finds_the_pattern_and_colours_never_clash(seed, height, width):
    matrix = sp.csr_array(sp.random_array((height, width), density=0.03, random_state=seed))
    pattern = detect_pattern(lambda seeds: seeds @ matrix, matrix.shape)
    assert np.array_equal(pattern.toarray() != 0, matrix.toarray() != 0)
    colours = colour_rows(*matrix.nonzero(), matrix.shape)
    for colour in set(colours):
        assert (matrix.toarray()[colours == colour] != 0).sum(axis=0).max() <= 1


def test_detection_gives_up_early_on_a_matrix_that_is_past_its_budget():
    matrix, passes = sp.random_array((3000, 3000), density=0.01, random_state=0).tocsr(), []
    assert (
        detect_pattern(lambda seeds: passes.append(1) or seeds @ matrix, matrix.shape, 256) is None
    )
    assert len(passes) < 256 / 4


def test_a_long_chain_needs_a_few_passes():
    passes = []
    counted = primitive(lambda x: x)
    defvjp(counted, lambda *_: lambda g: passes.append(1) or g)
    chain = Chain(10_000)
    manifold = ImplicitManifold(chain.start.size, c=lambda x: chain.c(counted(x)))
    manifold.c_jacobian(chain.start)
    to_detect = len(passes)
    jacobian = manifold.c_jacobian(chain.catenary())
    assert to_detect < 150
    assert len(passes) - to_detect <= 4
    assert abs(jacobian - chain.jacobian(chain.catenary())).max() < 1e-12


def switched(x):
    """Row i depends on x[i + 50] only where that is above 1."""
    return x[:150] ** 2 + np.maximum(x[50:] - 1, 0) ** 2


@pytest.mark.parametrize("backend", ["autograd", "differences"])
def test_an_entry_that_was_zero_at_detection_is_not_lost(backend):
    manifold = ImplicitManifold(200, c=switched, backend=backend)
    assert manifold.c_jacobian(np.zeros(200)).nnz <= 150
    x = np.full(200, 3.0)
    expected = 6 * np.eye(150, 200) + 4 * np.eye(150, 200, 50)
    assert_allclose(manifold.c_jacobian(x).toarray(), expected, atol=1e-7)


def test_a_pattern_that_fills_up_gives_way_to_a_dense_jacobian():
    manifold = ImplicitManifold(
        200, c=lambda x: x[:150] + np.maximum(np.sum(x), 5), backend="autograd"
    )
    assert sp.issparse(manifold.c_jacobian(np.zeros(200)))
    assert_allclose(manifold.c_jacobian(np.ones(200)), np.eye(150, 200) + 1)


@pytest.mark.parametrize("backend", ["auto", "autograd", "differences"])
def test_a_given_pattern_is_used(backend):
    chain = Chain(6)
    truth = chain.jacobian(chain.start)
    manifold = ImplicitManifold(10, c=chain.c, c_sparsity=truth, backend=backend)
    assert_allclose(manifold.c_jacobian(chain.start).toarray(), truth.toarray(), atol=1e-8)


@pytest.mark.parametrize("backend", ["auto", "autograd", "differences"])
def test_a_given_pattern_that_lacks_an_entry_is_refused(backend):
    manifold = ImplicitManifold(200, c=switched, c_sparsity=sp.eye_array(150, 200), backend=backend)
    with pytest.raises(InputError, match=r"lacks entry \(0, 50\)"):
        manifold.c_jacobian(np.full(200, 3.0))
