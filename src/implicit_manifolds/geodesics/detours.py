"""First guesses of a path that go different ways round: arches over its chord."""

import numpy as np

from implicit_manifolds.common.arrays import Array, lengths

#: The heights of arches, as shares of the chord.
LOW_BULGES = (0.5,)
OTHER_BULGES = (0.25, 1.0, 3.0)


def arches(
    starts: Array, ends: Array, times: Array, bulges: tuple[float, ...], offsets: Array
) -> Array:
    """Return each pair's chord, and the arches a + t (b - a) ± bulge sin(π t) u over it.

    u runs over the pair's `offsets`. The result has axes for the pairs, the ways, t and x.
    """
    chords = ends - starts
    heights = [sign * bulge * offsets for bulge in bulges for sign in (1, -1)]
    tops = np.concatenate([np.zeros_like(chords)[:, None], *heights], axis=1)
    lines = starts[:, None] + times[:, None] * chords[:, None]
    paths = lines[:, None] + np.sin(np.pi * times)[:, None] * tops[:, :, None]
    paths[:, :, 0], paths[:, :, -1] = starts[:, None], ends[:, None]
    return np.asarray(paths)


def normals_to_chords(chords: Array, count: int, free: Array, seed: int = 0) -> Array:
    """Return up to `count` vectors for each chord that are normal to it, and as long as it.

    Coordinates in which `free` is zero are then dropped, which may shorten them.
    """
    noise = np.random.default_rng(seed).normal(size=(chords.shape[1], count)) * free[:, None]
    columns = np.concatenate([chords[..., None], np.tile(noise, (len(chords), 1, 1))], axis=2)
    normals = np.linalg.qr(columns)[0][..., 1:].mT
    if normals.shape[1] == 2:  # they can be spread evenly in one plane
        angles = np.pi * np.arange(count) / count
        normals = np.column_stack([np.cos(angles), np.sin(angles)]) @ normals
    return np.asarray(normals * lengths(chords)[:, None, None] * free)
