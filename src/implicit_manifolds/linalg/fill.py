"""Predict the size and the work of a sparse LDLᵀ from its pattern, before any of it is formed.

qdldl orders by minimum degree, but tells nothing until it has factorised. So its first rounds are
imitated here, and what they leave is judged by the width of a banded ordering.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from implicit_manifolds.common.arrays import Indices, Sparse

# On a mesh, minimum degree takes about this many times the cube of the band's width.
_MESH = 10.0
# Rounds go on while each removes this share of the vertices, and the graph stays about as sparse.
_LEAST_SHARE = 0.03
_MOST_GROWTH = 2


@dataclass(frozen=True)
class Fill:
    """The factor's entries, and the multiplications that form it: about one a nanosecond."""

    entries: float
    work: float

    def __add__(self, other: "Fill") -> "Fill":
        return Fill(self.entries + other.entries, self.work + other.work)

    def fits(self, dense_limit: float) -> bool:
        """The default limit allows for some 20 seconds, which nothing can interrupt."""
        return 16 * self.entries <= dense_limit and self.work <= 20 * dense_limit


def predict_fill(rows: Indices, columns: Indices, size: int, enough: float) -> Fill:
    """From the entries of one triangle. Any prediction of less work than `enough` will do."""
    best = Fill(size**2 / 2, size**3 / 3)
    if best.work <= enough:
        return best
    degree = np.bincount(rows, minlength=size) + np.bincount(columns, minlength=size)
    is_crowded = degree > 10 * size**0.5  # these are ordered last, and widen every column by one
    border, kept = int(is_crowded.sum()), ~(is_crowded[rows] | is_crowded[columns])
    graph = _graph(rows[kept], columns[kept], size)
    done, most, is_last = Fill(0.0, 0.0), _MOST_GROWTH * graph.nnz, False
    while True:
        best = min(best, done + _banded(graph, border), key=lambda fill: fill.work)
        half = graph.shape[0] // 2
        if best.work <= enough or is_last or not half:
            return best
        while graph.shape[0] > half and not is_last:
            before = graph.shape[0]
            graph, degrees = _eliminate(graph)
            done += _of_columns(degrees + border)
            is_last = degrees.size < _LEAST_SHARE * before or graph.nnz > most


def _graph(rows: Indices, columns: Indices, size: int) -> Sparse:
    """Symmetric, and with a full diagonal."""
    own = np.arange(size)
    ends = np.concatenate([rows, columns, own]), np.concatenate([columns, rows, own])
    return sp.csr_array((np.ones(ends[0].size, dtype=bool), ends), shape=(size, size))


def _of_columns(lengths: Indices) -> Fill:
    return Fill(float(lengths.sum()), float(np.square(lengths, dtype=float).sum()))


def _banded(graph: Sparse, border: int) -> Fill:
    size = graph.shape[0]
    if not size:
        return Fill(0.0, 0.0)
    position = np.empty(size, dtype=np.intp)
    position[reverse_cuthill_mckee(graph, symmetric_mode=True)] = np.arange(size)
    first = np.minimum.reduceat(position[graph.indices], graph.indptr[:-1])
    lengths = np.cumsum(np.bincount(first, minlength=size) - 1) + border
    band, width = _of_columns(lengths), float(lengths.max())
    share = min(1.0, (_MESH * width * max(size, width**2) + size * border**2) / (band.work + 1))
    return Fill(share * band.entries, share * band.work)


def _eliminate(graph: Sparse) -> tuple[Sparse, Indices]:
    """Remove vertices of low degree, no two of them neighbours. Also returns their degrees."""
    degree = np.diff(graph.indptr)
    rank = degree + np.random.default_rng(0).random(degree.size)
    is_chosen = rank == np.minimum.reduceat(rank[graph.indices], graph.indptr[:-1])
    is_chosen &= degree <= np.median(degree)
    rest = graph[np.flatnonzero(~is_chosen)]
    links = rest[:, np.flatnonzero(is_chosen)]
    return sp.csr_array(rest[:, np.flatnonzero(~is_chosen)] + links @ links.T), degree[
        is_chosen
    ] - 1
