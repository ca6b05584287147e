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
from implicit_manifolds.errors import SolveError
from implicit_manifolds.geodesics.collocation import EQUALITY_TIMES, INEQUALITY_TIMES
from implicit_manifolds.geodesics.metrics import MetricAt
from implicit_manifolds.geodesics.surface import Surface, normal_offset, projectors
from implicit_manifolds.linalg.jacobian import random_probes

_HIGHEST_DEGREE = 512
_HIGHEST_WITH_METRIC = 128
_MOST_NUMBERS = 2_000_000
# A path is resolved once its last coefficients are this share of its length. Its length and its end
# velocities then have twice those digits.
_RESOLVED = 1e-5
# Between its nodes, it may be this share of its length off the surface.
_ON_SURFACE = 1e-4
# Its speed may vary by this share. In a steep metric, more shows a part that is not resolved.
_STEADY = 0.05
# Nodes are moved until their steps are the square of the path's error, but within these shares.
_FINEST, _COARSEST = 1e-9, 1e-3
_MEMORY = 10
_MAX_ITERATIONS = 100
# Rounding may keep a step this many times that long from lowering the energy.
_ROUNDING_CUTS = 1e3
# A path whose error is below this share rules out those that are `_LONGER` than it.
_TRUSTED = 2e-3
_LONGER = 0.02
# Paths that stay within this share of each other are copies.
_SAME = 0.02
# Paths whose lengths differ by less than this share are as good as each other.
_CLEARLY = 1e-9
# From the degree `_FINE_ENOUGH` on, a part this many times as fast as most has jumped a gap.
_UNEVEN = 3.0
_FINE_ENOUGH = 32
# With few variables and many nodes, a path is preconditioned in frames that turn with it.
_FEW_VARIABLES, _FEW_NODES = 30, 32
# With a metric, up to this many unknowns get a dense preconditioner.
_FEW_UNKNOWNS = 600
_LEAST_STIFFNESS = 1e-12


class Lobatto(NamedTuple):
    """The times, and linear maps from the values at them."""

    times: Array
    #: The weights of the quadrature.
    weights: Array
    #: To the Legendre coefficients, and to the derivatives at the same times.
    series: Array
    slopes: Array
    #: K = Dᵀ W D, for these `slopes` D and `weights` W, so that the energy is zᵀ K z / 2.
    stiffness: Array
    #: The inverse of K on the inner nodes, and zero on the ends, which are held.
    inverse_stiffness: Array

    def at(self, times: Array) -> Array:
        """Return the map to the values at other times."""
        return np.asarray(legendre.legvander(2 * times - 1, len(self.times) - 1) @ self.series)

    def unevenness(self, nodes: Array) -> Array:
        """Return each path's top speed between nodes, over its median. A gap makes it large."""
        speeds = lengths(np.diff(nodes, axis=-2)) / np.diff(self.times)
        return np.asarray(speeds.max(axis=-1) / np.median(speeds, axis=-1))


@functools.cache
def lobatto(degree: int) -> Lobatto:
    nodes = np.concatenate([[-1.0], roots_jacobi(degree - 1, 1, 1)[0], [1.0]])
    values = legendre.legvander(nodes, degree)
    series, times = np.linalg.inv(values), (nodes + 1) / 2
    slopes: Any = values[:, :-1] @ legendre.legder(series, scl=2)
    weights = 1 / (degree * (degree + 1) * values[:, -1] ** 2)
    stiffness, inverse = slopes.T * weights @ slopes, np.zeros((degree + 1, degree + 1))
    inverse[1:-1, 1:-1] = np.linalg.inv(stiffness[1:-1, 1:-1])
    return Lobatto(times, weights, series, slopes, stiffness, inverse)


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

    def keep_shorter(self, pairs: Indices, rivals: "Geodesics") -> None:
        """Replace each of these pairs' paths by its shortest rival, if that is clearly shorter."""
        for index in np.argsort(rivals.length):
            if rivals.length[index] < (1 - _CLEARLY) * self.length[pairs[index]]:
                for whole, part in zip(self, rivals, strict=True):
                    whole[pairs[index]] = part[index]


def unresolved() -> SolveError:
    return SolveError(
        "The set joins two points, but their shortest path bends too sharply to be found. "
        "Measure between nearer points along the way, or round off the set's sharpest parts."
    )


def log_by_relaxation(surface: Surface, guesses: Array) -> Geodesics:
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
        off = surface.estimated_distances(rule.at(EQUALITY_TIMES) @ paths.nodes).max(axis=1)
        is_trusted = np.maximum(error, off / _polygon_lengths(paths.nodes)) <= _TRUSTED
        is_open = _may_win(paths.nodes, length, is_trusted, owners, best.length)
        is_done = is_open & (error <= _RESOLVED) & paths.has_converged
        is_done &= paths.speed_spread <= _STEADY
        is_done[is_done] = _lies_on(surface, rule, paths.nodes[is_done])
        best.keep_shorter(owners[is_done], _ends(surface, rule, paths.some(is_done)))
        is_open &= ~is_done & (length < (1 + _LONGER) * best.length[owners])
        if (degree := len(rule.times) - 1) >= _FINE_ENOUGH and surface.metric is None:
            is_open &= rule.unevenness(paths.nodes) < _UNEVEN
        highest = _HIGHEST_DEGREE if surface.metric is None else _HIGHEST_WITH_METRIC
        if degree >= highest or 2 * degree * n > _MOST_NUMBERS:
            break
        kept, finer = paths.nodes[is_open], lobatto(2 * degree)
        nodes, owners, rule = rule.at(finer.times) @ kept, owners[is_open], finer
        nodes += _nudge(surface, rule) * (error[is_open] * _polygon_lengths(kept))[:, None, None]
        nodes[:, [0, -1]] = kept[:, [0, -1]]
    return best


def _nudge(surface: Surface, rule: Lobatto) -> Array:
    """Return a unit arch. Without it, a path over the top of a hill would stay on that saddle."""
    direction = random_probes(surface.free.size)[0] * surface.free
    return np.outer(np.sin(np.pi * rule.times), direction / lengths(direction))


class _Paths(NamedTuple):
    nodes: Array
    #: It is inf or NaN for a path that cannot be put on the surface.
    energy: Array
    #: The energy's gradient in the nodes, along the surface.
    gradient: Array
    #: The range of the speeds at the nodes, as a share of the largest. A geodesic's is zero.
    speed_spread: Array
    has_converged: Mask

    def some(self, index: Mask | Indices) -> "_Paths":
        return _Paths._make(each[index] for each in self)


class _Evaluation:
    """The energy of paths whose nodes are first moved onto the surface."""

    def __init__(self, surface: Surface, rule: Lobatto, guess: Array) -> None:
        self.nodes, self._surface, self._rule = guess.copy(), surface, rule
        self.nodes[:, 1:-1] = surface.project_by_newton(guess[:, 1:-1])
        self._space = surface.at(self.nodes)
        velocities = rule.slopes @ (self.nodes - self.nodes[:, :1])
        self.metric = MetricAt(surface, self._space, velocities) if surface.metric else None
        momenta = matvec(self.metric.definite, velocities) if self.metric else velocities
        squared_speeds = np.vecdot(velocities, momenta)
        energy = squared_speeds @ rule.weights / 2
        self.speed_spread = 1 - np.sqrt(squared_speeds.min(axis=1) / squared_speeds.max(axis=1))
        gradient = (rule.slopes.T * rule.weights) @ momenta
        if self.metric:  # `definite` is G on the tangents, where a resolved path's velocities lie
            gradient += matvec(self.metric.jacobian_in_x.mT, velocities) * rule.weights[:, None] / 2
            is_valid = surface.meets_inequalities(self.nodes) & np.isfinite(self.metric.log_volume)
            energy[~is_valid.all(axis=1)] = np.nan
        self.energy = np.where(energy > 0, energy, np.inf)
        self.gradient = self._space.project(gradient * surface.free)

    def precondition(self, gradient: Array) -> Array:
        """Apply the inverse stiffness on the tangent spaces, which is near the inverse Hessian."""
        _, count, n = self.nodes.shape
        if self.metric is not None and count * n <= _FEW_UNKNOWNS:
            return self._solve_with_metric(self.metric, gradient)
        whitened = self.metric.whitened if self.metric else self.tangents
        inverse_stiffness = self._rule.inverse_stiffness
        if count <= _FEW_NODES or n > _FEW_VARIABLES:
            return whitened(inverse_stiffness @ whitened(gradient))
        frames = _frames(projectors(self._surface, self._space))
        return whitened(matvec(frames, inverse_stiffness @ matvec(frames.mT, whitened(gradient))))

    def _solve_with_metric(self, metric: MetricAt, gradient: Array) -> Array:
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
        moves = np.zeros(gradient.shape)
        solved = np.linalg.solve(matrices, gradient[:, 1:-1].reshape(paths, -1, 1))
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
    current = _Evaluation(surface, rule, guess)
    paths = _Paths(
        current.nodes,
        current.energy,
        current.gradient,
        current.speed_spread,
        np.zeros(len(guess), bool),
    )
    steps, live = (
        -current.precondition(current.gradient),
        np.flatnonzero(np.isfinite(current.energy)),
    )
    backtracking = np.ones(len(guess))
    history: deque[tuple[Array, Array, Array]] = deque(maxlen=_MEMORY)
    for _ in range(_MAX_ITERATIONS):
        nodes = paths.nodes[live]
        share = np.clip(10 * _tails(rule, nodes) ** 2, _FINEST, _COARSEST)
        enough = share * _polygon_lengths(nodes) + 100 * EPSILON * lengths(nodes).max(axis=1)
        size = lengths(steps[live]).max(axis=1)
        # A step that has only been cut short shows a path that is jammed, as against an edge.
        paths.has_converged[live] = (size <= enough) & (backtracking[live] <= _ROUNDING_CUTS)
        if not (live := live[size > enough]).size:
            break
        old = paths.some(live)
        trial = _Evaluation(surface, rule, old.nodes + steps[live])
        is_lower = trial.energy <= old.energy * (1 + _rounding(old.nodes, len(rule.times)))
        history.append(_curvature_pair(trial, old, is_lower, live, len(guess)))
        following = _direction(trial, [[each[live] for each in pair] for pair in history])
        backtracking[live] = np.where(is_lower, 1.0, 4 * backtracking[live])
        steps[live] = np.where(is_lower[:, None, None], following, steps[live] / 4)
        fields = trial.nodes, trial.energy, trial.gradient, trial.speed_spread
        for whole, part in zip(paths, fields, strict=False):
            whole[live[is_lower]] = part[is_lower]
    return paths


def _curvature_pair(
    new: _Evaluation, old: _Paths, is_taken: Mask, live: Indices, count: int
) -> tuple[Array, Array, Array]:
    """Return each path's step s, the change y of its gradient, and 1 / ⟨s, y⟩; or else zeros."""
    step, change = new.nodes - old.nodes, new.gradient - old.gradient
    change[:, [0, -1]] = 0.0
    is_used = is_taken & ((curvature := _dot(step, change))[:, 0, 0] > 0)
    pair = [np.zeros((count, *each.shape[1:])) for each in (step, change, curvature)]
    for whole, part in zip(pair, (step, change, 1 / curvature), strict=True):
        whole[live[is_used]] = part[is_used]
    return pair[0], pair[1], pair[2]


def _direction(current: _Evaluation, history: list[list[Array]]) -> Array:
    """Return the BFGS step, by Nocedal's two loops."""
    vector, shares = -current.gradient, []
    for step, change, inverse in reversed(history):
        shares.append(inverse * _dot(step, vector))
        vector = vector - shares[-1] * change
    vector = current.precondition(vector)
    for (step, change, inverse), share in zip(history, reversed(shares), strict=True):
        vector += (share - inverse * _dot(change, vector)) * step
    return current.tangents(vector)


def _may_win(nodes: Array, length: Array, is_trusted: Mask, owners: Indices, known: Array) -> Mask:
    """Rule out paths that are clearly longer than another of their pair, or are copies of one."""
    bound = known.copy()
    np.minimum.at(bound, owners[is_trusted], length[is_trusted])
    may_win = length <= (1 + _LONGER) * bound[owners]
    quarters = nodes[:, :: nodes.shape[1] // 4]
    for gap in range(1, int(np.bincount(owners).max(initial=0))):
        apart = lengths(quarters[gap:] - quarters[:-gap]).max(axis=1)
        is_same = (owners[gap:] == owners[:-gap]) & (apart < _SAME * _polygon_lengths(nodes[gap:]))
        may_win[gap:] &= ~(is_same & may_win[:-gap])
    return np.asarray(may_win)


def greatest_offsets(surface: Surface, rule: Lobatto, nodes: Array) -> Array:
    """Return how far each path strays from the surface between its nodes."""
    between = surface.at(rule.at(EQUALITY_TIMES) @ nodes)
    return np.asarray(lengths(normal_offset(between)).max(axis=-1))


def _lies_on(surface: Surface, rule: Lobatto, nodes: Array) -> Mask:
    """Say which paths are on the surface between their nodes too."""
    if not len(nodes):
        return np.zeros(0, bool)
    distances = greatest_offsets(surface, rule, nodes)
    return np.asarray(distances <= (_ON_SURFACE + _rounding(nodes, 1)) * _polygon_lengths(nodes))


def _ends(surface: Surface, rule: Lobatto, paths: _Paths) -> Geodesics:
    """Return the geodesics. An end's gradient is its momentum, with more digits than its slope."""
    nodes, momenta = paths.nodes, paths.gradient[:, [0, -1]] * [[-1], [1]]
    length, velocities = np.sqrt(2 * paths.energy), momenta
    if surface.metric is not None and len(nodes):
        velocities = MetricAt(surface, surface.at(nodes[:, [0, -1]]), momenta).raised(momenta)
    velocities = velocities * (length[:, None] / np.sqrt(np.vecdot(velocities, momenta)))[..., None]
    accelerations = rule.slopes @ rule.slopes @ (nodes - nodes[:, :1])
    turn = lengths(accelerations).max(axis=1) / _polygon_lengths(nodes)
    is_inside = np.ones(len(nodes), bool)
    if surface.has_edges:
        is_inside = np.asarray(
            surface.meets_inequalities(rule.at(INEQUALITY_TIMES) @ nodes).all(axis=1)
        )
    return Geodesics(length, velocities[:, 0], velocities[:, 1], turn, is_inside)


def _tails(rule: Lobatto, nodes: Array) -> Array:
    """Return the last coefficients of each path, as a share of its extent, beyond rounding."""
    tails = lengths(rule.series[-2:] @ (nodes - nodes[:, :1])).max(axis=1) / _polygon_lengths(nodes)
    return np.asarray(np.maximum(tails - _rounding(nodes, 1), 0.0))


def _polygon_lengths(nodes: Array) -> Array:
    return np.asarray(lengths(np.diff(nodes, axis=1)).sum(axis=1) + TINY)


def _rounding(nodes: Array, count: int) -> Array:
    """Return the share of a path that rounding leaves uncertain, through `count` nodes."""
    return np.asarray(
        30 * count * EPSILON * (1 + lengths(nodes).max(axis=1) / _polygon_lengths(nodes))
    )


def _dot(first: Array, second: Array) -> Array:
    return np.asarray(np.einsum("pij,pij->p", first, second)[:, None, None])
