"""Solve a program for parameters p, and say how its answer moves with them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array, unit_vector
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.threads import limit_blas_threads
from implicit_manifolds.common.validation import finite_array
from implicit_manifolds.errors import InfeasibleError, InputError, SolveError
from implicit_manifolds.feasibility.phase_one import find_feasible
from implicit_manifolds.geometry.restoration import Restorer
from implicit_manifolds.interop.scipy_minimize import minimize, read_program
from implicit_manifolds.optimizer.implicit.answer import Answer
from implicit_manifolds.optimizer.implicit.space import ImplicitSpace
from implicit_manifolds.optimizer.solver import Solver
from implicit_manifolds.parametric.derivative import (
    ByDifferences,
    ByRecording,
    Derivative,
    joint_graph,
)

Program = Callable[[Any], Any]


class Solved:
    """A program's answer at p. Its derivative is worked out when it is first needed."""

    def __init__(self, program: Program, p: Any, start: Any = None) -> None:
        if not callable(program):
            raise InputError(f"program must be a function of p, not {type(program).__name__}.")
        self._program, self.p = program, finite_array(p, "p")
        problem = self.problem_at(self.p)
        self._is_scipy = isinstance(problem, Mapping)
        self.result = _solve(problem, start)
        if not self.result.success:
            raise SolveError(f"The program was not solved. {self.result.message}", self.result)
        self.answer: Answer = self.result.warm_state.answer
        self.form = self.answer.here.system.form

    def problem_at(self, p: Array) -> Any:
        return self._program(p.copy() if p.ndim else float(p))

    def space_at(self, p: Array) -> ImplicitSpace:
        problem, x = self.problem_at(p), self.form.shaped(self.answer.here.x)
        if self._is_scipy:
            return read_program(**{**problem, "x0": x}).space(Solver().context())
        from implicit_manifolds.optimizer.lfpsqp import choose_space

        space = choose_space(problem, x, Solver().context())
        assert isinstance(space, ImplicitSpace)
        return space

    def pull(self, weights: Any) -> Array:
        """The gradient in p of the sum of `weights` times the answer."""
        with limit_blas_threads(1), np.errstate(all="ignore"):
            return self.derivative.pull(self.form.vector(weights, "weights")).reshape(self.p.shape)

    @cached_property
    def derivative(self) -> Derivative:
        graph = joint_graph(self._program, self.answer, self.p) if self._is_scipy else None
        if graph is None:
            return ByDifferences(self.answer, self.p, self.space_at)
        return ByRecording(self.answer, self.p, graph)


def _solve(problem: Any, start: Any) -> Any:
    is_result = hasattr(start, "point") or isinstance(start, Mapping)
    if isinstance(problem, Mapping):
        options = dict(problem.get("options") or {}) | ({"warm_start": start} if is_result else {})
        x0 = {} if start is None else {"x0": start["x"] if is_result else start}
        if not {"fun", "x0"} <= {*problem, *x0}:
            raise InputError("program(p) must have 'fun' and 'x0', as minimize's arguments do.")
        return minimize(**{**problem, **x0, "options": options})
    from implicit_manifolds.manifold import ImplicitManifold
    from implicit_manifolds.optimizer.lfpsqp import LFPSQP

    if not isinstance(getattr(problem, "manifold", None), ImplicitManifold):
        raise InputError(
            "program(p) must return minimize's arguments as a dict, or a pymanopt.Problem on one "
            "ImplicitManifold. Write any other manifold by its equations."
        )
    return LFPSQP(verbosity=0).run(
        problem, **{"warm_start" if is_result else "initial_point": start}
    )


class Sensitivity:
    """What `sensitivity` returns.

    Attributes:
        result: That of the run at p.
        dx_dp: Of the shape x.shape + p.shape; a list of such, if the point is a list.
        dfun_dp: The slope of the least cost, in the shape of p.
    """

    def __init__(self, solved: Solved) -> None:
        self._solved, self.result, p = solved, solved.result, solved.p
        with limit_blas_threads(1), np.errstate(all="ignore"):
            pushed = [solved.derivative.push(unit_vector(p.size, i)) for i in range(p.size)]
        self._moves = np.column_stack([move for move, _ in pushed])
        self.dfun_dp = np.reshape([slope for _, slope in pushed], p.shape)[()]
        shaped = [solved.form.shaped(move) for move, _ in pushed]

        def stacked(arrays: Any) -> Array:
            return np.stack(arrays, axis=-1).reshape(arrays[0].shape + p.shape)

        is_list = solved.form.is_list
        self.dx_dp = list(map(stacked, zip(*shaped, strict=True))) if is_list else stacked(shaped)

    def predict(self, p: Any) -> Any:
        """The answer for another p to first order, moved onto that p's set. No cost is called."""
        solved, answer = self._solved, self._solved.answer
        p, n = finite_array(p, "p", solved.p.shape), answer.here.x.size
        with limit_blas_threads(1), np.errstate(all="ignore"):
            scaled_set = solved.space_at(p).scaled_set
            box, bounds = scaled_set.system.box, scaled_set.system.bounds
            x = bounds.clip(answer.here.x + self._moves @ (p - solved.p).ravel())
            limits = np.where(answer.is_at_lower, box.lower, box.upper)
            here, targets = scaled_set.linearize(x), np.where(answer.held, limits, np.nan)[n:]
            found = Restorer(here)(x, targets) if here.is_finite else None
            if found is None:
                outcome = find_feasible(scaled_set.feasible_set, x)
                if not outcome.is_feasible:
                    raise InfeasibleError("No feasible point was found for this p.")
                found = outcome.x
        return solved.form.shaped(found)


def sensitivity(program: Program, p: Any, start: Any = None) -> Sensitivity:
    """Solve `program(p)`, and differentiate its answer in p.

    Args:
        program: From p to the arguments of `minimize` as a dict, or to a pymanopt.Problem on an
            ImplicitManifold. p may enter the cost, the constraints and any limit.
        p: A number or an array.
        start: A point, or an earlier result.

    Raises SolveError if the run fails, and SensitivityError if no derivative exists.
    """
    return Sensitivity(Solved(program, p, start))
