"""The lifted problem, and the maps between its points and the user's."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from implicit_manifolds.common.arrays import Array, Indices, Mask, Matrix
from implicit_manifolds.common.intervals import Box, join_boxes
from implicit_manifolds.derivatives.definition import Setting
from implicit_manifolds.linalg.choice import FactorizationChoice
from implicit_manifolds.linalg.hessian import Hessian
from implicit_manifolds.problem.constraints import Constraints
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.problem.pieces import Constraint, Piece, bind
from implicit_manifolds.problem.problem import Hooks, Objective, Problem
from implicit_manifolds.solver.lifting.cones import ConeRows
from implicit_manifolds.solver.lifting.kinks import KinkedFunction, LiftedFunction
from implicit_manifolds.solver.lifting.smooth import Names, SmoothFunction, Unchanged
from implicit_manifolds.solver.phase_one.attempt import Outcome
from implicit_manifolds.solver.phase_one.search import find_feasible
from implicit_manifolds.solver.steps.cost import Cost, Counts

# Barrier steps like a start well above the kinks: by this share of their mean size.
_CENTRED = 0.1
# A curved set has many local minima. There a start close above the kinks keeps to the user's.
_CLOSE = 0.01


def kinked_rows(
    problem: Problem, x: Array, is_included: Mask | None = None
) -> dict[int, KinkedFunction]:
    """Return the functions of rows whose kinks can be lifted, by the number of their piece.

    Only the rows that `is_included` marks are looked at; by default, all.
    """
    constraints, functions = problem.constraints, {}
    for number, piece in enumerate(constraints.pieces if constraints.limits.has_curves else ()):
        if not piece.function.slopes.may_have_cusps:
            continue
        limits = constraints.limits[piece.rows]
        # 1 for a row with only an upper limit, -1 with only a lower one, and else 0.
        signs = np.isinf(limits.lower) * 1.0 - np.isinf(limits.upper)
        signs = signs if is_included is None else signs * is_included[piece.rows]
        bounds, point = constraints.bounds[piece.columns], x[piece.columns]
        if (kinked := KinkedFunction.of(piece.function, signs, bounds, point)) is not None:
            functions[number] = kinked
    return functions


def kinked_cost(cost: Cost, problem: Problem, x: Array) -> KinkedFunction | None:
    """Return the cost with its kinks, or None if it has none that can be lifted."""
    if cost.objective.riemannian_gradient is not None:
        return None
    return KinkedFunction.of(cost.function, np.ones(1), problem.constraints.bounds, x)


def find_feasible_point(problem: Problem, x: Array, *attempts: int) -> Outcome:
    """Run phase 1, on the lifted problem if there are cones."""
    if not problem.constraints.cones:
        return find_feasible(problem, x, *attempts)
    with np.errstate(all="ignore"):
        lifting = Lifting(replace(problem, objective=None), problem.constraints.bounds.clip(x))
    outcome = find_feasible(lifting.problem, lifting.start, *attempts)
    return Outcome(outcome.x[: x.size], is_feasible=outcome.is_feasible)


class _UserCost(SmoothFunction):
    """The user's cost. If no run has bound it yet, that happens at its first point."""

    def __init__(self, problem: Problem, counts: Counts, cost: Cost | None) -> None:
        self._problem, self._counts, self.cost = problem, counts, cost

    def value(self, u: Array) -> Array:
        if self.cost is None:
            self.cost = Cost(Iterate(self._problem, u), self._counts)
        return np.array([self.cost(u)])

    def jacobian(self, u: Array) -> Matrix:
        assert self.cost is not None
        return self.cost.function.jacobian(u)

    def hessian(self, u: Array, weights: Array) -> Hessian:
        assert self.cost is not None
        return self.cost.hessian(u)


class _Rows(NamedTuple):
    """A block of the lifted problem's rows: a function of some columns, with limits and names."""

    function: SmoothFunction
    columns: Indices
    limits: Box
    name: Callable[[int], str]
    #: Where its rows lie among the user's, if they are the user's.
    user_span: slice | None = None


class Lifting:
    """A smooth problem in z = (x, added variables) that stands for the user's problem in x.

    Attributes:
        original: The user's problem.
        problem: The lifted problem.
        start: Its point for the given `x`.
        cost_kinks: The cost, if its kinks are lifted.
        row_kinks: The functions of rows whose kinks are lifted, by the number of their piece.
    """

    def __init__(
        self,
        original: Problem,
        x: Array,
        counts: Counts | None = None,
        cost: Cost | None = None,
        cost_kinks: KinkedFunction | None = None,
        row_kinks: dict[int, KinkedFunction] | None = None,
    ) -> None:
        self.original, self.cost_kinks, self.row_kinks = original, cost_kinks, row_kinks or {}
        self._n = x.size
        self._rows: list[_Rows] = []
        self._epigraphs: list[_Rows] = []
        kinks = filter(None, [cost_kinks, *self.row_kinks.values()])
        self._has_maxima = any(kinked.epigraph.maxima for kinked in kinks)
        self._cone_columns: list[tuple[ConeRows, Indices]] = []
        self._starts, self._boxes = [x], [original.constraints.bounds]
        self._cost = _UserCost(original, counts or Counts(), cost) if original.objective else None
        for number, piece in enumerate(original.constraints.pieces):
            self._add_piece(piece, self.row_kinks.get(number), x[piece.columns])
        smooth_cost: SmoothFunction | None = self._cost
        columns: Indices = np.arange(x.size)
        if cost_kinks is not None:
            smooth_cost, columns = self._add_kinks(cost_kinks, columns, x)
        self._rows += self._epigraphs
        self.start = np.concatenate(self._starts)
        self.problem = self._problem(smooth_cost, columns)

    @property
    def cost(self) -> Cost | None:
        """The user's cost, once it is bound."""
        return None if self._cost is None else self._cost.cost

    @property
    def cones(self) -> list[tuple[ConeRows, slice]]:
        """Each semidefinite constraint, with its rows of the lifted problem."""
        pairs = zip(self._rows, self.problem.constraints.members, strict=True)
        return [
            (block.function, m.rows) for block, m in pairs if isinstance(block.function, ConeRows)
        ]

    def dual_eigenvalues(self, iterate: Iterate) -> Iterator[Array]:
        """Yield the eigenvalues of each cone's dual matrices. At a minimum, none is negative.

        A norm that has the weight w, and the multipliers μ on u = a v, has the eigenvalues w ± |μ|.
        """
        for cone, rows in self.cones:
            duals = cone.duals(iterate.multipliers[rows])
            yield np.concatenate([np.linalg.eigvalsh(dual) for dual in duals], None)
        pairs = zip(self._rows, self.problem.constraints.members, strict=True)
        for block, member in pairs:
            if isinstance(block.function, LiftedFunction) and block.function.has_norms:
                curvature = iterate.constraint_hessian + self._cost_hessian(iterate)
                yield block.function.norm_eigenvalues(
                    curvature, block.columns, iterate.x.size, iterate.multipliers[member.rows]
                )

    def _cost_hessian(self, iterate: Iterate) -> Hessian:
        assert self.problem.objective is not None
        hessian = self.problem.objective.definition.hessian
        assert hessian is not None
        return cast(Hessian, hessian(iterate.x, np.ones(1)))

    def user_cost(self, z: Array, lifted_cost: float) -> float:
        """Return the user's cost, which is below the lifted one unless each kink is tight."""
        return (
            lifted_cost
            if self.cost_kinks is None
            else float(self.cost_kinks.values(z[: self._n])[0])
        )

    def user_rows(self, lifted: Any) -> Any:
        """Pick the user's rows from a vector with an entry for each lifted one. Cones get zeros."""
        picked = np.zeros(self.original.constraints.rows, lifted.dtype)
        for block, member in zip(self._rows, self.problem.constraints.members, strict=True):
            if block.user_span is not None:
                picked[block.user_span] = lifted[member.rows]
        return picked

    def subgradient(self, iterate: Iterate) -> Array:
        """Return the slope of the user's cost that the multipliers of its kinks select."""
        if self.cost_kinks is None:
            return iterate.gradient[: self._n]
        rows = iterate.constraints.members[-1].rows  # the cost's epigraph comes last
        weights = np.zeros(iterate.multipliers.size)
        weights[rows] = iterate.multipliers[rows]
        return (iterate.gradient + iterate.jacobian.transpose_times(weights))[: self._n]

    def like(self, original: Problem, x: Array) -> Problem:
        """Lift another problem, of the same form but with other data, in the same way."""
        cost, cost_kinks = None, None
        if self.cost_kinks is not None:
            cost = Cost(Iterate(original, x), Counts())
            cost_kinks = kinked_cost(cost, original, x)
        row_kinks = kinked_rows(original, x) if self.row_kinks else None
        return Lifting(original, x, None, cost, cost_kinks, row_kinks).problem

    def _add_piece(self, piece: Piece, kinked: KinkedFunction | None, x: Array) -> None:
        """Add one of the user's pieces: as a cone, with its kinks lifted, or unchanged."""
        constraints = self.original.constraints
        columns: Indices = np.arange(self._n)[piece.columns]
        if piece.matrices is not None:
            cone, name = ConeRows(piece.matrices, x.size), piece.matrices.name
            free, zeros = np.full(cone.added, np.inf), np.zeros(cone.rows)
            columns = self._add_variables(columns, cone.start(x), Box(-free, free))
            self._cone_columns.append((cone, columns[x.size :]))
            self._rows.append(_Rows(cone, columns, Box(zeros, zeros), lambda _: name))
            return
        function: SmoothFunction = Unchanged(
            piece.function, has_limits=constraints.bounds.has_curves or self._has_maxima
        )
        if kinked is not None:
            function, columns = self._add_kinks(kinked, columns, x)
        limits, first = constraints.limits[piece.rows], piece.rows.start

        def row_name(row: int) -> str:
            return constraints.row_name(first + row)

        self._rows.append(_Rows(function, columns, limits, row_name, piece.rows))

    def _add_kinks(
        self, kinked: KinkedFunction, columns: Indices, x: Array
    ) -> tuple[SmoothFunction, Indices]:
        """Add a function's new variables and rows. Return its smooth outputs and their columns."""
        original = self.original
        bends = original.base.factors or original.constraints.curved_functions(self._starts[0])
        columns = self._add_variables(columns, *kinked.start(x, _CLOSE if bends else _CENTRED))
        rows = LiftedFunction(kinked, x, is_epigraph=True)
        name = f"a kink of {kinked.function.name}"
        self._epigraphs.append(_Rows(rows, columns, kinked.limits, lambda _: name))
        return LiftedFunction(kinked, x, is_epigraph=False), columns

    def _add_variables(self, columns: Indices, start: Array, bounds: Box) -> Indices:
        """Append variables to the problem, and return the `columns` followed by theirs."""
        first = sum(part.size for part in self._starts)
        self._starts.append(start)
        self._boxes.append(bounds)
        return np.append(columns, np.arange(first, first + start.size))

    def _problem(self, cost: SmoothFunction | None, cost_columns: Indices) -> Problem:
        original, z, n = self.original, self.start, self._n
        constraints = original.constraints
        names = Names(
            lambda i: constraints.variable_name(i) if i < n else "an added variable", z.size
        )
        bounds = join_boxes(self._boxes)
        setting = replace(
            constraints.setting, shape=z.shape, bounds=bounds, memory={}, variable_names=names
        )
        pieces = [_piece(block, setting, z) for block in self._rows]
        objective = None
        if cost is not None and original.objective is not None:
            definition = cost.as_cost(original.objective.definition.name, cost_columns)
            objective = Objective(definition, "differences", counts_calls=False, has_ridges=True)
        return Problem(
            Constraints(pieces, setting, constraints.form),  # which shows only the user's variables
            original.options,
            FactorizationChoice(original.options.dense_limit),
            Hooks(sizes=self._sizes if original.hooks.sizes or self._cone_columns else None),
            original.base.constrained(),
            objective,
            original.deadline,
        )

    def _sizes(self, z: Array) -> Array:
        sizes = np.append(self.original.sizes(z[: self._n]), np.maximum(np.abs(z[self._n :]), 1.0))
        for cone, columns in self._cone_columns:
            sizes[columns] = cone.sizes(z[columns])
        return sizes


def _piece(rows: _Rows, setting: Setting, z: Array) -> Piece:
    """Bind a function to its columns of the lifted variables z."""
    start, limits = z[rows.columns], rows.limits
    definition = rows.function.as_rows(rows.name(0), Names(rows.name, limits.lower.size), start)
    piece_setting = replace(setting, shape=start.shape, bounds=setting.bounds[rows.columns])
    (piece,) = bind([Constraint(definition, (limits.lower, limits.upper))], piece_setting, start)
    return replace(piece, columns=rows.columns)
