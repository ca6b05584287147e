"""Whether chains have mixed. A `history` has axes for the moves, the chains and some features."""

import numpy as np
from scipy.spatial import KDTree

from implicit_manifolds.common.arrays import TINY, Array

# Draws are as good as independent once their correlation has fallen below this.
_INDEPENDENT = 0.08
# Neighbours are sought among about this many draws.
_DRAWS = 4096


def decorrelation_lag(history: Array) -> int:
    """Return the first lag at which no feature is correlated with its past in its chain."""
    length, varying = len(history), _varying(history)
    centred = varying - varying.mean(axis=0)
    spectrum = (np.abs(np.fft.rfft(centred, 2 * length, axis=0)) ** 2).mean(axis=1)
    covariance = np.fft.irfft(spectrum, axis=0)[: length // 2]
    is_low = (covariance <= _INDEPENDENT * covariance[0] + TINY).all(axis=1)
    return max(int(is_low.argmax()), 1) if is_low.any() else length // 2


def disagreement(history: Array) -> float:
    """Return max Var(chains' means) / mean(Var within a chain): Gelman and Rubin's R̂² - 1."""
    varying = _varying(history)
    ratios = varying.mean(axis=0).var(axis=0) / (varying.var(axis=0).mean(axis=0) + TINY)
    return float(ratios.max(initial=0.0))


def segregation(history: Array) -> float:
    """Return how far the chains fall into groups that keep to their own parts, from 0 to 1.

    Each draw links its chain to that of the nearest draw of another. This is the second eigenvalue
    of the walk along those links. It tells nested parts apart, whose moments are nearly the same.
    """
    chains = history.shape[1]
    draws = _varying(history[:: -max(1, len(history) * chains // _DRAWS)])
    if not draws.size:
        return 0.0
    # A move that is rejected repeats its point.
    draws, firsts = np.unique(draws.reshape(-1, draws.shape[-1]), axis=0, return_index=True)
    owners = firsts % chains
    neighbours = owners[KDTree(draws).query(draws, k=min(5, len(draws)))[1]]
    is_foreign = neighbours != owners[:, None]
    nearest = neighbours[np.arange(len(draws)), is_foreign.argmax(axis=1)]
    # One link that is spread over all chains keeps a chain with few draws from being a group.
    links = np.full((chains, chains), 1 / chains)
    np.add.at(links, (owners, nearest), is_foreign.any(axis=1))
    links += links.T
    roots = np.sqrt(links.sum(axis=1))
    return float(np.linalg.eigvalsh(links / np.outer(roots, roots))[-2])


def _varying(history: Array) -> Array:
    """Return the features that vary by more than their rounding."""
    sizes, spreads = np.abs(history).max(axis=(0, 1)), history.std(axis=(0, 1))
    return history[..., spreads > 1e-7 * (sizes + 1e-3 * spreads.max())]
