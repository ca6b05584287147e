"""Begin from an earlier result.

The predictor follows the change of the constraints to a feasible point, by the move that the
earlier quadratic model likes best.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import TINY, Array, all_finite, max_norm
from implicit_manifolds.errors import InputError
from implicit_manifolds.linalg.hessian import Hessian
from implicit_manifolds.linalg.quadratic import Solution
from implicit_manifolds.problem import tolerances
from implicit_manifolds.problem.constraints import Constraints
from implicit_manifolds.problem.form import Form, leaves
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.problem.multipliers import Multipliers
from implicit_manifolds.problem.problem import Problem
from implicit_manifolds.solver.steps.active_set import Guess
from implicit_manifolds.solver.steps.warm_state import WarmState
from implicit_manifolds.solver.subproblems.active_set import ActiveSet
from implicit_manifolds.solver.subproblems.dense_program import DenseProgram
from implicit_manifolds.solver.subproblems.kkt_choice import choose_kkt

_MAX_LINEARIZATIONS = 5
# Up to this many entries in the Jacobian, a dense program is quicker than a KKT factorisation.
_MAX_DENSE_ENTRIES = 3000


@dataclass(frozen=True)
class EarlierMultipliers:
    """The multipliers of the rows and of the variables' bounds, and the gradient they balance."""

    rows: Array
    bounds: Array
    gradient: Array


class EarlierResult:
    """The result of an earlier run, from either front door or from SciPy."""

    def __init__(self, result: Any) -> None:
        is_scipy = isinstance(result, Mapping) and "x" in result
        if not (is_scipy or hasattr(result, "point")):
            raise InputError(
                f"warm_start must be the result of an earlier run, not {type(result).__name__}. "
                "To give only a point, pass it as the start."
            )
        self.point = result["x"] if is_scipy else result.point
        self._gradient = getattr(result, "jac" if is_scipy else "euclidean_gradient", None)
        # SciPy's own solvers have multipliers too, in another order and with other signs.
        self._multipliers = (
            getattr(result, "multipliers", None) if hasattr(result, "kkt_error") else None
        )
        self.warm_state: WarmState = getattr(result, "warm_state", None) or WarmState()

    @staticmethod
    def mismatch(detail: str) -> InputError:
        """Return the error for a result whose shape does not fit the problem."""
        return InputError(
            f"warm_start is from a problem of another shape: {detail} Pass a result of the same "
            "problem, with only its data changed, or leave warm_start out."
        )

    def flat_point(self, form: Form, point: Any) -> Array:
        """Flatten the earlier point, or one factor of it. Raises InputError if it does not fit."""
        try:
            return form.flat(point, "its point")
        except InputError as error:
            raise self.mismatch(str(error)) from None

    def duals(self, problem: Problem) -> EarlierMultipliers | None:
        """Return the earlier multipliers as flat vectors, or None if that run found none."""
        if (given := self._multipliers) is None or self._gradient is None:
            return None
        constraints = problem.constraints
        factors = [factor.constraints for factor in problem.factors] or [constraints]
        is_product = isinstance(given, list) and any(isinstance(m, Multipliers) for m in given)
        if is_product != bool(problem.factors):
            return None
        pairs = zip(given if is_product else [given], factors, strict=True)
        by_factor = (self._read(*pair) for pair in pairs)
        rows, on_bounds = map(np.concatenate, zip(*by_factor, strict=True))
        gradient = constraints.form.vector(self._gradient, "warm_start's gradient")
        vectors = [rows, on_bounds, gradient]
        if all(map(all_finite, vectors)):
            return EarlierMultipliers(*vectors)
        return (
            None if np.isnan(gradient).all() else EarlierMultipliers(*map(np.nan_to_num, vectors))
        )

    def _read(self, given: Any, constraints: Constraints) -> tuple[Array, Array]:
        """Return one factor's multipliers: of its rows, and of its bounds."""
        on_bounds, rows = np.zeros(constraints.variables), np.zeros(constraints.rows)
        if isinstance(given, Multipliers):
            parts = [_in_one_array(part) for part in (given.c, given.d)]
            parts = [part for part in parts if part.size]
            on_bounds = constraints.form.vector(given.bounds, "warm_start's multipliers")
        else:
            parts = [part for part in given or () if np.size(part)]
            count = len(constraints.members)
            if parts and len(given) == count + 1 and np.size(given[-1]) == constraints.variables:
                on_bounds = np.array(parts.pop())
        real_parts = [np.ravel([p.real, p.imag] if np.iscomplexobj(p) else p) for p in parts]
        spans = [m.rows for m in constraints.members if m.rows.stop > m.rows.start]
        given_sizes = [part.size for part in real_parts]
        sizes = [span.stop - span.start for span in spans]
        if given_sizes != sizes:
            raise self.mismatch(f"its constraints have {given_sizes} rows, and not {sizes}.")
        for span, values in zip(spans, real_parts, strict=True):
            rows[span] = values
        return rows, on_bounds


def _in_one_array(multipliers: Any) -> Any:
    """Flatten the multipliers of c or d, which are a list if it returns several shapes."""
    return np.concatenate(leaves(multipliers), axis=None)


def warm_entry(iterate: Iterate, earlier: EarlierResult) -> tuple[Iterate, Guess] | None:
    """Return a feasible iterate near the earlier point. None if the data have changed too much."""
    has_base = not iterate.problem.base.is_euclidean or iterate.problem.below is not None
    if has_base or (duals := earlier.duals(iterate.problem)) is None:
        return None
    if not iterate.is_finite:
        return None
    forces = np.concatenate([duals.bounds, duals.rows * iterate.plain_row_lengths])
    is_held = np.abs(forces) > tolerances.IDLE * max_norm(duals.gradient)
    guess = Guess(duals.rows, np.concatenate([duals.bounds, duals.rows]) * is_held)
    if iterate.is_feasible:
        return iterate, guess
    warm = earlier.warm_state
    matrix = (
        warm.secant if iterate.x.size * iterate.constraints.rows <= _MAX_DENSE_ENTRIES else None
    )
    if matrix is not None and (entry := _predict_densely(iterate, guess, duals.gradient, matrix)):
        return entry
    hessian = warm.hessian if warm.secant is None else Hessian(None, (warm.secant,))
    return _predict(iterate, guess, duals.gradient, hessian)


def _predict_densely(
    iterate: Iterate, guess: Guess, gradient: Array, matrix: Array
) -> tuple[Iterate, Guess] | None:
    """Solve min gᵀp + ½ pᵀB p on the linearised rows, and return x + p to the set.

    g is the earlier gradient, and B the earlier quasi-Newton `matrix`. Return None on failure.
    """
    program, n = DenseProgram(iterate, 1.0, is_feasible=False), iterate.x.size
    solution = program.solve(matrix, gradient, Solution(gradient, guess.duals[:n], guess.duals[n:]))
    if solution is None or (x := program.land(solution.x, solution.on_rows)) is None:
        return None
    return iterate.at(x), Guess(
        solution.on_rows, np.concatenate([solution.on_bounds, solution.on_rows])
    )


def _predict(
    iterate: Iterate, guess: Guess, gradient: Array, hessian: Hessian | None
) -> tuple[Iterate, Guess] | None:
    """Do as `_predict_densely` by an active-set method, linearising again until it is feasible.

    B is the earlier Hessian, or a diagonal matrix if there is none or it fails.
    """
    n = iterate.x.size
    size = max(max_norm(gradient), TINY**0.25)
    diagonal = Hessian(size / (iterate.variable_scale**2 + TINY**0.25))
    metrics = [diagonal] if hessian is None else [hessian, diagonal]
    for _ in range(_MAX_LINEARIZATIONS):
        while True:
            program = ActiveSet(iterate, choose_kkt(iterate, metrics[0]).solver, size)
            if (solution := program.solve(metrics[0], gradient, guess.duals)) is not None:
                break
            metrics = metrics[1:]
            if not metrics:
                return None
        guess = Guess(solution.multipliers, solution.duals)
        if (x := program.land(solution.step, solution.sides)) is not None:
            return iterate.at(x), guess
        iterate = iterate.at(iterate.constraints.bounds.clip(iterate.x + solution.step))
        if not iterate.is_finite:
            break
        # The cost may not be called here. This gradient is the one that the duals would balance.
        gradient = -iterate.jacobian.transpose_times(guess.multipliers) - solution.duals[:n]
    return None
