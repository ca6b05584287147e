"""A chain of 2000 rigid links, in plain NumPy. Its sparsity is found without being told."""

import numpy as np
import pymanopt
from scipy.optimize import brentq

from implicit_manifolds import LFPSQP, ImplicitManifold

LINKS = 2000
angles = np.linspace(-1, 1, LINKS)
arc = np.cumsum(np.column_stack([np.cos(angles), np.sin(angles)]), axis=0)
ends = np.array([[0.0, 0.0], arc[-1]])


def bond_lengths(joints):
    links = np.diff(np.concatenate([ends[:1], joints, ends[1:]]), axis=0)
    return np.sum(links**2, axis=1) - 1


chain = ImplicitManifold((LINKS - 1, 2), c=bond_lengths)


@pymanopt.function.autograd(chain)
def mean_height(joints):
    return np.mean(joints[:, 1])


result = LFPSQP().run(pymanopt.Problem(chain, mean_height), initial_point=arc[:-1])

# At rest, the links' slopes grow by equal steps: the discrete catenary.
loads = np.arange(LINKS) - (LINKS - 1) / 2
tension = brentq(lambda h: np.sum(h / np.hypot(h, loads)) - ends[1, 0], 1, 1e6)
heights = np.cumsum(loads / np.hypot(tension, loads))[:-1]
assert result.success
assert np.abs(result.point[:, 1] - heights).max() < 1e-4
