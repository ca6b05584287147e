"""LFPSQP as a Pymanopt optimizer."""

from typing import Any

from pymanopt import Problem
from pymanopt.optimizers.optimizer import Optimizer

from implicit_manifolds.common.naming import published
from implicit_manifolds.interfaces.lfpsqp_result import LFPSQPResult, pymanopt_result
from implicit_manifolds.interfaces.pymanopt_problem import read_problem
from implicit_manifolds.solver.solver import Solver
from implicit_manifolds.solver.warm_start import EarlierResult


@published()
class LFPSQP(Solver, Optimizer):
    """Locally feasibly projected SQP (Silmore and Swan, arXiv:2111.03236).

    A line-search Newton method whose iterates are all feasible. At x it solves P W P v = −P ∇f
    inexactly, where P projects onto the tangent space and W is the Hessian of the Lagrangian
    f + λ·c. It then moves to R(x, t v), where the retraction R returns to the set and the line
    search chooses t. It runs on an ImplicitManifold, on Pymanopt's own manifolds, and on products
    of both.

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

    Raises:
        InputError: An option is invalid, or steps="barrier" comes with a direction that is not
            Newton's.
    """

    def run(
        self, problem: Problem, *, initial_point: Any = None, warm_start: Any = None
    ) -> LFPSQPResult:
        """Minimise the problem's cost over its manifold.

        Args:
            problem: A pymanopt.Problem.
            initial_point: The start, which need not be feasible. The default is a random point.
            warm_start: The result of an earlier run, on data that may since have changed. Its point
                replaces `initial_point`, and its multipliers, active bounds and curvature are
                guesses.

        Returns:
            An LFPSQPResult. A run that fails, or finds no feasible point, says so in its `status`.

        Raises:
            InputError: An argument, or what one of the problem's functions returned, is unusable.
            DenseLimitError: The run needs a dense array larger than the manifold's `dense_limit`.
        """
        start = initial_point if warm_start is None else EarlierResult(warm_start)
        ending = self.solve(lambda deadline: read_problem(problem, start, deadline))
        return pymanopt_result(ending, self.pymanopt_log(ending.log))
