"""LFPSQP as a Pymanopt optimizer."""

from typing import Any

import numpy as np
from pymanopt import Problem
from pymanopt.manifolds import Product
from pymanopt.optimizers.optimizer import Optimizer

from implicit_manifolds.errors import InputError
from implicit_manifolds.feasibility.sampling import seeded_globally
from implicit_manifolds.implicit_set import Insides
from implicit_manifolds.manifold import ImplicitManifold
from implicit_manifolds.optimizer.builtin import BuiltinSpace
from implicit_manifolds.optimizer.implicit.space import ImplicitSpace
from implicit_manifolds.optimizer.implicit.warm_start import Earlier
from implicit_manifolds.optimizer.model import Context
from implicit_manifolds.optimizer.problem_cost import ProblemParts, factors_of, leaves
from implicit_manifolds.optimizer.product import ProductSpace
from implicit_manifolds.optimizer.result import LFPSQPResult
from implicit_manifolds.optimizer.solver import Solver
from implicit_manifolds.optimizer.space import Space


class LFPSQP(Solver, Optimizer):
    """Locally feasibly projected SQP (Silmore and Swan, arXiv:2111.03236).

    A line-search Newton method whose iterates are all feasible. It runs on an ImplicitManifold, on
    Pymanopt's own manifolds, and on products of both.

    Args:
        direction: "newton", "gradient", or a Direction object.
        line_searcher: "armijo", "golden", or a LineSearch object.
        steps: "curves" for steps along the paper's curves, or "barrier" for primal-dual barrier
            steps wherever the set has an interior. "auto" chooses by the problem's structure, and
            changes over if the run crawls. Barrier steps need not lower the cost each time.
        min_gradient_norm: The KKT error at which the run has converged. With equalities alone, that
            is the largest entry of the projected gradient, relative to the gradient. The default is
            1e-8.
        min_step_size: Stop when two iterates are closer than this.
        min_cost_change: Stop when the cost changes by less than this.
        max_iterations, max_time, max_cost_evaluations: Limits, checked once an iteration.
        callback: Called with each Iterate, the start included. It stops the run by returning True
            or raising StopIteration.
        curvature_products: The Hessian products that may be spent on telling a minimum from a
            saddle point. With 0, any KKT point is accepted.
        blas_threads: The BLAS threads during the run, in the user's functions too. None leaves
            them as they are.
        verbosity: 0 is silent, 1 prints the outcome and 2 the iteration table.
        log_verbosity: From 1, the result's `log` holds every iterate.
    """

    def run(
        self, problem: Problem, *, initial_point: Any = None, warm_start: Any = None
    ) -> LFPSQPResult:
        """Minimise from `initial_point`, which need not be feasible, or from a random point.

        `warm_start` is the result of an earlier run, on data that may since have changed. Its point
        replaces `initial_point`, and its multipliers, active bounds and curvature are guesses.
        """
        start = initial_point if warm_start is None else Earlier(warm_start)
        ending = self.run_on(lambda context: choose_space(problem, start, context))
        return LFPSQPResult(**ending.fields)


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
    is_implicit = any(isinstance(factor, ImplicitManifold) for factor in factors_of(manifold))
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
    theirs, ours = [np.shape(array) for array in leaves(earlier.point)], point_shapes(manifold)
    if theirs != ours:
        raise earlier.mismatch(f"its point has arrays of shapes {theirs}, and not {ours}.")
    return earlier.point


def point_shapes(manifold: Any) -> list[tuple[int, ...]]:
    if isinstance(manifold, Product):
        return [shape for factor in manifold.manifolds for shape in point_shapes(factor)]
    if isinstance(manifold, ImplicitManifold):
        return manifold.shape if isinstance(manifold.shape, list) else [manifold.shape]
    with seeded_globally(np.random.default_rng(0)):
        return [np.shape(array) for array in leaves(manifold.random_point())]
