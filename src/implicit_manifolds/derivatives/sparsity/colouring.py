"""Group the rows of a sparse pattern so that no two rows of a group share a column."""

import numpy as np

from implicit_manifolds.common.arrays import Indices, Mask


def colour_rows(rows: Indices, columns: Indices, shape: tuple[int, int]) -> Indices:
    """A colour for each row, given the positions of the entries.

    Each colour is a maximal independent set, found by Luby's rounds: a row joins when it has the
    top priority in all of its columns. That needs no Python loop over the rows.
    """
    colours = np.zeros(shape[0], dtype=np.intp)
    priority = np.random.default_rng(0).permutation(shape[0])
    colour = 0
    while rows.size:
        chosen = _independent_rows(rows, columns, priority, shape[1])
        colours[chosen] = colour
        waiting = ~chosen[rows]
        rows, columns, colour = rows[waiting], columns[waiting], colour + 1
    return colours


def _independent_rows(rows: Indices, columns: Indices, priority: Indices, width: int) -> Mask:
    chosen = np.zeros(priority.size, dtype=bool)
    while rows.size:
        top = np.full(width, -1)
        np.maximum.at(top, columns, priority[rows])
        beaten = np.zeros_like(chosen)
        beaten[rows[priority[rows] < top[columns]]] = True
        winning = ~beaten[rows]
        chosen[rows[winning]] = True
        taken = np.zeros(width, dtype=bool)
        taken[columns[winning]] = True
        settled = np.zeros_like(chosen)
        settled[rows[taken[columns]]] = True
        contested = ~settled[rows]
        rows, columns = rows[contested], columns[contested]
    return chosen
