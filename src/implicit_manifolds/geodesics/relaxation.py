"""Find geodesics between many pairs of points, by lowering the energy of paths on the surface.

A path is the polynomial through nodes at the Lobatto times of [0, 1], and its energy is
∫ ⟨x', G x'⟩ dt / 2. Limited-memory BFGS moves the nodes by projections alone. The degree doubles
until the whole path lies on the surface. Arrays have axes for the paths, the nodes and x.
"""

import functools
from collections import deque
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.special import roots_jacobi

from implicit_manifolds.common.arrays import EPSILON, TINY, Array, Indices, Mask, lengths, matvec
from implicit_manifolds.geodesics.collocation import CHECKED_TIMES, TESTED_TIMES
from implicit_manifolds.geodesics.metrics import MetricAt
from implicit_manifolds.geodesics.surface import Surface, drift, projectors

_HIGHEST_DEGREE, _HIGHEST_WITH_METRIC, _MOST_NUMBERS = 512, 128, 2_000_000
# A path is resolved once its last coefficients are the first share of its length, and all of it is
# within the second share of the surface. Its length and its end velocities have twice those digits.
_RESOLVED, _ON_SURFACE = 1e-5, 1e-4
# Nodes are moved until their steps are the square of that error, but within these shares.
_FINEST, _COARSEST = 1e-9, 1e-3
_MEMORY, _MAX_ITERATIONS = 10, 100
# Rounding may keep a step this many times that long from lowering the energy.
_ROUNDING_CUTS = 1e3
# A path whose error is below the first share outdoes any that is longer by the second.
_TRUSTED, _LONGER = 2e-3, 0.02
# From this degree on, a path with one part this many times as fast as most has jumped a gap.
_FINE_ENOUGH, _UNEVEN = 32, 3.0
# With few variables and many nodes, a path is preconditioned in frames that turn with it.
_FEW_VARIABLES, _FEW_NODES = 30, 32
# With a metric, up to this many unknowns get a dense preconditioner, shifted by the second share.
_FEW_UNKNOWNS, _LEAST_STIFFNESS = 600, 1e-12


class Lobatto(NamedTuple):
    """The times, and linear maps from the values at them."""

    times: Array
    #: The weights of the quadrature.
    weights: Array
    #: To the Legendre coefficients, and to the derivatives at the same times.
    series: Array
    slopes: Array
    #: From forces on the inner nodes to the moves of a taut string, whose ends are held.
    string: Array

    def at(self, times: Array) -> Array:
        """Return the map to the values at other times."""
        return np.asarray(legendre.legvander(2 * times - 1, len(self.times) - 1) @ self.series)


@functools.cache
def lobatto(degree: int) -> Lobatto:
    nodes = np.concatenate([[-1.0], roots_jacobi(degree - 1, 1, 1)[0], [1.0]])
    values = legendre.legvander(nodes, degree)
    series, times = np.linalg.inv(values), (nodes + 1) / 2
    slopes: Any = values[:, :-1] @ legendre.legder(series, scl=2)
    weights = 1 / (degree * (degree + 1) * values[:, -1] ** 2)
    string = np.zeros((degree + 1, degree + 1))
    string[1:-1, 1:-1] = np.linalg.inv((slopes.T * weights @ slopes)[1:-1, 1:-1])
    return Lobatto(times, weights, series, slopes, string)


class Geodesics(NamedTuple):
    """Paths that take unit time. Where none is found, the length is inf and the rest is NaN."""

    length: Array
    #: The velocities at both ends.
    first: Array
    last: Array
    #: The largest curvature along each in Euclidean space, times its length.
    turn: Array
    #: Whether all of each meets the bounds and the inequalities.
    is_inside: Mask

    @classmethod
    def missing(cls, count: int, size: int) -> "Geodesics":
        first, last = np.full((2, count, size), np.nan)
        return cls(
            np.full(count, np.inf), first, last, np.full(count, np.nan), np.zeros(count, bool)
        )


def relaxed(surface: Surface, guesses: Array) -> Geodesics:
    """Return the shortest geodesic of each pair, from several guesses at Lobatto nodes.

    `guesses` has one more axis, for the pairs. Their ends must be on the surface.
    """
    pairs, ways, count, n = guesses.shape
    best = Geodesics.missing(pairs, n)
    rule, nodes = lobatto(count - 1), guesses.reshape(pairs * ways, -1, n)
    owners = np.arange(pairs).repeat(ways)
    while len(nodes):
        paths = _minimised(surface, rule, nodes)
        is_finite = np.isfinite(paths.energy)
        paths, owners = paths.some(is_finite), owners[is_finite]
        length, error = np.sqrt(2 * paths.energy), _tails(rule, paths.nodes)
        off = surface.distances(rule.at(CHECKED_TIMES) @ paths.nodes).max(axis=1)
        is_trusted = np.maximum(error, off / _extents(paths.nodes)) <= _TRUSTED
        is_open = _may_win(paths.nodes, length, is_trusted, owners, best.length)
        is_done = is_open & (error <= _RESOLVED) & paths.has_converged
        is_done[is_done] = _lies_on(surface, rule, paths.nodes[is_done])
        _keep_shortest(best, owners[is_done], _ends(surface, rule, paths.some(is_done)))
        is_open &= ~is_done & (length < (1 + _LONGER) * best.length[owners])
        if (degree := len(rule.times) - 1) >= _FINE_ENOUGH and surface.metric is None:
            speeds = lengths(np.diff(paths.nodes, axis=1)) / np.diff(rule.times)
            is_open &= speeds.max(axis=1) < _UNEVEN * np.median(speeds, axis=1)
        highest = _HIGHEST_DEGREE if surface.metric is None else _HIGHEST_WITH_METRIC
        if degree >= highest or 2 * degree * n > _MOST_NUMBERS:
            break
        kept, finer = paths.nodes[is_open], lobatto(2 * degree)
        nodes, owners, rule = rule.at(finer.times) @ kept, owners[is_open], finer
        nodes[:, [0, -1]] = kept[:, [0, -1]]
    return best


class _Paths(NamedTuple):
    nodes: Array
    #: It is inf or NaN for a path that cannot be put on the surface.
    energy: Array
    #: The energy's gradient in the nodes, along the surface.
    forces: Array
    has_converged: Mask

    def some(self, index: Mask | Indices) -> "_Paths":
        return _Paths._make(each[index] for each in self)


class _Evaluation:
    """The energy of paths whose nodes are first moved onto the surface."""

    def __init__(self, surface: Surface, rule: Lobatto, guess: Array) -> None:
        self.nodes, self._surface, self._rule = guess.copy(), surface, rule
        self.nodes[:, 1:-1] = surface.settled(guess[:, 1:-1])
        self._space = surface.at(self.nodes)
        velocities = rule.slopes @ (self.nodes - self.nodes[:, :1])
        self.metric = MetricAt(surface, self._space, velocities) if surface.metric else None
        momenta = matvec(self.metric.definite, velocities) if self.metric else velocities
        energy = np.vecdot(velocities, momenta) @ rule.weights / 2
        forces = (rule.slopes.T * rule.weights) @ momenta
        if self.metric:
            forces += matvec(self.metric.change.mT, velocities) * rule.weights[:, None] / 2
            is_valid = surface.contains(self.nodes) & np.isfinite(self.metric.log_volume)
            energy[~is_valid.all(axis=1)] = np.nan
        self.energy = np.where(energy > 0, energy, np.inf)
        self.forces = self._space.project(forces * surface.free)

    def moves(self, forces: Array) -> Array:
        """Return how the forces would move a string on the tangent spaces: a guess of Newton's."""
        _, count, n = self.nodes.shape
        if self.metric is not None and count * n <= _FEW_UNKNOWNS:
            return self._weighted_string(self.metric, forces)
        whitened, string = self.metric.whitened if self.metric else self.tangents, self._rule.string
        if count <= _FEW_NODES or n > _FEW_VARIABLES:
            return whitened(string @ whitened(forces))
        frames = _frames(projectors(self._surface, self._space))
        return whitened(matvec(frames, string @ matvec(frames.mT, whitened(forces))))

    def _weighted_string(self, metric: MetricAt, forces: Array) -> Array:
        """Solve with P Dᵀ G D P, the energy's Hessian but for the change of G and of P."""
        (paths, count, n), slopes = self.nodes.shape, self._rule.slopes[:, 1:-1]
        pairs = (slopes[:, :, None] * slopes[:, None] * self._rule.weights[:, None, None]).T
        blocks = pairs.reshape(-1, count) @ metric.definite.reshape(paths, count, n * n)
        tangents = projectors(self._surface, self._space)[:, 1:-1]
        blocks = (
            tangents[:, :, None] @ blocks.reshape(paths, count - 2, -1, n, n) @ tangents[:, None]
        )
        inner = np.arange(count - 2)
        size = np.abs(blocks[:, inner, inner]).max(axis=(2, 3), keepdims=True)
        blocks[:, inner, inner] += size * (np.eye(n) * (1 + _LEAST_STIFFNESS) - tangents)
        matrices = blocks.transpose(0, 1, 3, 2, 4).reshape(paths, (count - 2) * n, -1)
        matrices[~np.isfinite(self.energy)] = np.eye(matrices.shape[1])
        moves = np.zeros(forces.shape)
        solved = np.linalg.solve(matrices, forces[:, 1:-1].reshape(paths, -1, 1))
        moves[:, 1:-1] = solved.reshape(paths, -1, n)
        return self.tangents(moves)

    def tangents(self, moves: Array) -> Array:
        return self._space.project(moves)


def _frames(projections: Array) -> Array:
    """Return the matrices that carry tangent vectors from a path's start to each of its nodes."""
    frames, turns = projections.copy(), projections[:, 1:] @ projections[:, :-1]
    # A projection shortens a vector by a cosine, and this undoes that to second order.
    frames[:, 1:] = turns @ (3 * np.eye(turns.shape[-1]) - turns.mT @ turns) / 2
    for gap in 2 ** np.arange(frames.shape[1].bit_length()):  # running products, by doubling
        frames[:, gap:] = frames[:, gap:] @ frames[:, :-gap]
    return frames


def _minimised(surface: Surface, rule: Lobatto, guess: Array) -> _Paths:
    """Lower each path's energy. A step that would raise it is cut, and tried again."""
    here = _Evaluation(surface, rule, guess)
    paths = _Paths(here.nodes, here.energy, here.forces, np.zeros(len(guess), bool))
    steps, live = -here.moves(here.forces), np.flatnonzero(np.isfinite(here.energy))
    cuts = np.ones(len(guess))
    history: deque[tuple[Array, Array, Array]] = deque(maxlen=_MEMORY)
    for _ in range(_MAX_ITERATIONS):
        nodes = paths.nodes[live]
        share = np.clip(10 * _tails(rule, nodes) ** 2, _FINEST, _COARSEST)
        enough = share * _extents(nodes) + 100 * EPSILON * lengths(nodes).max(axis=1)
        size = lengths(steps[live]).max(axis=1)
        # A step that has only been cut short shows a path that is jammed, as against an edge.
        paths.has_converged[live] = (size <= enough) & (cuts[live] <= _ROUNDING_CUTS)
        if not (live := live[size > enough]).size:
            break
        old = paths.some(live)
        there = _Evaluation(surface, rule, old.nodes + steps[live])
        is_lower = there.energy <= old.energy * (1 + _rounding(old.nodes, len(rule.times)))
        history.append(_pair(there, old, is_lower, live, len(guess)))
        following = _direction(there, [[each[live] for each in pair] for pair in history])
        cuts[live] = np.where(is_lower, 1.0, 4 * cuts[live])
        steps[live] = np.where(is_lower[:, None, None], following, steps[live] / 4)
        for whole, part in zip(paths, (there.nodes, there.energy, there.forces), strict=False):
            whole[live[is_lower]] = part[is_lower]
    return paths


def _pair(
    new: _Evaluation, old: _Paths, is_taken: Mask, live: Indices, count: int
) -> tuple[Array, Array, Array]:
    """Return each path's step s, its change y of the forces, and 1 / ⟨s, y⟩; or else zeros."""
    step, change = new.nodes - old.nodes, new.forces - old.forces
    change[:, [0, -1]] = 0.0
    is_used = is_taken & ((curvature := _dot(step, change))[:, 0, 0] > 0)
    pair = [np.zeros((count, *each.shape[1:])) for each in (step, change, curvature)]
    for whole, part in zip(pair, (step, change, 1 / curvature), strict=True):
        whole[live[is_used]] = part[is_used]
    return pair[0], pair[1], pair[2]


def _direction(here: _Evaluation, history: list[list[Array]]) -> Array:
    """Return the BFGS step, by Nocedal's two loops."""
    vector, shares = -here.forces, []
    for step, change, inverse in reversed(history):
        shares.append(inverse * _dot(step, vector))
        vector = vector - shares[-1] * change
    vector = here.moves(vector)
    for (step, change, inverse), share in zip(history, reversed(shares), strict=True):
        vector += (share - inverse * _dot(change, vector)) * step
    return here.tangents(vector)


def _may_win(nodes: Array, length: Array, is_trusted: Mask, owners: Indices, known: Array) -> Mask:
    """Rule out paths that are clearly longer than another of their pair, or are copies of one."""
    bound = known.copy()
    np.minimum.at(bound, owners[is_trusted], length[is_trusted])
    may_win = length <= (1 + _LONGER) * bound[owners]
    middles = nodes[:, :: nodes.shape[1] // 4]
    for gap in range(1, int(np.bincount(owners).max(initial=0))):
        apart = lengths(middles[gap:] - middles[:-gap]).max(axis=1)
        is_same = (owners[gap:] == owners[:-gap]) & (apart < _LONGER * _extents(nodes[gap:]))
        may_win[gap:] &= ~(is_same & may_win[:-gap])
    return np.asarray(may_win)


def _lies_on(surface: Surface, rule: Lobatto, nodes: Array) -> Mask:
    """Say which paths are on the surface between their nodes too."""
    if not len(nodes):
        return np.zeros(0, bool)
    distances = lengths(drift(surface.at(rule.at(CHECKED_TIMES) @ nodes))).max(axis=1)
    return np.asarray(distances <= (_ON_SURFACE + _rounding(nodes, 1)) * _extents(nodes))


def _ends(surface: Surface, rule: Lobatto, paths: _Paths) -> Geodesics:
    """The force on an end is its momentum, which has more digits than the polynomial's slope."""
    nodes, momenta = paths.nodes, paths.forces[:, [0, -1]] * [[-1], [1]]
    length, velocities = np.sqrt(2 * paths.energy), momenta
    if surface.metric is not None and len(nodes):
        velocities = MetricAt(surface, surface.at(nodes[:, [0, -1]]), momenta).raised(momenta)
    velocities = velocities * (length[:, None] / np.sqrt(np.vecdot(velocities, momenta)))[..., None]
    accelerations = rule.slopes @ rule.slopes @ (nodes - nodes[:, :1])
    turn = lengths(accelerations).max(axis=1) / _extents(nodes)
    is_inside = np.ones(len(nodes), bool)
    if surface.has_edges:
        is_inside = np.asarray(surface.contains(rule.at(TESTED_TIMES) @ nodes).all(axis=1))
    return Geodesics(length, velocities[:, 0], velocities[:, 1], turn, is_inside)


def _keep_shortest(best: Geodesics, owners: Indices, found: Geodesics) -> None:
    for index in np.argsort(found.length):
        if found.length[index] < best.length[owners[index]]:
            for whole, part in zip(best, found, strict=True):
                whole[owners[index]] = part[index]


def _tails(rule: Lobatto, nodes: Array) -> Array:
    """Return the last coefficients of each path, as a share of its extent, beyond rounding."""
    tails = lengths(rule.series[-2:] @ (nodes - nodes[:, :1])).max(axis=1) / _extents(nodes)
    return np.asarray(np.maximum(tails - _rounding(nodes, 1), 0.0))


def _extents(nodes: Array) -> Array:
    return np.asarray(lengths(np.diff(nodes, axis=1)).sum(axis=1) + TINY)


def _rounding(nodes: Array, count: int) -> Array:
    """Return the share of a path that rounding leaves uncertain, through `count` nodes."""
    return np.asarray(30 * count * EPSILON * (1 + lengths(nodes).max(axis=1) / _extents(nodes)))


def _dot(first: Array, second: Array) -> Array:
    return np.asarray(np.einsum("pij,pij->p", first, second)[:, None, None])
