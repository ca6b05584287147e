"""Find a feasible point from any start, without the cost.

A start near the set needs only the corrector. An attempt that stalls is followed by one with
another strategy, and later from perturbed starts.
"""

import functools
import math
from collections.abc import Iterator

import numpy as np

from implicit_manifolds.common.arrays import Array, any_of, max_norm
from implicit_manifolds.geometry.regularity import is_regular
from implicit_manifolds.geometry.restoration import Restorer
from implicit_manifolds.geometry.tangent_space import TangentSpace
from implicit_manifolds.linalg.product_rows import ProductJacobian, ProductRows
from implicit_manifolds.linalg.small_space import corrected
from implicit_manifolds.problem.constraints import Constraints
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.problem.problem import Problem
from implicit_manifolds.problem.sizes import estimated_units
from implicit_manifolds.solver.phase_one.attempt import Outcome, Strategy, attempt
from implicit_manifolds.solver.phase_one.monitor import Monitor

# Scaled by its slopes, a row of a fine mesh hardly counts, however much it is violated.
_UNSCALED = Strategy(scales_rows=False)
_STRATEGIES = (
    # This stays closest to the start.
    Strategy(),
    _UNSCALED,
    # Bounded variables often describe a design, and the others its state, which can meet the
    # equations alone.
    Strategy(lead_of_unbounded=1e3, estimates_units=True),
    # This keeps away from the bounds, where products of variables have their local minima.
    Strategy(push=0.4, is_relative=False, estimates_units=True),
)
_CAUTIOUS = Strategy(is_cautious=True)
# Cautious attempts begin at the start, and then at the far perturbed starts of these numbers.
_CAUTIOUS_STARTS = (None, 6, 7)
# A row whose slope has shrunk to this share of its first may have reached a singular point.
_SHRUNK = 1e-2
# Trusses and other bilinear sets can take ten attempts, which this exceeds by a good margin.
_ATTEMPTS = 17
# Past this many sizes of a variable, the corrector may have jumped to a far part of the set.
_NEAR = 1.0
# The bisection begins between this share of the start and the whole of it.
_SMALLEST_START = 1e-3
# It makes at most this many attempts.
_BISECTIONS = 14
# With more rows than this, barrier steps are considered from the start.
_MAX_ROWS_WITHOUT_BARRIER = 24


def has_many_rows(constraints: Constraints) -> bool:
    return constraints.rows > _MAX_ROWS_WITHOUT_BARRIER


def find_feasible(problem: Problem, x: Array, attempts: int = _ATTEMPTS) -> Outcome:
    """Return the first feasible point that the search reaches from x, or its closest failure."""
    with np.errstate(all="ignore"):
        return next(search(problem, x, Monitor(), attempts))


def point_inside(iterate: Iterate) -> Iterate | None:
    """Return a feasible iterate near a feasible one, as far off the bounds as the set allows."""
    outcome = attempt(iterate.problem, iterate.x, Monitor(), _STRATEGIES[0])
    if not outcome.is_feasible:
        return None
    inside = iterate.at(outcome.x)
    return inside if inside.is_finite else None


def search(
    problem: Problem, x: Array, monitor: Monitor, attempts: int = _ATTEMPTS
) -> Iterator[Outcome]:
    """Yield every feasible point that the attempts reach, and last the closest failure or x.

    Call it with NumPy's floating-point warnings off.
    """
    constraints = problem.constraints
    least_violation = math.inf
    origin = closest = start = constraints.bounds.clip(x)
    in_units = functools.cache(lambda: problem.in_units(estimated_units(problem, origin)))
    # Barrier steps need a start that is well inside, which only the attempts give.
    needs_centring = has_many_rows(constraints) and constraints.box.has_curves
    if not needs_centring and (feasible := _corrected(problem, origin, monitor)) is not None:
        yield _off_singularity(problem, origin, feasible, monitor)
    for number in range(attempts):
        strategy = _STRATEGIES[number % len(_STRATEGIES)]
        outcome = attempt(
            in_units() if strategy.estimates_units else problem, start, monitor, strategy
        )
        if outcome.is_feasible:
            yield _off_singularity(problem, origin, outcome.x, monitor)
        else:
            if (violation := constraints.violation(outcome.x)) < least_violation:
                closest, least_violation = outcome.x, violation
            if number == 0:  # a wrong trace would fail every attempt
                weights = np.random.default_rng(1).uniform(1, 2, constraints.rows)
                constraints.verify(outcome.x, weights)
        if number == len(_STRATEGIES) - 1:
            yield from _bisected(problem, origin, monitor)
        if monitor.is_spent or problem.is_late:
            break
        # With many rows, the second attempt differs by its scaling alone. Every third perturbed
        # start lies near the closest point so far.
        if number or not has_many_rows(constraints):
            start = _perturbed(problem, closest if number % 3 == 2 else origin, number)
    yield Outcome(closest, is_feasible=False)


def _corrected(problem: Problem, x: Array, monitor: Monitor) -> Array | None:
    """Return what the corrector makes of a start, if it is near the set or the rows are linear.

    Rows in products of matrices are first corrected in the small space, from any distance.
    """
    constraints, push = problem.constraints, _STRATEGIES[0].push
    if not constraints.bounds.is_free:
        x = constraints.bounds.push_inside(x, np.maximum(np.abs(x), problem.units), push)
    iterate = Iterate(problem, x, is_rough=True)
    if not iterate.is_finite:
        return None
    monitor.begin(iterate)
    if isinstance(iterate.tangent_jacobian, ProductJacobian):
        iterate = _in_small_space(iterate, iterate.tangent_jacobian.rows)
        x = iterate.x
    targets = None
    if constraints.limits.has_curves:
        inside = constraints.limits.push_inside(iterate.values, iterate.row_scale, push)
        targets = np.where(inside == iterate.values, np.nan, inside)
    if (restored := Restorer(iterate)(x, targets)) is None:
        return None
    is_near = max_norm((restored - x) / iterate.sizes) <= _NEAR
    return restored if is_near or not constraints.curved_functions(restored) else None


def _in_small_space(iterate: Iterate, rows: ProductRows) -> Iterate:
    """Return the iterate at X R, with a small matrix R that puts it on the set, or else at X.

    From far off, rounding may leave a small miss.
    """
    x = (
        None
        if iterate.is_feasible
        else corrected(rows, iterate.x, iterate.constraints.limits.lower)
    )
    if x is None:
        return iterate
    trial = iterate.at(x)
    return trial if trial.is_finite else iterate


def _off_singularity(problem: Problem, origin: Array, x: Array, monitor: Monitor) -> Outcome:
    """Return the feasible x, or a regular point instead if x is singular and short steps find one.

    Off a cone with redundant rows, such as the matrices of rank one, Newton's steps go to the tip.
    """

    def is_singular(x: Array) -> bool:
        end = Iterate(problem, x, is_rough=True)
        has_shrunk = any_of(end.row_scale < _SHRUNK * monitor.first_slopes) and end.is_finite
        return has_shrunk and not is_regular(TangentSpace.of_manifold(end))

    for number in _CAUTIOUS_STARTS if is_singular(x) else ():
        start = origin if number is None else _perturbed(problem, origin, number)
        outcome = attempt(problem, start, monitor, _CAUTIOUS)
        if outcome.is_feasible and not is_singular(outcome.x):
            return outcome
    return Outcome(x, is_feasible=True)


def _bisected(problem: Problem, origin: Array, monitor: Monitor) -> Iterator[Outcome]:
    """Yield a feasible point from a smaller start, if starts of two sizes miss in opposite ways.

    On P² = P with a given trace, a large start ends at too high a rank, and a tiny one at too low.
    """
    constraints = problem.constraints
    centre = constraints.bounds.clip(np.zeros(origin.size))
    misses: dict[float, Array] = {}
    small, large = _SMALLEST_START, 1.0
    for _ in range(_BISECTIONS):
        size = next(s for s in (small, large, math.sqrt(small * large)) if s not in misses)
        start = problem.base.filled(centre + size * (origin - centre), origin)
        if (outcome := attempt(problem, start, monitor, _UNSCALED)).is_feasible:
            yield outcome
            return
        values = constraints.values(outcome.x)
        misses[size] = values - constraints.limits.clip(values)
        if small < size < large:
            small, large = (size, large) if misses[size] @ misses[small] > 0 else (small, size)
        if large in misses and not misses[small] @ misses[large] < 0:
            return


def _perturbed(problem: Problem, x: Array, number: int) -> Array:
    """Return x plus Gaussian noise of 0.01 · 2^number of its sizes, on the base and in bounds."""
    bounds = problem.constraints.bounds
    spread = 1e-2 * 2.0**number
    reach = np.minimum(spread * np.maximum(np.abs(x), problem.units), bounds.width / 2)
    rng = np.random.default_rng(number)
    moved = bounds.reflect(x + reach * rng.normal(size=x.size))
    base_point = problem.base.under_rows.at(x)
    step = base_point.random_vector(rng, np.full(x.size, min(spread, 1.0)))
    return base_point.retract(step, problem.base.filled(moved, x))
