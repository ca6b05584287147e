"""Draw nearly independent points of a set: start the chains, tune their steps, and thin them."""

import math
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from implicit_manifolds.common.arrays import TINY, Array, lengths, norm
from implicit_manifolds.common.sampling import sample_box
from implicit_manifolds.common.validation import require_dense_fits
from implicit_manifolds.derivatives.definition import Definition
from implicit_manifolds.errors import DenseLimitError, InputError
from implicit_manifolds.geodesics.hamiltonian import Chains, Density
from implicit_manifolds.geodesics.surface import Surface
from implicit_manifolds.linalg.hessian import Hessian
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.problem.problem import Objective, Problem
from implicit_manifolds.solver.solver import Solver
from implicit_manifolds.solver.start import Start
from implicit_manifolds.solver.steps.cost import Cost, Counts

# The least and the most chains. More cost little where the constraints are vectorised.
_FEW_CHAINS, _MANY_CHAINS = 8, 256
_ACCEPTANCE = 0.7
# A move is this many times as long as a chain's widest spread over so many moves.
_REACH, _RECENT = 2.5, 10
# The moves that tune the step, and the most steps in a move with and without the density's slope.
_TUNING, _MOST_STEPS, _MOST_BLIND_STEPS = 40, 64, 3
# A pilot run doubles from the first of these lengths to the second, until the chains have mixed.
_PILOT = (32, 2048)
# Draws are kept this many moves apart: where their correlation has fallen below this.
_INDEPENDENT = 0.08
# Chains disagree if the variance between them is more than this share of that within them.
_DISAGREEMENT = 0.2
# A set is unbounded if a point can move this many times as far out as it began.
_FAR = 1e6


def sample(
    surface: Surface,
    count: int,
    log_density: Callable[..., float] | None,
    feasible_point: Callable[[], Array],
    rng: np.random.Generator,
) -> Array:
    """Return `count` flat points. Call it with NumPy's floating-point warnings off."""
    from tqdm.auto import tqdm

    rows = surface.rows
    problem, n = rows.problem, rows.constraints.variables
    wanted = min(count, _MANY_CHAINS) if rows.is_vectorised and rows.is_small else 0
    wanted = max(wanted, _FEW_CHAINS * (4 if wanted else 1))
    limit = problem.options.dense_limit
    if 8 * count * n > limit:
        raise DenseLimitError(
            f"count is {count}, and those points take {8 * count * n:.1g} bytes, which is more "
            f"than dense_limit, {limit:.3g}. Draw them in several calls, or raise the limit."
        )
    require_dense_fits(wanted * rows.constraints.rows, n, limit, "The Jacobians of sample's chains")
    points = _starts(surface, wanted, feasible_point, rng)
    if log_density is None:
        _require_bounded(problem, points[:2])
    chains = Chains(surface, _density(problem, log_density, points[0]), points, rng)
    _leave_zero_density(chains, rng)
    with tqdm(desc="sample", unit="move", delay=2, leave=False) as progress:
        moves = _tuned_moves(chains, progress.update)
        thinning, history = _thinning(moves, chains)
        rounds = math.ceil(count / wanted)
        progress.total = progress.n + rounds * thinning
        drawn = [[next(moves) for _ in range(thinning)][-1] for _ in range(rounds)]
    if _disagreement(history) > _DISAGREEMENT:
        warnings.warn(
            "The chains of sample disagree, so the points may not follow the density. The set or "
            "the density may have separate parts, or variables of very different scales.",
            RuntimeWarning,
            stacklevel=4,
        )
    return np.concatenate(drawn)[:count]


def spread(surface: Surface, count: int, rng: np.random.Generator) -> Array | None:
    """Pick points far apart among ten times as many random feasible ones, if there are enough."""
    candidates = _projected_draws(surface, 10 * count, rng)
    if len(candidates) < 2 * count:
        return None
    chosen, nearest = [0], np.full(len(candidates), np.inf)
    while len(chosen) < count:
        nearest = np.minimum(nearest, lengths(candidates - candidates[chosen[-1]]))
        chosen.append(int(nearest.argmax()))
    return candidates[chosen]


def _projected_draws(surface: Surface, count: int, rng: np.random.Generator) -> Array:
    """Return those of some random points that are feasible once they meet the equalities."""
    bounds = surface.rows.constraints.bounds
    points = surface.settled(np.array([sample_box(bounds, rng) for _ in range(count)]))
    return points[surface.rows.admits(points) & ~bounds.excess(points).any(axis=1)]


def _starts(
    surface: Surface,
    count: int,
    feasible_point: Callable[[], Array],
    rng: np.random.Generator,
) -> Array:
    points = list(_projected_draws(surface, 2 * count, rng))
    points += [feasible_point() for _ in range(_FEW_CHAINS - len(points))]
    return np.resize(np.array(points), (count, len(points[0])))


def _density(problem: Problem, log_density: Callable[..., float] | None, x: Array) -> Density:
    if log_density is None:
        return Density(None)
    objective = Objective(
        Definition("log_density", log_density), problem.options.backend, allows_quasi_newton=True
    )
    return Density(Cost(Iterate(replace(problem, objective=objective), x), Counts()))


def _leave_zero_density(chains: Chains, rng: np.random.Generator) -> None:
    is_possible = np.isfinite(chains.logarithm)
    if not is_possible.any():
        raise InputError(
            "log_density is not finite at any of the random points that were tried. Add bounds "
            "that keep the points where it is."
        )
    others = rng.choice(np.flatnonzero(is_possible), is_possible.size)
    chosen = np.where(is_possible, np.arange(is_possible.size), others)
    chains.points, chains.logarithm = chains.points[chosen], chains.logarithm[chosen]


def _require_bounded(problem: Problem, points: Array) -> None:
    """Let the solver carry some points as far from where they began as it can."""
    if np.isfinite(problem.constraints.bounds.width).all():
        return
    far = _FAR * (1 + norm(points[0]))
    for x, centre in zip(
        points, points[::-1] + 0.1 * np.cos(np.arange(points.shape[1])), strict=True
    ):
        cost = Definition(
            "the distance",
            lambda y, c=centre: -np.sum((np.ravel(y) - c) ** 2),
            lambda y, c=centre: -2 * (np.ravel(y) - c),
            lambda *_, n=x.size: Hessian(np.full(n, -2.0)),
            is_flat=True,
        )
        solver = Solver(verbosity=0, max_iterations=200, callback=lambda row: row.cost < -(far**2))
        outward = replace(problem, objective=Objective(cost, "differences"))
        if solver.solve(lambda _, p=outward, x=x: (p, Start(x))).cost < -(far**2):  # type: ignore[misc]
            raise InputError(
                "The set is unbounded, so it has no uniform distribution. Pass log_density, or "
                "add bounds."
            )


def _tuned_moves(chains: Chains, tell: Callable[[], object]) -> Iterator[Array]:
    """Tune the step to the acceptance and a move's length to the spread. Then yield moves."""
    step, count = 0.1 * (float(chains.points.std(axis=0).max()) or 1.0), 1
    recent = deque([chains.points], _RECENT)
    most = _MOST_STEPS if chains.density.has_slope else _MOST_BLIND_STEPS
    for number in range(_TUNING):
        excess = chains.move(step, count) - _ACCEPTANCE
        step *= math.exp(2.5 * excess * min(1.0, 15 / (number + 1)))
        recent.append(chains.points)
        reach = _REACH * math.sqrt(np.var(recent, axis=0).mean(axis=0).max())
        step, count = (
            min(step, 2 * reach or step),
            min(math.ceil(reach / step) or 1, count + 4, most),
        )
        tell()
    while True:
        chains.move(step, count)
        tell()
        yield chains.points


def _thinning(moves: Iterator[Array], chains: Chains) -> tuple[int, Array]:
    """Return the moves between independent draws, and the pilot run that showed it."""
    length = _PILOT[0]
    while True:
        history = np.array([_features(next(moves), chains) for _ in range(length)])
        lag = _lag(history)
        if length >= _PILOT[1] or (
            lag <= length / 8
            and (_disagreement(history) <= _DISAGREEMENT or length >= 8 * _PILOT[0])
        ):
            return lag, history
        length *= 2


def _features(points: Array, chains: Chains) -> Array:
    """Return some coordinates, the squares of those, and the log density."""
    some = points[:, :: max(1, points.shape[1] // 16)]
    return np.column_stack([some, (some - some.mean(axis=0)) ** 2, chains.logarithm])


def _varying(history: Array) -> Array:
    sizes = np.abs(history).max(axis=(0, 1))
    return history[..., history.std(axis=(0, 1)) > 1e-7 * (sizes + 1e-3 * sizes.max())]


def _lag(history: Array) -> int:
    """Return the first lag at which no feature is correlated with its past in its chain."""
    length = len(history)
    centred = _varying(history) - _varying(history).mean(axis=0)
    spectrum = (np.abs(np.fft.rfft(centred, 2 * length, axis=0)) ** 2).mean(axis=1)
    covariance = np.fft.irfft(spectrum, axis=0)[: length // 2]
    is_low = (covariance <= _INDEPENDENT * covariance[0] + TINY).all(axis=1)
    return max(int(is_low.argmax()), 1) if is_low.any() else length // 2


def _disagreement(history: Array) -> float:
    """Return the largest ratio of the variance between the chains' means to that within chains."""
    varying = _varying(history)
    ratios = varying.mean(axis=0).var(axis=0) / (varying.var(axis=0).mean(axis=0) + TINY)
    return float(ratios.max(initial=0.0))
