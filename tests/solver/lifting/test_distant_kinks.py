"""Kinks are lifted only where they are, and then at a cost that suits their number."""

import autograd.numpy as anp
import numpy as np
import scipy.linalg
from numpy.testing import assert_allclose
from problems import solve

from implicit_manifolds import ImplicitManifold
from implicit_manifolds.solver.lifting.lifted import Lifting


def test_a_norm_that_stays_far_from_zero_is_never_lifted(rng, monkeypatch):
    monkeypatch.setattr(Lifting, "__init__", None)
    A, B = rng.normal(size=(20, 200)), rng.normal(size=(400, 200))
    tube = ImplicitManifold(200, c=lambda x: np.sum((A @ x) ** 2) - 1)
    result = solve(tube, lambda x: anp.linalg.norm(B @ x))
    assert result.iterations > 20  # so it was found slow on the way
    assert_allclose(result.cost, scipy.linalg.eigvalsh(A.T @ A, B.T @ B)[-1] ** -0.5)


def test_the_sparsest_frame_has_unit_vectors():
    """The least ‖X‖₁ of a frame is its number of columns, at unit vectors."""
    rng, (n, p) = np.random.default_rng(0), (200, 8)
    start = np.linalg.qr(np.eye(n, p) + 0.01 * rng.normal(size=(n, p)))[0]
    frames = ImplicitManifold((n, p), c=lambda X: X.T @ X - np.eye(p))
    result = solve(frames, lambda X: anp.sum(anp.abs(X)), start)
    assert_allclose(result.cost, p, rtol=1e-6)
