"""Choose the space that runs a pymanopt.Problem."""

from typing import Any

import numpy as np
from pymanopt import Problem
from pymanopt.manifolds import Product

from implicit_manifolds.errors import InputError
from implicit_manifolds.feasibility.sampling import seeded_globally
from implicit_manifolds.implicit_set import Insides
from implicit_manifolds.manifold import ImplicitManifold
from implicit_manifolds.optimizer.context import Context
from implicit_manifolds.optimizer.spaces.builtin.space import BuiltinSpace
from implicit_manifolds.optimizer.spaces.implicit.space import ImplicitSpace
from implicit_manifolds.optimizer.spaces.interface import Space
from implicit_manifolds.optimizer.spaces.problem_cost import ProblemParts, leaves
from implicit_manifolds.optimizer.spaces.product.space import ProductSpace
from implicit_manifolds.optimizer.warm.earlier import Earlier


def require_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise InputError(
            f"problem must be a pymanopt.Problem, not {type(problem).__name__}. "
            "For a plain function, use implicit_manifolds.minimize."
        )


def choose_space(problem: Problem, start: Any, context: Context) -> Space:
    """`start` is a point, an Earlier or None."""
    require_problem(problem)
    manifold, parts = problem.manifold, ProblemParts(problem)
    factors = manifold.manifolds if isinstance(manifold, Product) else (manifold,)
    is_implicit = any(isinstance(factor, ImplicitManifold) for factor in factors)
    if is_implicit and parts.has_riemannian_gradient and parts.backend == "NumPy":
        raise InputError(
            "On an ImplicitManifold, LFPSQP needs euclidean_gradient in place of "
            "riemannian_gradient: the multipliers come from its normal part."
        )
    if isinstance(manifold, ImplicitManifold):
        return ImplicitSpace(Insides(manifold), parts.objective(), start, context)
    if context.steps == "barrier":
        raise InputError(
            "steps='barrier' needs a problem on one ImplicitManifold. Leave it out, or write all "
            "factors of the product as constraints of one manifold."
        )
    initial_point = _point_of(start, manifold) if isinstance(start, Earlier) else start
    is_riemannian = parts.has_riemannian_gradient or parts.has_riemannian_hessian
    if is_implicit or (isinstance(manifold, Product) and not is_riemannian):
        return ProductSpace(parts, initial_point, context)
    return BuiltinSpace(parts, initial_point, context)


def _point_of(earlier: Earlier, manifold: Any) -> Any:
    """All that these spaces take of a warm start."""
    theirs, ours = [np.shape(array) for array in leaves(earlier.point)], _shapes(manifold)
    if theirs != ours:
        raise earlier.mismatch(f"its point has arrays of shapes {theirs}, and not {ours}.")
    return earlier.point


def _shapes(manifold: Any) -> list[tuple[int, ...]]:
    if isinstance(manifold, Product):
        return [shape for factor in manifold.manifolds for shape in _shapes(factor)]
    if isinstance(manifold, ImplicitManifold):
        return manifold.shape if isinstance(manifold.shape, list) else [manifold.shape]
    with seeded_globally(np.random.default_rng(0)):
        return [np.shape(array) for array in leaves(manifold.random_point())]
