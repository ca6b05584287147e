"""More sets of matrices, in other sizes and ways of typing. Nothing was tuned on these."""

import autograd.numpy as anp
import numpy as np
import scipy.sparse as sp
from pymanopt import manifolds

from benchmarks.matrices import comparison
from benchmarks.matrix_sets import frame
from implicit_manifolds import traceable


def joint_diagonalisation(size=40, count=15):
    """Square frames, by the upper triangle alone."""
    rng, mixing = np.random.default_rng(10), frame(size, size, 11)
    noise = 0.02 * rng.normal(size=(count, size, size))
    stack = mixing * rng.normal(size=(count, 1, size)) @ mixing.T + noise + noise.mT
    upper = np.triu_indices(size)
    return {
        "cost": lambda X: -anp.sum(anp.sum(X * (stack @ X), axis=1) ** 2),
        "c": lambda X: (np.dot(X.T, X) - np.eye(size))[upper],
        "start": np.linalg.eigh(stack[0])[1],
        "builtin": manifolds.Stiefel(size, size),
    }


def independent_rows(components=15, channels=120):
    """A wide matrix, whose rows are orthonormal."""
    rng = np.random.default_rng(12)
    mixing = frame(channels, channels, 13)
    sources = np.vstack(
        [
            rng.laplace(size=(components, 3000)) / 2**0.5,
            rng.normal(size=(channels - components, 3000)),
        ]
    )
    data, guess = mixing @ sources, mixing[:, :components] + 0.7 * frame(channels, components, 14)
    return {
        "cost": lambda W: anp.sum(anp.mean(anp.log(anp.cosh(W @ data)), axis=1)),
        "c": lambda W: W @ W.T - np.eye(components),
        "start": np.linalg.qr(guess)[0].T,
        "builtin": Transposed(channels, components),
    }


class Transposed(manifolds.Stiefel):
    def projection(self, point, vector):
        return super().projection(point.T, vector.T).T

    to_tangent_space = projection

    def retraction(self, point, tangent_vector):
        return super().retraction(point.T, tangent_vector.T).T

    def euclidean_to_riemannian_hessian(self, point, gradient, hessian, vector):
        bend = (point @ gradient.T + gradient @ point.T) / 2
        return self.projection(point, hessian - bend @ vector)

    def zero_vector(self, point):
        return np.zeros_like(point)


def complex_subspace(rows=400, columns=8):
    rng = np.random.default_rng(15)
    data = (rng.normal(size=(100, rows, 2)) @ [1, 1j]) / (3 + np.arange(rows)) ** 0.5
    return {
        "cost": lambda X: -anp.sum(anp.abs(data @ X) ** 2) / 100,
        "c": lambda X: X.conj().T @ X - np.eye(columns),
        "start": np.linalg.qr(rng.normal(size=(rows, columns, 2)) @ [1, 1j])[0],
        "builtin": manifolds.ComplexGrassmann(rows, columns),
    }


def membrane_modes(side=45, columns=9):
    """Finite elements in two dimensions, with a mass matrix."""
    h, shape = 1 / (side + 1), (side, side)
    k = sp.diags([-1 / h, 2 / h, -1 / h], [-1, 0, 1], shape=shape)
    m = sp.diags([h / 6, 2 * h / 3, h / 6], [-1, 0, 1], shape=shape)
    stiffness = traceable((sp.kron(k, m) + 1.3 * sp.kron(m, k)).tocsr() * h**2)
    mass, X = sp.kron(m, m).tocsr() / h**2, frame(side**2, columns, 16)
    return {
        "cost": lambda X: anp.sum(X * (stiffness @ X)) / h**2,
        "c": lambda X: np.einsum("ia,ib->ab", mass @ X, X) - np.eye(columns),
        "start": X @ np.linalg.inv(np.linalg.cholesky(X.T @ mass @ X)).T,
        "dissolved": lambda sets: sets.generalized_stiefel_np(X.shape, lambda X: mass @ X),
    }


def nearest_correlation(size=300, rank=12):
    """Unit columns, typed with a norm."""
    rng = np.random.default_rng(17)
    target = np.corrcoef(rng.normal(size=(size, 30)) * 0.85 ** np.arange(30))
    X = rng.normal(size=(rank, size))
    return {
        "cost": lambda X: anp.sum((X.T @ X - target) ** 2) / size,
        "c": lambda X: np.linalg.norm(X, axis=0) - 1,
        "start": X / np.linalg.norm(X, axis=0),
        "builtin": manifolds.Oblique(rank, size),
    }


def aligned_views(views=40, rows=60, columns=5):
    """A stack of frames, typed as a list of blocks."""
    rng = np.random.default_rng(18)
    signal = rng.normal(size=(columns, 80))
    data = np.array([frame(rows, columns, 200 + k) @ signal for k in range(views)])
    data += 0.4 * rng.normal(size=data.shape)
    return {
        "cost": lambda X: -anp.sum(anp.mean(anp.swapaxes(X, 1, 2) @ data, axis=0) ** 2) / 80,
        "c": lambda X: np.array([block.T @ block - np.eye(columns) for block in X]),
        "start": np.array([frame(rows, columns, 300 + k) for k in range(views)]),
        "builtin": manifolds.Stiefel(rows, columns, k=views),
    }


PROBLEMS = [
    joint_diagonalisation,
    independent_rows,
    complex_subspace,
    membrane_modes,
    nearest_correlation,
    aligned_views,
]


def run():
    return comparison(PROBLEMS)
