"""The size and the work of a sparse LDLᵀ, from a symbolic analysis before any of it is formed.

qdldl orders by minimum degree, but tells nothing until it has factorised. feral does the same
ordering alone.
"""

from dataclasses import dataclass

import feral
import numpy as np

from implicit_manifolds.common.arrays import Indices


@dataclass(frozen=True)
class Fill:
    """The factor's entries, and the multiplications that form it: about one a nanosecond."""

    entries: float
    work: float

    def fits(self, dense_limit: float) -> bool:
        """The default limit allows for some 20 seconds, which nothing can interrupt."""
        return 16 * self.entries <= dense_limit and self.work <= 20 * dense_limit


def predict_fill(rows: Indices, columns: Indices, size: int, enough: float) -> Fill:
    """From the entries of one triangle. Any prediction of less work than `enough` will do."""
    if size**3 / 3 <= enough:
        return Fill(size**2 / 2, size**3 / 3)
    own = np.arange(size, dtype=np.int64)
    ends = (np.append(pick(rows, columns), own) for pick in (np.maximum, np.minimum))
    pattern = feral.CscMatrix.from_triplet(size, *ends, np.ones(rows.size + size))
    lengths = np.asarray(feral.analyze(pattern, ordering="amd").col_counts, dtype=float) - 1
    return Fill(float(lengths.sum()), float(lengths @ lengths))
