"""Estimate the work of factorising a KKT matrix from its pattern.

The envelope of a banded ordering bounds that work, and qdldl's own ordering rarely does worse.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from implicit_manifolds.arrays import Indices, Sparse

_CHEAP = 10
_HOPS = 12


def least_cost(matrix: Sparse) -> float:
    """A glance at a few neighbourhoods, which exposes a graph that has no narrow band.

    All vertices at one distance from a start fill a dense block of the envelope.
    """
    size, degree = matrix.shape[0], np.diff(matrix.indptr)
    seen = degree > 10 * size**0.5
    level, widest = np.flatnonzero(~seen)[size // 2 :][:1], 0
    for _ in range(_HOPS):
        seen[level] = True
        reached = np.zeros(size, dtype=bool)
        reached[matrix[level].indices] = True
        level = np.flatnonzero(reached & ~seen)
        widest = max(widest, level.size)
        if degree[level].sum() > matrix.nnz / 4:
            break
    return widest**3 / 3 / (2 * matrix.nnz + 20 * size)


def factorization_cost(rows: Indices, columns: Indices, variables: int, constraints: int) -> float:
    """The work in units of one CG iteration, from the entries of one triangle."""
    size = variables + constraints
    iteration = 4 * rows.size + 20 * size
    degree = np.bincount(rows, minlength=size) + np.bincount(columns, minlength=size)
    crowded = degree > 10 * size**0.5  # these are ordered last, and widen every row by one
    if crowded.any():
        kept = ~(crowded[rows] | crowded[columns])
        rows, columns = rows[kept], columns[kept]

    def cost(order: Indices) -> float:
        position = np.empty(size, dtype=np.intp)
        position[order] = np.arange(size)
        ends, first = (position[rows], position[columns]), np.arange(size)
        np.minimum.at(first, np.maximum(*ends), np.minimum(*ends))
        return float(np.sum((np.arange(size) - first + float(crowded.sum())) ** 2)) / iteration

    # Most problems are written down in a good order, with the constraints in step with x.
    shares = np.r_[np.arange(variables) / variables, np.arange(constraints) / max(constraints, 1)]
    if (as_written := cost(np.argsort(shares, kind="stable"))) <= _CHEAP:
        return as_written
    graph = sp.csr_array((np.ones(rows.size, dtype=bool), (rows, columns)), shape=(size, size))
    return min(as_written, cost(reverse_cuthill_mckee(graph)))
