"""Draw nearly independent points of a set: start the chains, tune their steps, and thin them."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from implicit_manifolds.common.arrays import Array, lengths, norm
from implicit_manifolds.common.sampling import sample_box
from implicit_manifolds.common.validation import require_dense_fits
from implicit_manifolds.derivatives.definition import Definition
from implicit_manifolds.errors import DenseLimitError, InputError, SolveError
from implicit_manifolds.geodesics.hamiltonian import Chains, Density
from implicit_manifolds.geodesics.inner_runs import solve_inside
from implicit_manifolds.geodesics.mixing import decorrelation_lag, disagreement, segregation
from implicit_manifolds.geodesics.surface import Surface
from implicit_manifolds.geodesics.unbounded import Unconstraining
from implicit_manifolds.linalg.hessian import Hessian
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.problem.problem import Objective, Problem
from implicit_manifolds.solver.solver import Solver
from implicit_manifolds.solver.steps.cost import Cost, Counts

# The least and the most chains. More cost little where the constraints are vectorised.
_FEW_CHAINS, _MANY_CHAINS = 8, 256
_ACCEPTANCE = 0.7
# A move is this many times as long as a chain's widest spread over so many moves.
_TRAJECTORY, _RECENT = 2.5, 10
# The moves that tune the step, and the most steps in a move with and without the density's slope.
_TUNING, _MOST_STEPS, _MOST_BLIND_STEPS = 40, 64, 3
# A pilot run doubles from the first of these lengths to the second, until the chains have mixed.
_PILOT = (32, 2048)
# Chains disagree if the variance between them is more than this share of that within them.
_DISAGREEMENT = 0.2
# Chains that have mixed show a `segregation` of up to about half of this, by chance.
_SEGREGATED = 0.75
# A set is unbounded if a point can move this many times as far out as it began.
_FAR = 1e6
# Chains start from points of these sizes, so that some reach the far parts of a set.
_START_SIZES = (1.0, 3.0, 1.0, 10.0, 1.0, 30.0, 1.0, 100.0)
# Others start about the centre of those, at these multiples of their spread, to reach inner parts.
_INNER_SIZES = (0.03, 0.1, 0.3, 1.0)
# The variables are rescaled, up to so many times, while their spreads differ by this factor.
_RESCALINGS, _UNEVEN = 6, 4.0
# A chain is given up if its log density stays this many standard deviations below the best ones'.
_HOPELESS = 15.0


def sample(
    surface: Surface,
    count: int,
    log_density: Callable[..., float] | None,
    feasible_point: Callable[[], Array],
    rng: np.random.Generator,
    *,
    progress: bool,
) -> Array:
    """Return `count` flat points. Call it with NumPy's floating-point warnings off."""
    from tqdm.auto import tqdm

    rows = surface.rows
    problem, n = rows.problem, rows.constraints.variables
    is_batched = rows.is_vectorised and rows.is_small
    wanted = min(max(count, 4 * _FEW_CHAINS), _MANY_CHAINS) if is_batched else _FEW_CHAINS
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
    density = _density(problem, log_density, points[0])
    with tqdm(desc="sample", unit="move", delay=2, leave=False, disable=not progress) as bar:
        chains, step, steps = _tuned(_first_chains(surface, density, points, rng), rng, bar.update)
        moves = _moves(chains, step, steps, bar.update)
        thinning = _thinning(moves, chains)
        rounds = math.ceil(count / wanted)
        bar.total = bar.n + rounds * thinning
        drawn = [[next(moves) for _ in range(thinning)][-1] for _ in range(rounds)]
    return np.concatenate(drawn)[:count]


def farthest_points(surface: Surface, count: int, rng: np.random.Generator) -> Array | None:
    """Pick points far apart among ten times as many random feasible ones, if there are enough."""
    candidates = _projected_draws(surface, 10 * count, rng)
    if len(candidates) < 2 * count:
        return None
    chosen, nearest = [0], np.full(len(candidates), np.inf)
    while len(chosen) < count:
        nearest = np.minimum(nearest, lengths(candidates - candidates[chosen[-1]]))
        chosen.append(int(nearest.argmax()))
    return candidates[chosen]


def _projected_draws(
    surface: Surface,
    count: int,
    rng: np.random.Generator,
    sizes: Sequence[float] | Array = (1.0,),
    centre: Array | None = None,
) -> Array:
    """Return those of some random points that are feasible once they meet the equalities.

    Variables that lack a bound are drawn about the `centre`, at each of these `sizes` in turn.
    """
    bounds = surface.rows.constraints.bounds
    drawn = np.array([sample_box(bounds, rng) for _ in range(count)])
    origin = bounds.clip(np.zeros(drawn.shape[1]))
    offsets = np.resize(sizes, (count, 1)) * (drawn - origin)
    stretched = (origin if centre is None else centre) + offsets
    points = surface.project_by_newton(np.where(np.isfinite(bounds.width), drawn, stretched))
    return points[surface.rows.admits(points) & ~bounds.excess(points).any(axis=1)]


def _starts(
    surface: Surface,
    count: int,
    feasible_point: Callable[[], Array],
    rng: np.random.Generator,
) -> Array:
    """Return `count` feasible points that are spread over as much of the set as can be reached."""
    outer = list(_projected_draws(surface, 2 * count, rng, _START_SIZES))
    outer += [feasible_point() for _ in range(_FEW_CHAINS - len(outer))]
    sizes = np.median(np.std(outer, axis=0)) * np.array(_INNER_SIZES)
    inner = _projected_draws(surface, count // 2, rng, sizes, np.median(outer, axis=0))
    points = np.concatenate([inner[: count // 4], outer])
    return np.resize(points, (count, points.shape[1]))


def _density(problem: Problem, log_density: Callable[..., float] | None, x: Array) -> Density:
    if log_density is None:
        return Density(None)
    objective = Objective(
        Definition("log_density", log_density), problem.options.backend, allows_quasi_newton=True
    )
    return Density(Cost(Iterate(replace(problem, objective=objective), x), Counts()))


def _first_chains(
    surface: Surface, density: Density, points: Array, rng: np.random.Generator
) -> Chains:
    """Return chains at these points. A change of coordinates needs dense normals for its volume."""
    bounds, coordinates = surface.rows.constraints.bounds, None
    if surface.rows.is_small:
        gaps = np.median(bounds.slack(points), axis=0)
        knee = np.where((gaps > 0) & (gaps < np.inf), gaps, 1.0)
        coordinates = Unconstraining(bounds, np.ones(knee.size), knee)
    chains = Chains(surface, density, points, coordinates, rng)
    if not (is_possible := np.isfinite(chains.log_density)).any():
        raise InputError(
            "log_density is not finite at any of the random points that were tried. Add bounds "
            "that keep the points where it is."
        )
    chains.replace(is_possible)
    return chains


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
        if solve_inside(solver, outward, x).cost < -(far**2):
            raise InputError(
                "The set is unbounded, so it has no uniform distribution. Pass log_density, or "
                "add bounds."
            )


def _tuned(
    chains: Chains, rng: np.random.Generator, on_move: Callable[[], object]
) -> tuple[Chains, float, int]:
    """Return chains in coordinates of even spread, their step, and the steps in a move."""
    for _ in range(_RESCALINGS):
        step, count = _tuned_steps(chains, on_move)
        deviation = math.sqrt(chains.points.shape[1])  # about that of a log density
        is_kept = chains.log_density > np.quantile(chains.log_density, 0.75) - _HOPELESS * deviation
        chains.replace(is_kept)
        spreads, coordinates = chains.positions.std(axis=0), chains.coordinates
        varies = spreads > 1e-9 * (np.abs(chains.positions).max(axis=0) + 1e-3 * spreads.max())
        if coordinates is not None and spreads.max() > _UNEVEN * spreads.min(
            where=varies, initial=np.inf
        ):
            scale = coordinates.scale * np.where(varies, spreads, spreads.max())
            rescaled = replace(coordinates, scale=scale)
            chains = Chains(chains.surface, chains.density, chains.points, rescaled, rng)
        elif is_kept.all():
            return chains, step, count
    return chains, *_tuned_steps(chains, on_move)


def _tuned_steps(chains: Chains, on_move: Callable[[], object]) -> tuple[float, int]:
    """Tune the step to the acceptance, and the steps in a move to the spread."""
    step, count = 0.1 * (float(chains.positions.std(axis=0).max()) or 1.0), 1
    recent = deque([chains.positions], _RECENT)
    most = _MOST_STEPS if chains.density.has_slope else _MOST_BLIND_STEPS
    for number in range(_TUNING):
        excess = chains.move(step, count) - _ACCEPTANCE
        step *= math.exp(2.5 * excess * min(1.0, 15 / (number + 1)))
        recent.append(chains.positions)
        trajectory = _TRAJECTORY * math.sqrt(np.var(recent, axis=0).mean(axis=0).max())
        count = min(math.ceil(trajectory / step) or 1, count + 4, most)
        step = min(step, 2 * trajectory or step)
        on_move()
    return step, count


def _moves(
    chains: Chains, step: float, count: int, on_move: Callable[[], object]
) -> Iterator[Array]:
    while True:
        chains.move(step, count)
        on_move()
        yield chains.points


def _thinning(moves: Iterator[Array], chains: Chains) -> int:
    """Return the moves between independent draws, from pilot runs that double in length.

    Raises SolveError if the chains still disagree, and longer runs have stopped helping.
    """
    length, earlier = _PILOT[0], np.inf
    while True:
        pilot = [(_some_positions(chains), chains.log_density) for _ in islice(moves, length)]
        positions, log_densities = map(np.array, zip(*pilot, strict=True))
        squares = (positions - positions.mean(axis=1, keepdims=True)) ** 2
        # Beside a pole, one chain's log density would outweigh all others. Its rank does not.
        ranks = np.unique(log_densities.round(6), return_inverse=True)[1] / log_densities.size
        features = np.concatenate([positions, squares, ranks[..., None]], axis=2)
        lag, ratio = decorrelation_lag(features), disagreement(features)
        if (apart := segregation(positions)) > _SEGREGATED:
            ratio = max(ratio, apart / max(1 - apart, 0.01))  # the same ratio, for the parts
        is_short = lag <= length / 8 or (length >= _PILOT[1] and lag < length // 2)
        if ratio <= _DISAGREEMENT and is_short:
            return lag
        is_stuck = length >= 4 * _PILOT[0] and ratio > max(1.0, 0.8 * earlier)
        if is_stuck or length >= _PILOT[1]:
            raise SolveError(
                "The chains of sample disagree, so their points would not follow the density. The "
                "set or the density has separate parts, or is too narrow. Sample each part within "
                "its own bounds, or change to variables in which it is rounder."
            )
        length, earlier = 2 * length, ratio


def _some_positions(chains: Chains) -> Array:
    """Return the chains' positions in about 16 of the coordinates."""
    return chains.positions[:, :: max(1, chains.positions.shape[1] // 16)]
