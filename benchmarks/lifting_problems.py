"""Problems with kinks or semidefinite constraints, typed plainly.

Each function returns one that solves it here, and one that solves it by a peer. Both give the least
cost. The peer is CVXPY with Clarabel, or this solver on the problem lifted by hand.
"""

import autograd.numpy as anp
import cvxpy as cp
import numpy as np
import pymanopt

from implicit_manifolds import LFPSQP, ImplicitManifold, minimize


def least(fun, x0, **arguments):
    result = minimize(fun, x0, **arguments)
    return result.fun if result.success else np.nan


def least_on(manifold, cost, start):
    problem = pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(cost))
    result = LFPSQP(verbosity=0).run(problem, initial_point=start)
    return result.cost if result.success else np.nan


def by_clarabel(cost, *constraints):
    return cp.Problem(cp.Minimize(cost), constraints).solve(solver="CLARABEL")


def regression(rows, columns):
    r = np.random.default_rng(0)
    A = r.normal(size=(rows, columns))
    return A, A @ (r.normal(size=columns) * (np.arange(columns) < 12)) + r.standard_t(2, rows)


def robust_fit():
    (A, b), x = regression(600, 30), cp.Variable(30)
    return {
        "ours": lambda: least(lambda x: np.sum(np.abs(A @ x - b)), np.zeros(30)),
        "peer": lambda: by_clarabel(cp.norm1(A @ x - b)),
        "by hand": lambda: least(
            lambda z: np.sum(z[30:]),
            np.r_[np.zeros(30), np.abs(b) + 1],
            constraints={
                "type": "ineq",
                "fun": lambda z: np.r_[z[30:] - A @ z[:30] + b, z[30:] + A @ z[:30] - b],
            },
        ),
    }


def minimax_fit():
    t, x = np.linspace(-1, 1, 500), cp.Variable(30)
    A, b = np.polynomial.chebyshev.chebvander(t, 29), np.abs(t) ** 0.5
    return {
        "ours": lambda: least(lambda x: np.max(np.abs(A @ x - b)), np.zeros(30)),
        "peer": lambda: by_clarabel(cp.norm_inf(A @ x - b)),
        "by hand": lambda: least(
            lambda z: z[30],
            np.r_[np.zeros(30), 2],
            constraints={
                "type": "ineq",
                "fun": lambda z: np.r_[z[30] - A @ z[:30] + b, z[30] + A @ z[:30] - b],
            },
        ),
    }


def shortfall(assets=50, days=800):
    R = np.random.default_rng(5).standard_t(4, (days, assets)) * np.linspace(0.5, 2, assets)
    held, w, level = np.full(assets, 1 / assets), cp.Variable(assets), cp.Variable()
    return {
        "ours": lambda: least(
            lambda z: (
                z[-1]
                + 20 * np.mean(np.maximum(0, -R @ z[:-1] - z[-1]))
                + 0.1 * np.abs(z[:-1] - held).sum()
            ),
            np.r_[held, 0],
            bounds=[(0, 1)] * assets + [(None, None)],
            constraints={"type": "eq", "fun": lambda z: z[:-1].sum() - 1},
        ),
        "peer": lambda: by_clarabel(
            level + 20 * cp.sum(cp.pos(-R @ w - level)) / days + 0.1 * cp.norm1(w - held),
            w >= 0,
            cp.sum(w) == 1,
        ),
    }


def denoising(side=40):
    square = np.pad(np.ones((side // 2, side // 2)), side // 4)
    noisy, U = (
        square + 0.3 * np.random.default_rng(0).normal(size=square.shape),
        cp.Variable(square.shape),
    )

    def cost(u):
        u = u.reshape(side, side)
        edges = np.abs(np.diff(u, axis=0)).sum() + np.abs(np.diff(u, axis=1)).sum()
        return np.sum((u - noisy) ** 2) + 0.5 * edges

    def peer():
        edges = cp.sum(cp.abs(U[1:] - U[:-1])) + cp.sum(cp.abs(U[:, 1:] - U[:, :-1]))
        return by_clarabel(cp.sum_squares(U - noisy) + 0.5 * edges)

    return {"ours": lambda: least(cost, noisy.ravel()), "peer": peer}


def group_lasso():
    (A, b), x = regression(200, 120), cp.Variable(120)
    return {
        "ours": lambda: least(
            lambda x: (
                np.sum((A @ x - b) ** 2) + 200 * np.linalg.norm(x.reshape(30, 4), axis=1).sum()
            ),
            np.zeros(120),
        ),
        "peer": lambda: by_clarabel(
            cp.sum_squares(A @ x - b) + 200 * cp.sum(cp.norm(cp.reshape(x, (30, 4), "C"), axis=1))
        ),
    }


def sparse_components(n=300, p=5):
    D = np.random.default_rng(0).normal(size=(50, n))
    D /= np.linalg.norm(D, axis=0)
    start = np.linalg.svd(D)[2][:p].T.copy()

    def by_hand():
        halves = ImplicitManifold(
            (2, n, p), c=lambda Z: (Z[0] - Z[1]).T @ (Z[0] - Z[1]) - np.eye(p), bounds=(0, None)
        )
        parts = np.maximum([start, -start], 0)
        return least_on(halves, lambda Z: anp.sum(Z) / 2 - anp.sum((D @ (Z[0] - Z[1])) ** 2), parts)

    return {
        "ours": lambda: least_on(
            ImplicitManifold((n, p), c=lambda X: X.T @ X - np.eye(p)),
            lambda X: anp.sum(anp.abs(X)) / 2 - anp.sum((D @ X) ** 2),
            start,
        ),
        "by hand": by_hand,
    }


def steering(steps=20):
    def path(u):
        east, north, heading, speed = 3, 4, 1, 2.5
        for push, turn in u.reshape(-1, 2):
            east, north = east + speed * np.cos(heading) / 4, north + speed * np.sin(heading) / 4
            heading, speed = heading + 0.1 * speed * turn, 0.95 * speed + 0.25 * push
            yield east - 8, north - 7, heading

    def rows(z):
        misses = np.array([miss[:2] for miss in path(z[:n])]).ravel()
        return np.r_[z[n:] - misses, z[n:] + misses]

    n = 2 * steps
    return {
        "ours": lambda: least(
            lambda u: sum(abs(a) + abs(b) + c * c for a, b, c in path(u)),
            np.zeros(n),
            bounds=[(-1, 1)] * n,
        ),
        "by hand": lambda: least(
            lambda z: np.sum(z[n:]) + sum(c * c for *_, c in path(z[:n])),
            np.r_[np.zeros(n), np.full(n, 10)],
            bounds=[(-1, 1)] * n + [(None, None)] * n,
            constraints={"type": "ineq", "fun": rows},
        ),
    }


def symmetric(n, seed=0):
    C = np.random.default_rng(seed).uniform(-1, 1, (n, n))
    return (C + C.T) / 2


def correlations(n):
    return ImplicitManifold((n, n), c=lambda X: np.append(X - X.T, np.diag(X) - 1), psd=lambda X: X)


def nearest_correlation(n=30):
    C, X = symmetric(n), cp.Variable((n, n), PSD=True)
    return {
        "ours": lambda: least_on(correlations(n), lambda X: anp.sum((X - C) ** 2), np.eye(n)),
        "peer": lambda: by_clarabel(cp.sum_squares(X - C), cp.diag(X) == 1),
    }


def large_correlation():
    return nearest_correlation(100)


def max_cut_bound(n=50):
    C, X = symmetric(n), cp.Variable((n, n), PSD=True)
    return {
        "ours": lambda: least_on(correlations(n), lambda X: anp.sum(C * X), np.eye(n)),
        "peer": lambda: by_clarabel(cp.trace(C @ X), cp.diag(X) == 1),
    }


def largest_eigenvalue(n=40, terms=20):
    """A linear matrix inequality in a few variables."""
    A, z = np.array([symmetric(n, seed) for seed in range(terms + 1)]), cp.Variable(terms + 1)
    return {
        "ours": lambda: least(
            lambda z: z[0],
            np.zeros(terms + 1),
            constraints={
                "type": "psd",
                "fun": lambda z: z[0] * np.eye(n) - A[0] - np.tensordot(z[1:], A[1:], 1),
            },
        ),
        "peer": lambda: by_clarabel(
            z[0], z[0] * np.eye(n) - A[0] - sum(z[i] * A[i] for i in range(1, terms + 1)) >> 0
        ),
    }


def lyapunov(n=10, plants=3):
    """The least common Lyapunov matrix of several plants."""
    r = np.random.default_rng(0)
    As = [r.normal(size=(n, n)) / n**0.5 / 2 - np.eye(n) for _ in range(plants)]
    P = cp.Variable((n, n), symmetric=True)
    return {
        "ours": lambda: least_on(
            ImplicitManifold(
                (n, n),
                c=lambda P: P - P.T,
                psd=lambda P: [-A.T @ P - P @ A - np.eye(n) for A in As],
            ),
            lambda P: anp.trace(P),
            np.eye(n),
        ),
        "peer": lambda: by_clarabel(cp.trace(P), *(-A.T @ P - P @ A >> np.eye(n) for A in As)),
    }


def measurement(n=6, states=8):
    """The quantum measurement that best tells some states apart."""
    r = np.random.default_rng(0)
    roots = r.normal(size=(states, n, 2)) + 1j * r.normal(size=(states, n, 2))
    rho = roots @ roots.conj().mT / np.sum(np.abs(roots) ** 2)
    E = [cp.Variable((n, n), hermitian=True) for _ in range(states)]
    return {
        "ours": lambda: least_on(
            ImplicitManifold(
                (states, n, n),
                c=lambda E: np.append(E - E.conj().mT, E.sum(axis=0) - np.eye(n)),
                psd=lambda E: E,
                dtype=complex,
            ),
            lambda E: -anp.real(anp.sum(rho.conj() * E)),
            np.tile(np.eye(n) / states + 0j, (states, 1, 1)),
        ),
        "peer": lambda: by_clarabel(
            -sum(cp.real(cp.trace(p @ e)) for p, e in zip(rho, E, strict=True)),
            sum(E) == np.eye(n),
            *(e >> 0 for e in E),
        ),
    }


KINKS = [robust_fit, minimax_fit, shortfall, denoising, group_lasso, sparse_components, steering]
CONES = [
    nearest_correlation,
    large_correlation,
    max_cut_bound,
    largest_eigenvalue,
    lyapunov,
    measurement,
]
