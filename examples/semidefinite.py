"""A semidefinite program by Burer and Monteiro's factorisation X = Y Yᵀ.

It is Lovász's ϑ of a 7-cycle: maximise the sum of X, with trace 1 and zeros on the edges. Any
linear constraints ⟨Aᵢ, X⟩ = bᵢ would do; they match no built-in manifold.
"""

import numpy as np
import pymanopt

from implicit_manifolds import LFPSQP, ImplicitManifold

NODES, RANK = 7, 4
identity = np.eye(NODES)
edges = [np.outer(identity[i], identity[i - 1]) for i in range(NODES)]
matrices = np.array([identity, *(edge + edge.T for edge in edges)])
targets = np.eye(1, NODES + 1)[0]

factors = ImplicitManifold(
    (NODES, RANK), c=lambda y: np.sum(matrices * (y @ y.T), axis=(1, 2)) - targets
)


@pymanopt.function.autograd(factors)
def cost(y):
    return -np.sum(y @ y.T)


result = LFPSQP().run(pymanopt.Problem(factors, cost), initial_point=factors.random_point(0))

cosine = np.cos(np.pi / NODES)
assert abs(-result.cost - NODES * cosine / (1 + cosine)) < 1e-8
# The multipliers solve the dual program, which proves that the minimum is global.
dual_slack = np.tensordot(result.multipliers.c, matrices, 1) - 1
assert np.linalg.eigvalsh(dual_slack).min() > -1e-6
