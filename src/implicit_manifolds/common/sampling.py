"""Random numbers, and random points inside a box."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.common.intervals import Box

# A box wider than this is taken as a stand-in for no bounds, and is not sampled to its ends.
_WIDE = 1e3

_global_state = threading.RLock()


def generator(rng: np.random.Generator | int | None) -> np.random.Generator:
    """Return a generator. Without a seed, draw one from NumPy's global state, as Pymanopt does."""
    return np.random.default_rng(np.random.randint(2**31) if rng is None else rng)


@contextmanager
def seeded_globally(rng: np.random.Generator) -> Iterator[None]:
    """Seed NumPy's global state from `rng` for Pymanopt's draws, and restore it afterwards."""
    with _global_state:
        state = np.random.get_state()
        np.random.seed(rng.integers(2**31))
        try:
            yield
        finally:
            np.random.set_state(state)


def sample_box(box: Box, rng: np.random.Generator) -> Array:
    """Return a random point in a box.

    An entry is uniform between two bounds, and otherwise normal about its allowed value nearest 0.
    """
    normal = box.clip(np.zeros_like(box.lower)) + rng.normal(size=box.lower.size)
    reflected = box.reflect(normal)
    narrow = box.width <= _WIDE
    reflected[narrow] = rng.uniform(box.lower[narrow], box.upper[narrow])
    return reflected
