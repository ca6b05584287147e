"""Solve a program for parameters p, and say how its answer moves with them."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array, unit_vector
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.naming import published
from implicit_manifolds.common.threads import limit_blas_threads
from implicit_manifolds.common.validation import finite_array
from implicit_manifolds.derivatives.precision import precision_scope
from implicit_manifolds.errors import InfeasibleError, InputError, SensitivityError, SolveError
from implicit_manifolds.geometry.restoration import Restorer
from implicit_manifolds.interfaces.joint_graph import joint_graph
from implicit_manifolds.interfaces.scipy_minimize import minimize, read_program
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.problem.problem import Problem
from implicit_manifolds.sensitivities.answer import Answer
from implicit_manifolds.sensitivities.derivative import (
    ByDifferences,
    ByRecording,
    Derivative,
    DifferencesOnBase,
)
from implicit_manifolds.solver.phase_one.search import find_feasible

Program = Callable[[Any], Any]


class Solved:
    """A program's answer at p. Its derivative is worked out when it is first needed."""

    def __init__(self, program: Program, p: Any, start: Any = None) -> None:
        if not callable(program):
            raise InputError(f"program must be a function of p, not {type(program).__name__}.")
        self._program, self.p = program, finite_array(p, "p")
        problem = self._arguments_at(self.p)
        self._is_scipy = isinstance(problem, Mapping)
        self.result = _solve(problem, start)
        if not self.result.success:
            raise SolveError(f"The program was not solved. {self.result.message}", self.result)
        self.answer = Answer(self.result.warm_state.answer)

    def _arguments_at(self, p: Array) -> Any:
        return self._program(p.copy() if p.ndim else float(p))

    def problem_at(self, p: Array) -> Problem:
        """Return the problem for other parameters, lifted if the solved one was."""
        problem, lifting = self._unlifted_problem_at(p), self.answer.lifting
        if lifting is None:
            return problem
        lifted: Problem = lifting.like(
            problem, self.answer.iterate.x[: problem.constraints.variables]
        )
        if lifted.constraints.box.lower.size != self.answer.constraints.w.size:
            raise SensitivityError("program(p) must have the same kinks for every p.")
        return lifted

    def _unlifted_problem_at(self, p: Array) -> Problem:
        problem, x = self._arguments_at(p), self.answer.shaped(self.answer.constraints.x)
        if self._is_scipy:
            return read_program(**{**problem, "x0": x}).build()[0]
        from implicit_manifolds.interfaces.pymanopt_problem import read_problem

        return read_problem(problem, x, math.inf)[0]

    def pull(self, weights: Array) -> Array:
        """Return the gradient in p of `weights @ x`, where the answer x is one real array."""
        with precision_scope(), limit_blas_threads(1), np.errstate(all="ignore"):
            padded = np.pad(np.ravel(weights), (0, self.answer.iterate.x.size - np.size(weights)))
            return self.derivative.pull(padded).reshape(self.p.shape)

    @cached_property
    def derivative(self) -> Derivative:
        """The derivative of the answer in p: from a recorded graph if possible, or differences."""
        base = self.answer.iterate.problem.base
        if not base.is_euclidean:
            shares = np.random.default_rng(0).uniform(1e-6, 2e-6, self.p.shape)
            nearby = self.p + shares * (np.abs(self.p) + (self.p == 0))
            _require_same_base(self.answer.iterate, self.problem_at(np.asarray(nearby)))
        if not base.under_rows.is_euclidean:
            return DifferencesOnBase(self.answer, self.p, self.problem_at)
        graph = None if self.answer.lifting else joint_graph(self._program, self.answer, self.p)
        if graph is None:
            return ByDifferences(self.answer, self.p, self.problem_at)
        return ByRecording(self.answer, self.p, graph)


def _require_same_base(iterate: Iterate, nearby: Problem) -> None:
    """Raise SensitivityError if a built-in manifold is another one in the problem of a nearby p.

    Pymanopt's interface does not say how a manifold moves with its data.
    """
    probe = np.random.default_rng(0).normal(size=iterate.x.size)
    before, after = iterate.base_point.adjoint(probe), nearby.base.at(iterate.x).adjoint(probe)
    for factor in nearby.base.factors:
        if not np.allclose(before[factor.span], after[factor.span], 1e-11, 1e-11):
            raise SensitivityError(
                f"p changes the built-in manifold '{factor.manifold}'. Write it by its equations, "
                "as an ImplicitManifold."
            )


def _solve(problem: Any, start: Any) -> Any:
    """Run `minimize` on a dict or LFPSQP on a Problem, from a point, a result or None."""
    is_result = hasattr(start, "point") or isinstance(start, Mapping)
    if isinstance(problem, Mapping):
        options = dict(problem.get("options") or {}) | ({"warm_start": start} if is_result else {})
        x0 = {} if start is None else {"x0": start["x"] if is_result else start}
        if not {"fun", "x0"} <= {*problem, *x0}:
            raise InputError("program(p) must have 'fun' and 'x0', as minimize's arguments do.")
        return minimize(**{**problem, **x0, "options": options})
    if not hasattr(problem, "manifold"):
        raise InputError(
            "program(p) must return minimize's arguments as a dict, or a pymanopt.Problem, not "
            f"{type(problem).__name__}."
        )
    from implicit_manifolds.interfaces.lfpsqp import LFPSQP

    return LFPSQP(verbosity=0).run(
        problem, **{"warm_start" if is_result else "initial_point": start}
    )


class Sensitivity:
    """The answer x*(p) of a program, and its derivatives in p. `sensitivity` returns it.

    Attributes:
        result: The result of the run at p.
        dx_dp: dx*/dp, of the shape x.shape + p.shape; a list of such, if the point is a list.
        dfun_dp: The slope of the least cost f(x*(p), p), in the shape of p.
    """

    def __init__(self, solved: Solved) -> None:
        self._solved = solved
        self.result = solved.result
        p = solved.p
        with precision_scope(), limit_blas_threads(1), np.errstate(all="ignore"):
            pushed = [solved.derivative.push(unit_vector(p.size, i)) for i in range(p.size)]
        self._moves = np.column_stack([move for move, _ in pushed])
        self.dfun_dp = np.reshape([slope for _, slope in pushed], p.shape)[()]
        self.dx_dp = _stacked([solved.answer.shaped(move) for move, _ in pushed], p.shape)

    def predict(self, p: Any) -> Any:
        """Predict the answer for another p as x* + dx_dp (p − p₀), moved onto that p's set.

        No cost is called.

        Args:
            p: The new parameters, in the shape of the solved ones p₀.

        Returns:
            A point that is feasible for p.

        Raises:
            InputError: p is not finite, or has another shape.
            InfeasibleError: No feasible point was found for p.
            SensitivityError: The program has other kinks at p than at p₀.
        """
        solved, answer = self._solved, self._solved.answer
        p = finite_array(p, "p", solved.p.shape)
        with precision_scope(), limit_blas_threads(1), np.errstate(all="ignore"):
            moved = answer.moved(self._moves @ (p - solved.p).ravel())
            return answer.shaped(_feasible(moved, answer, solved.problem_at(p)))


def _stacked(moves: Sequence[Any], shape: tuple[int, ...]) -> Any:
    """Stack the move for each parameter into an array of the shape x.shape + `shape`."""
    if isinstance(moves[0], list):
        return [_stacked(array_moves, shape) for array_moves in zip(*moves, strict=True)]
    return np.stack(moves, axis=-1).reshape(moves[0].shape + shape)


def _feasible(x: Array, answer: Answer, problem: Problem) -> Array:
    """Move x onto the problem's set. If possible, the active rows stay at their limits."""
    iterate = Iterate(problem, problem.constraints.bounds.clip(x))
    active = answer.constraints
    targets = np.where(active.held, active.nearer_limits(problem.constraints.box), np.nan)[x.size :]
    if iterate.is_finite and (restored := Restorer(iterate)(iterate.x, targets)) is not None:
        return restored
    outcome = find_feasible(problem, iterate.x)
    if not outcome.is_feasible:
        raise InfeasibleError("No feasible point was found for this p.")
    return outcome.x


@published()
@precision_scope()
def sensitivity(program: Program, p: Any, start: Any = None) -> Sensitivity:
    """Solve `program(p)`, and differentiate its answer x*(p) in p.

    Let g(x, p) = 0 be the equalities and the active limits, J their Jacobian, L = f + λ·g, and W
    the Hessian of L in x. Differentiating the KKT conditions gives

        W dx + Jᵀ dλ = −(∂∇L/∂p) dp,    J dx = −(∂g/∂p) dp,    df = (∂L/∂p) dp.

    Args:
        program: From p to the arguments of `minimize` as a dict, or to a pymanopt.Problem.
            p may enter the cost, the constraints and any limit, but not a built-in manifold.
        p: A number or an array.
        start: A point, or an earlier result to start warm from.

    Returns:
        An object with `result`, the run's result; `dx_dp`, of the shape x.shape + p.shape;
        `dfun_dp`, the slope of the least cost; and `predict(p)`, a feasible estimate of x*(p).

    Raises:
        InputError: p, the program or what it returned is unusable.
        SolveError: The run failed. The error's `result` is that run's.
        SensitivityError: No derivative exists, as at a weakly active limit or a singular reduced
            Hessian.
    """
    return Sensitivity(Solved(program, p, start))
