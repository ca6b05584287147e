"""The rows and the box of a problem: all of its pieces, one above the other."""

import copy
import itertools
import operator
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from implicit_manifolds.common.arrays import (
    Array,
    Mask,
    Matrix,
    all_finite,
    any_of,
    max_norm,
    padded,
)
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.intervals import Box, join_boxes
from implicit_manifolds.derivatives.definition import Definition, Setting
from implicit_manifolds.derivatives.function import Function
from implicit_manifolds.linalg.hessian import Hessian
from implicit_manifolds.linalg.jacobian import DenseJacobian, Jacobian, join_jacobians
from implicit_manifolds.linalg.product_rows import ProductJacobian, ProductRows, join_rows
from implicit_manifolds.problem.form import Form
from implicit_manifolds.problem.pieces import Constraint, Piece, bind
from implicit_manifolds.problem.semidefinite import Matrices
from implicit_manifolds.problem.zero_rows import ZeroRows

_is_by_differences = operator.attrgetter("slopes.is_by_differences")


class Constraints:
    """The rows g and their limits: g(x) lies within `limits`, and x within `bounds`.

    `box` holds both, as bounds on w = (x, s). Flat points are never changed in place, so the latest
    values and Jacobian are looked up by the identity of their point.
    """

    def __init__(self, pieces: Sequence[Piece], setting: Setting, form: Form) -> None:
        self.setting, self.bounds, self.form = setting, setting.bounds, form
        self.variables = setting.bounds.lower.size
        self.rows = 0
        placed = []
        for piece in pieces:
            placed.append(piece.from_row(self.rows))
            self.rows += piece.function.size
        #: The user's constraints, in their order, which need not be that of the rows.
        self.members = [member for piece in placed for member in piece.members]
        self.members.sort(key=operator.attrgetter("position"))
        self.pieces = [piece for piece in placed if piece.function.size]
        self.functions = [piece.function for piece in placed]
        self.limits = join_boxes([piece.limits for piece in placed])
        self.box = join_boxes([self.bounds, self.limits])
        self._all_pieces = placed
        self._pieces_take_all_variables = all(
            piece.function.variables == self.variables for piece in self.pieces
        )
        self._arguments: tuple[Array | None, list[tuple[Piece, Array]]] = (None, [])
        self._last_values: tuple[Array | None, Array] = (None, np.empty(0))
        self._blocks: list[Matrix | Jacobian] = []
        self._jacobian: Jacobian = DenseJacobian(np.empty((0, self.variables)))
        #: The point of the latest Jacobian, and whether that is rough.
        self._jacobian_key: tuple[Array, bool] | None = None
        self._has_screened_rows = False
        #: Each piece's rows as linear maps of products of matrices, and those rows joined.
        self._products: tuple[list[ProductRows], ProductRows | None] = [], None
        self._zero_rows: ZeroRows | None = None

    @property
    def cones(self) -> list[Matrices]:
        return [piece.matrices for piece in self.pieces if piece.matrices is not None]

    @property
    def first_values(self) -> Array:
        """g at the point where its functions were first called."""
        return _joined([function.calls.first_value.ravel() for function in self.functions])

    @cached_property
    def kept(self) -> Mask:
        """A mask of the equalities that must hold at every call of the cost, differences too."""
        is_kept = np.zeros(self.rows, bool)
        for member in self.members:
            if member.constraint.keep_feasible is not False:
                is_kept[member.rows] = np.ravel(member.constraint.keep_feasible)
        return is_kept & self.limits.fixed

    @property
    def is_by_differences(self) -> bool:
        return any(map(_is_by_differences, self.functions))

    def within(self, bounds: Box) -> "Constraints":
        """Return the same constraints under narrower bounds."""
        narrowed = copy.copy(self)
        narrowed.bounds, narrowed.box = bounds, join_boxes([bounds, self.limits])
        return narrowed

    def equalities(self, x: Array) -> "Constraints":
        """Return the equalities and the fixed variables alone, which are first called at x."""
        if not (self.box.has_curves or self.limits.has_inequalities):
            return self
        fixed = self.bounds.fixed
        limits = self.limits[self.limits.fixed]
        bounds = Box(
            np.where(fixed, self.bounds.lower, -np.inf), np.where(fixed, self.bounds.upper, np.inf)
        )
        definition = Definition(
            "c",
            lambda y: self.values(np.ravel(y))[self.limits.fixed],
            lambda y: self.jacobian(np.ravel(y)).select_rows(self.limits.fixed),
            hessian=lambda y, weights: self.hessian(
                np.ravel(y), padded(np.ravel(weights), np.flatnonzero(self.limits.fixed), self.rows)
            ),
            backend="differences",
        )
        setting = replace(self.setting, bounds=bounds, memory={})
        constraints = (
            [Constraint(definition, (limits.lower, limits.upper))] if limits.lower.size else []
        )
        return Constraints(bind(constraints, setting, x), setting, self.form)

    def values(self, x: Array) -> Array:
        """Return g(x), which is NaN wherever x is not finite."""
        if x is not self._last_values[0]:
            values = _joined(
                [piece.function.value(x_piece) for piece, x_piece in self._pieces_at(x)]
            )
            if self._zero_rows is not None:
                values = self._zero_rows.cleaned(values)
            self._last_values = x, values
        return self._last_values[1]

    def plain_values(self, x: Array) -> Array:
        """Return g(x) by new calls that are not compiled, and so see any change in the data."""
        return _joined([piece.function.calls.uncounted(x[piece.columns]) for piece in self.pieces])

    def jacobian(self, x: Array, *, is_rough: bool = False) -> Jacobian:
        """Return the Jacobian, which is the same object for as long as all rows are linear."""
        key = self._jacobian_key
        is_stale = key is None or x is not key[0] or (key[1] and not is_rough)
        if self.pieces and is_stale:
            blocks = self._product_blocks(x) or [
                piece.function.operator(x_piece, is_rough=is_rough, has_limits=self.box.has_curves)
                for piece, x_piece in self._pieces_at(x)
            ]
            if not (self._blocks and all(map(operator.is_, blocks, self._blocks))):
                columns = [piece.columns for piece in self.pieces]
                joined = join_jacobians(blocks, columns, self.variables, self._jacobian)
                self._blocks, self._jacobian = blocks, self._without_zero_rows(x, joined)
            self._jacobian_key = (x, is_rough and self.is_by_differences)
        return self._jacobian

    def hessian(self, x: Array, multipliers: Array, *, is_rough: bool = False) -> Hessian:
        """Return Σ λᵢ ∇²gᵢ(x), for these multipliers λ."""
        terms = []
        for piece, x_piece in self._pieces_at(x):
            term = piece.function.hessian(x_piece, multipliers[piece.rows], is_rough=is_rough)
            terms.append(term if x_piece is x else term.enlarged(piece.columns, x.size))
        return sum(terms[1:], terms[0]) if terms else Hessian()

    def curved_functions(self, x: Array) -> list[Function]:
        """Return the functions that have not behaved linearly up to x."""
        return [
            p.function
            for p, x_piece in self._pieces_at(x)
            if not p.function.slopes.is_affine_at(x_piece)
        ]

    def measured_noise(self) -> Array | None:
        """Return the noise that differences have found in each row, if they found any."""
        noise = None
        for piece in self.pieces:
            if (piece_noise := piece.function.source.row_noise) is not None:
                noise = np.zeros(self.rows) if noise is None else noise
                noise[piece.rows] = piece_noise
        return noise

    def verify(
        self, x: Array, weights: Array, scale: float = 0.0, residual: Array | None = None
    ) -> bool:
        """Check the automatic gradient of `weights @ g`. If wrong, replace it and return False."""
        is_right = True
        for piece, x_piece in self._pieces_at(x):
            function, rows, columns = piece.function, piece.rows, piece.columns
            if not (function.slopes.is_automatic and any_of(weights[rows] != 0)):
                continue
            jacobian = self.jacobian(x, is_rough=True)
            claimed = jacobian.transpose_times(padded(weights[rows], rows, self.rows))[columns]
            piece_residual = None if residual is None else residual[columns]
            is_right &= function.verify(x_piece, weights[rows], claimed, scale, piece_residual)
        if not is_right:
            self._jacobian_key = None
        return is_right

    def verify_curvature(self, x: Array, multipliers: Array, scale: float) -> None:
        """Replace by differences each automatic Hessian that contradicts its gradient."""
        for piece, x_piece in self._pieces_at(x):
            piece.function.verify_curvature(x_piece, multipliers[piece.rows], scale)

    def verify_values(self, x: Array) -> bool:
        """Say whether all values from a graph were right, at x and since this was last asked."""
        verdicts = [piece.function.verify_values(x_piece) for piece, x_piece in self._pieces_at(x)]
        if not all(verdicts):
            self._last_values = (None, np.empty(0))
        return all(verdicts)

    def violation(self, x: Array) -> float:
        """Return the largest amount by which x breaks a constraint or a bound."""
        excess = self.box.excess(np.concatenate([x, self.values(x)]))
        return max_norm(excess) if all_finite(excess) else np.inf

    def describe(self, *, by_secant: bool) -> dict[str, str]:
        """Name the source of each constraint's derivatives."""
        sources = {}
        products = self._products[1]
        is_matrix_free = products is not None and not products.is_thin
        for piece in self._all_pieces:
            cone = piece.matrices
            if cone is None:
                source = piece.function.describe(by_secant, is_matrix_free=is_matrix_free)
            else:
                source = cone.entries.describe()
            for member in piece.members:
                fault = member.fault and f" (cannot record {member.name}: {member.fault})"
                sources[member.name] = source + (fault or "")
        return {member.name: sources[member.name] for member in self.members}

    def row_name(self, row: int) -> str:
        member = next(
            member for member in self.members if member.rows.start <= row < member.rows.stop
        )
        return member.row_name(row)

    def variable_name(self, index: int) -> str:
        names = self.setting.variable_names
        return names[index] if names else self.form.entry_name("x", index)

    def worst_rows(self, x: Array, tolerance: float) -> str:
        """Name the most violated constraints."""
        values = self.values(x)
        excess = np.nan_to_num(self.limits.excess(values), nan=np.inf, posinf=np.inf)
        worst = np.argsort(-excess, kind="stable")[:3]
        return ", ".join(
            f"{self.row_name(row)} is violated by {excess[row]:.3g}"
            if np.isfinite(values[row])
            else f"{self.row_name(row)} is {values[row]} (NaN or inf)"
            for row in worst
            if excess[row] > tolerance or row == worst[0]
        )

    def _pieces_at(self, x: Array) -> Iterable[tuple[Piece, Array]]:
        """Pair each piece with x[columns]. The same x gives the same arrays, so caches hit."""
        if self._pieces_take_all_variables:
            return zip(self.pieces, itertools.repeat(x))
        if x is not self._arguments[0]:
            pairs = [
                (p, x if p.function.variables == x.size else x[p.columns]) for p in self.pieces
            ]
            self._arguments = x, pairs
        return self._arguments[1]

    def _product_blocks(self, x: Array) -> list[Matrix | Jacobian]:
        """Return [J] if all rows are equalities linear in products of matrices, and else []."""
        if self.box.has_curves or self.bounds.has_fixed or self.limits.has_inequalities:
            return []
        parts = []
        for piece, x_piece in self._pieces_at(x):
            if (rows := piece.function.product_rows(x_piece)) is None:
                return []
            parts.append(rows)
        columns = [piece.columns for piece in self.pieces]
        if parts != self._products[0]:
            self._products = parts, join_rows(parts, columns, self.variables)
        if (joined := self._products[1]) is None:
            return []

        def form_matrix() -> Matrix:
            blocks = [piece.function.jacobian(x_piece) for piece, x_piece in self._pieces_at(x)]
            return join_jacobians(blocks, columns, self.variables).matrix

        return [ProductJacobian.at(joined, x, form_matrix)]

    def _without_zero_rows(self, x: Array, jacobian: Jacobian) -> Jacobian:
        """Zero the rows that are only rounding. The candidates are found at the first Jacobian."""
        if not self._has_screened_rows:
            self._has_screened_rows = True
            self._zero_rows = ZeroRows.find(self.values, self.limits, self.setting, x, jacobian)
            if self._zero_rows is not None:
                self._last_values = (x, self._zero_rows.cleaned(self.values(x)))
        return jacobian if self._zero_rows is None else self._zero_rows.cleared(jacobian, x)


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts or [np.empty(0)])
