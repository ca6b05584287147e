"""Choose the space that runs a pymanopt.Problem."""

from typing import Any

from pymanopt import Problem
from pymanopt.manifolds import Product

from implicit_manifolds.errors import InputError
from implicit_manifolds.implicit_set import Insides
from implicit_manifolds.manifold import ImplicitManifold
from implicit_manifolds.optimizer.constrained.terrain import Terrain
from implicit_manifolds.optimizer.context import Context
from implicit_manifolds.optimizer.spaces.builtin.space import BuiltinSpace
from implicit_manifolds.optimizer.spaces.implicit.space import ImplicitSpace
from implicit_manifolds.optimizer.spaces.interface import Space
from implicit_manifolds.optimizer.spaces.problem_cost import ProblemParts
from implicit_manifolds.optimizer.spaces.product.space import ProductSpace


def require_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise InputError(
            f"problem must be a pymanopt.Problem, not {type(problem).__name__}. "
            "For a plain function, use implicit_manifolds.minimize."
        )


def choose_space(problem: Problem, initial_point: Any, context: Context) -> Space:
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
        return ImplicitSpace(Terrain(Insides(manifold), initial_point, context), parts.objective())
    if context.steps == "barrier":
        raise InputError(
            "steps='barrier' needs a problem on one ImplicitManifold. Leave it out, or write all "
            "factors of the product as constraints of one manifold."
        )
    is_riemannian = parts.has_riemannian_gradient or parts.has_riemannian_hessian
    if is_implicit or (isinstance(manifold, Product) and not is_riemannian):
        return ProductSpace(parts, initial_point, context)
    return BuiltinSpace(parts, initial_point, context)
