"""Large sets of matrices, each typed as its equation.

A function returns the cost, `c`, a feasible start, and the set in the peers' terms: `builtin` is
Pymanopt's manifold, and `dissolved` makes CDOpt's from its module of manifolds.
"""

import autograd.numpy as anp
import numpy as np
import scipy.sparse as sp
from pymanopt import manifolds
from scipy.spatial.transform import Rotation

from implicit_manifolds import traceable


def frame(rows, columns, seed=0):
    return np.linalg.qr(np.random.default_rng(seed).normal(size=(rows, columns)))[0]


def chain(size, seed=0):
    """A sparse Hamiltonian: a path's Laplacian and a random potential."""
    return sp.diags(
        [-1.0, 2 + 5 * np.random.default_rng(seed).random(size), -1.0],
        [-1, 0, 1],
        shape=(size, size),
    ).tocsr()


def on_stiefel(cost, rows, columns):
    return {
        "cost": cost,
        "c": lambda X: X.T @ X - np.eye(columns),
        "start": frame(rows, columns),
        "builtin": manifolds.Stiefel(rows, columns),
        "dissolved": lambda sets: sets.stiefel_np((rows, columns)),
    }


def orbitals(rows=1000, columns=20):
    H = traceable(chain(rows))
    return on_stiefel(
        lambda X: anp.sum(X * (H @ X)) / 2 + anp.sum(anp.sum(X**2, axis=1) ** 2) / 4, rows, columns
    )


def many_orbitals():
    return orbitals(5000, 50)


def ordered_components(rows=600, columns=25):
    data = np.random.default_rng(1).normal(size=(200, rows)) / np.sqrt(1 + np.arange(rows)) / 5
    return on_stiefel(
        lambda X: -anp.sum((data @ X) ** 2 * np.linspace(1, 0.2, columns)), rows, columns
    )


def square_procrustes(size=100):
    r = np.random.default_rng(2)
    A = r.normal(size=(300, size)) / 17
    B = A @ frame(size, size) @ (np.eye(size) + 0.05 * r.normal(size=(size, size)))
    return on_stiefel(lambda X: anp.sum(anp.log(anp.cosh(A @ X - B))), size, size)


def vibration_modes(rows=2000, columns=20):
    """A generalized Stiefel manifold, with a sparse mass matrix."""
    stiffness, mass = (
        traceable(chain(rows)),
        sp.diags([1 / 6, 2 / 3, 1 / 6], [-1, 0, 1], shape=(rows, rows)).tocsr(),
    )
    X = frame(rows, columns)
    return {
        "cost": lambda X: anp.sum(X * (stiffness @ X)),
        "c": lambda X: X.T @ (mass @ X) - np.eye(columns),
        "start": X @ np.linalg.inv(np.linalg.cholesky(X.T @ mass @ X)).T,
        "dissolved": lambda sets: sets.generalized_stiefel_np((rows, columns), lambda X: mass @ X),
    }


def symplectic_modes(rows=1000, columns=20):
    H = traceable(chain(rows))
    outer, inner = (
        sp.kron([[0, 1.0], [-1, 0]], sp.eye(rows // 2)).tocsr(),
        np.kron([[0, 1.0], [-1, 0]], np.eye(columns // 2)),
    )
    return {
        "cost": lambda X: anp.sum(X * (H @ X)),
        "c": lambda X: X.T @ (outer @ X) - inner,
        "start": np.kron(np.eye(2), frame(rows // 2, columns // 2)),
        "dissolved": lambda sets: sets.symp_stiefel_np((rows, columns)),
    }


def max_cut(nodes=2000, rank=20):
    """The diagonal of a product, as a paper writes it. The product itself is never needed."""
    edges = sp.random(nodes, nodes, density=3 / nodes, random_state=0, data_rvs=np.ones)
    W, X = traceable((edges + edges.T).tocsr()), np.random.default_rng(0).normal(size=(rank, nodes))
    return {
        "cost": lambda X: anp.sum(X.T * (W @ X.T)),
        "c": lambda X: np.diag(X.T @ X) - 1,
        "start": X / np.linalg.norm(X, axis=0),
        "builtin": manifolds.Oblique(rank, nodes),
    }


def poses(count=5000):
    r, truth = np.random.default_rng(0), Rotation.random(count, random_state=0).as_matrix()
    i = np.tile(np.arange(count), 4)
    j = (i + r.integers(1, count, size=i.size)) % count
    seen = (
        truth[i]
        @ truth[j].transpose(0, 2, 1)
        @ Rotation.from_rotvec(0.1 * r.normal(size=(i.size, 3))).as_matrix()
    )
    return {
        "cost": lambda X: anp.sum((X[i] - seen @ X[j]) ** 2),
        "c": lambda X: X.transpose(0, 2, 1) @ X - np.eye(3),
        "start": truth @ Rotation.from_rotvec(0.5 * r.normal(size=(count, 3))).as_matrix(),
        "builtin": manifolds.SpecialOrthogonalGroup(3, k=count),
    }


def slow_features(channels=500, features=12):
    """A dense metric, whose products cost more than all the rest."""
    drift = np.cumsum(np.random.default_rng(3).normal(size=(1500, channels)), axis=0) / 30
    series = drift + np.random.default_rng(4).normal(size=drift.shape)
    spread, speed = np.cov(series.T), np.cov(np.diff(series, axis=0).T)
    X = frame(channels, features)
    return {
        "cost": lambda X: anp.sum(X * (speed @ X)),
        "c": lambda X: X.T @ spread @ X - np.eye(features),
        "start": X @ np.linalg.inv(np.linalg.cholesky(X.T @ spread @ X)).T,
        "dissolved": lambda sets: sets.generalized_stiefel_np(X.shape, lambda X: spread @ X),
    }


def shared_responses(subjects=10, voxels=400, factors=10):
    """A stack of frames, and a cost that takes only some dozens of gradients."""
    rng = np.random.default_rng(5)
    signal = rng.normal(size=(factors, 150))
    data = np.array([frame(voxels, factors, 100 + k) @ signal for k in range(subjects)])
    data += 0.3 * rng.normal(size=data.shape)
    return {
        "cost": lambda X: -anp.sum(anp.mean(anp.swapaxes(X, 1, 2) @ data, axis=0) ** 2) / 150,
        "c": lambda X: np.einsum("kij,kil->kjl", X, X) - np.eye(factors),
        "start": np.array([frame(voxels, factors, k) for k in range(subjects)]),
        "builtin": manifolds.Stiefel(voxels, factors, k=subjects),
    }


PROBLEMS = [
    orbitals,
    many_orbitals,
    ordered_components,
    square_procrustes,
    vibration_modes,
    symplectic_modes,
    max_cut,
    poses,
    slow_features,
    shared_responses,
]
