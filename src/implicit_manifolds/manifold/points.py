"""Find points of a set: near a start, at random, and in general position."""

import contextlib
import math
from collections.abc import Callable

import numpy as np

from implicit_manifolds.common.arrays import Array, norm
from implicit_manifolds.common.threads import limit_blas_threads
from implicit_manifolds.errors import InfeasibleError, SolveError
from implicit_manifolds.geometry.regularity import is_regular
from implicit_manifolds.geometry.retractions import DEFAULT_RETRACTION
from implicit_manifolds.geometry.tangent_space import TangentSpace
from implicit_manifolds.manifold.builtin import onto_base
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.problem.problem import Problem
from implicit_manifolds.solver.lifting.lifted import find_feasible_point
from implicit_manifolds.solver.phase_one.conflict import describe_infeasibility

_RANDOM_STARTS = 3
# A step to general position is the first of these shares of the point's size that the set allows.
_STEPS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)


def feasible_point(problem: Problem, x: Array, name: str = "x0") -> Array:
    """Return a feasible point found from x. Raises InfeasibleError if phase 1 finds none."""
    with limit_blas_threads(1):
        outcome = find_feasible_point(problem, onto_base(problem.base, x, name))
    if not outcome.is_feasible:
        raise InfeasibleError(
            "The constraints seem infeasible. Check them, or try another start. "
            + describe_infeasibility(problem, outcome.x)
        )
    return outcome.x


def random_point(problem: Problem, first: Array, sample: Callable[[], Array]) -> Array:
    """Return a feasible point found from `first`, or else from further starts that are sampled."""
    for _ in range(_RANDOM_STARTS - 1):
        with contextlib.suppress(InfeasibleError):
            return feasible_point(problem, first)
        first = sample()
    return feasible_point(problem, first)


def random_tangent(space: TangentSpace, rng: np.random.Generator) -> Array:
    """Return a random unit tangent vector, or zero if the tangent space has no other."""
    speed = space.curves.speed
    is_free = space.iterate.constraints.box.free_speed[: speed.size]
    noise = space.iterate.base_point.random_vector(rng, rng.normal(size=speed.size) * is_free)
    vector = space.project(noise)
    is_rounding = not norm(vector) > 1e-10 * norm(noise)
    return 0 * vector if is_rounding else vector / math.sqrt(space.inner(vector, vector))


def general_position(problem: Problem, x: Array) -> TangentSpace:
    """Return the tangent space a short random step from a feasible x, which may be singular.

    Raises SolveError if the equations do not make a manifold there.
    """
    space = _after_random_step(TangentSpace.of_manifold(Iterate(problem, x)))
    if space is None or not is_regular(space):
        raise SolveError(
            "The set is no manifold near the point that was found, or the gradient of an equation "
            "vanishes on it. If one is a square or a sum of squares, write its terms as equations."
        )
    return space


def _after_random_step(space: TangentSpace) -> TangentSpace | None:
    """Return None if no step along a tangent stays near the set."""
    iterate, direction = space.iterate, random_tangent(space, np.random.default_rng(0))
    if not (speed := norm(space.embed(direction))):
        return space
    for share in _STEPS:
        length = share * (norm(iterate.x) or 1.0)
        end = space.retract(direction * (length / max(speed, 1.0)), DEFAULT_RETRACTION)
        if end is not None and norm(end - iterate.x) > 0.5 * length * min(speed, 1.0):
            return TangentSpace.of_manifold(iterate.at(end))
    return None


def dimension(space: TangentSpace) -> int:
    """Return the number of entries that can move, less the ranks of the base and of the rows."""
    iterate = space.iterate
    moving = int(iterate.constraints.box.free_speed.sum())
    return moving - iterate.problem.base.lost_dimensions - space.factorization.rank
