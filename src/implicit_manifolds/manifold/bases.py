"""What an ImplicitManifold's rows are imposed on: plain arrays, or other manifolds."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from pymanopt import manifolds
from pymanopt.manifolds.product import _ProductTangentVector

from implicit_manifolds.common.arrays import Array, Shape
from implicit_manifolds.common.intervals import Box, join_boxes
from implicit_manifolds.common.sampling import sample_box
from implicit_manifolds.common.validation import read_shape
from implicit_manifolds.derivatives.definition import Definition
from implicit_manifolds.errors import InputError
from implicit_manifolds.linalg.jacobian import spans
from implicit_manifolds.problem.base import Base, CurvedFactor
from implicit_manifolds.problem.constraints import Constraints
from implicit_manifolds.problem.form import Arrays, Form
from implicit_manifolds.problem.limits import read_bounds
from implicit_manifolds.problem.pieces import Constraint
from implicit_manifolds.problem.problem import Problem
from implicit_manifolds.problem.product import product_of

# A point of these stands for all that a rotation of its columns makes of it.
_QUOTIENTS = (
    manifolds.Grassmann,
    manifolds.ComplexGrassmann,
    manifolds.PSDFixedRank,
    manifolds.PSDFixedRankComplex,
    manifolds.Elliptope,
)
# A row is not constant on a class if it changes there by this share of its size.
_CHANGE = 1e-6


class Factor(Protocol):
    """A manifold that rows can be imposed on: a built-in one, or an implicit one."""

    form: Form
    #: The form of tangent vectors, if there is no inequality.
    tangent_form: Form
    bounds: Box
    base: Base
    #: Whether its tangent vectors are of Pymanopt's kinds, which take no entries for inequalities.
    has_own_vectors: bool

    def problem(self, x: Array, deadline: float) -> Problem:
        """Build the set, with its constraints first called near x."""

    def sample(self, rng: np.random.Generator) -> Array:
        """Return a random point on its curved factors and in its bounds, but not on its rows."""


class BaseManifold:
    """One of the `factors`, or their product. With no factors, it is all arrays of this form."""

    def __init__(self, form: Form, tangent_form: Form, factors: Sequence[Factor] = ()) -> None:
        self.form, self.tangent_form, self._factors = form, tangent_form, factors
        self._spans = spans([factor.form.size for factor in factors])
        self._is_product = len(factors) > 0 and form is not factors[0].form
        self.has_own_vectors = self._is_product or any(f.has_own_vectors for f in factors)
        free = Box(np.full(form.size, -np.inf), np.full(form.size, np.inf))
        self.bounds = join_boxes([factor.bounds for factor in factors] or [free])
        pairs = zip(factors, self._spans, strict=True)
        self.geometry = Base([c.shifted(span.start) for f, span in pairs for c in f.base.factors])

    @classmethod
    def of_arrays(cls, shape: Shape | list[Shape], dtype: Any) -> "BaseManifold":
        """Return the base of all real or complex arrays of one shape, or of several."""
        shapes = shape if isinstance(shape, list) else [shape]
        kinds = _read_dtypes(dtype, len(shapes))
        zeros = [np.broadcast_to(kind(), size) for kind, size in zip(kinds, shapes, strict=True)]
        if isinstance(shape, list):
            return cls(Form.like(zeros), Form.like(Arrays(zeros)))
        return cls(form := Form.like(zeros[0]), form)

    @classmethod
    def of_factors(cls, factors: Sequence[Factor], *, is_product: bool) -> "BaseManifold":
        """Return the base that is one manifold, or the product of several."""
        if not is_product:
            return cls(factors[0].form, factors[0].tangent_form, factors)
        tangents = Form.joined([factor.tangent_form for factor in factors], _ProductTangentVector)
        return cls(Form.joined([factor.form for factor in factors]), tangents, factors)

    def read_bounds(self, bounds: Any) -> tuple[Array, Array]:
        """Return the limits on each flat variable that the user adds to those of the base."""
        if self._factors and bounds is not None and not self.form.is_plain:
            raise InputError(
                "bounds need a base whose point is one real array, and this one's is complex or "
                "has several. Write them as inequalities, with d and d_bounds."
            )
        return read_bounds(self.form, bounds)

    def split_bounds(self, bounds: Box) -> tuple[Box, list[Constraint]]:
        """Return the box of the whole set, and the user's bounds as rows if they must be.

        A curved base cannot follow the curves that keep variables in their bounds.
        """
        if self.geometry.is_euclidean:
            lower = np.maximum(self.bounds.lower, bounds.lower)
            upper = np.minimum(self.bounds.upper, bounds.upper)
            if (lower > upper).any():
                raise InputError(
                    "bounds leave no room within those of the base. Widen one of the two."
                )
            return Box(lower, upper), []
        if not (index := np.flatnonzero(bounds.bounded | bounds.fixed)).size:
            return self.bounds, []
        selection = sp.eye_array(self.form.size, format="csr")[index]
        rows = Definition("bounds", lambda x: np.ravel(x)[index], selection)
        limits = bounds.lower[index], bounds.upper[index]
        return self.bounds, [Constraint(rows, limits, "bounds", bounded_variables=index)]

    def sample(self, rng: np.random.Generator, bounds: Box) -> Array:
        """Return a random point of the curved factors and of these bounds."""
        if self.geometry.is_euclidean:
            return sample_box(bounds, rng)
        return np.concatenate([factor.sample(rng) for factor in self._factors])

    def beneath(self, rows: Problem, x: Array) -> Problem:
        """Return the problem with the user's `rows` and this base's, on its curved factors."""
        if not self._factors:
            return rows
        pairs = zip(self._factors, self._spans, strict=True)
        problems = [factor.problem(x[span], rows.deadline) for factor, span in pairs]
        below = product_of(problems, _ProductTangentVector) if self._is_product else problems[0]
        constraints, base = rows.constraints, below.base
        if constraints.rows:
            base = base.constrained()
            for factor in base.factors:
                self._require_constant_on_classes(factor, constraints)
        of_base = [piece.owned_by(" of the base") for piece in below.constraints.pieces]
        return replace(
            rows,
            constraints=Constraints(
                [*constraints.pieces, *of_base], constraints.setting, constraints.form
            ),
            base=base,
            hooks=replace(rows.hooks, sizes=rows.hooks.sizes or below.hooks.sizes),
            below=below if of_base else None,
        )

    def _require_constant_on_classes(self, factor: CurvedFactor, rows: Constraints) -> None:
        """Raise InputError if a row differs between two arrays for one point of a quotient."""
        rng = np.random.default_rng(0)
        x, elsewhere = self.sample(rng, self.bounds), self.sample(rng, self.bounds)
        if (equivalent_point := _equivalent(factor.manifold, factor.ambient(x), rng)) is None:
            return
        y = x.copy()
        y[factor.span] = factor.point_form.flat(equivalent_point)
        try:
            with np.errstate(all="ignore"):
                at_x, at_equivalent, far = map(rows.plain_values, (x, y, elsewhere))
        except (ArithmeticError, ValueError):  # the run itself need never go there
            return
        changes = np.abs(at_equivalent - at_x) > _CHANGE * (np.abs(at_x) + np.abs(far)) + 1e-12
        if changes.any():
            raise InputError(
                f"{rows.row_name(int(np.argmax(changes)))} differs between two arrays that stand "
                f"for the same point of '{factor.manifold}'. Write it as a function of what they "
                "share, such as X @ X.T or (u * s) @ vt, or use a base that is no quotient, such "
                "as Stiefel."
            )


def read_shapes(shape: Any) -> Shape | list[Shape]:
    """Return one shape for a list of ints, and several for any other list."""
    if isinstance(shape, list | tuple) and any(isinstance(each, list | tuple) for each in shape):
        return list(map(read_shape, shape))
    return read_shape(shape)


def _read_dtypes(dtype: Any, count: int) -> list[type]:
    dtypes = dtype if isinstance(dtype, list | tuple) else [dtype] * count
    try:
        kinds = [np.dtype(each).kind for each in dtypes]
    except TypeError:
        kinds = []
    if len(kinds) != count or set(kinds) - {"f", "c"}:
        raise InputError(
            f"dtype must be float or complex, or a list with one for each array, not {dtype!r}."
        )
    return [complex if kind == "c" else float for kind in kinds]


def _equivalent(manifold: Any, point: Any, rng: np.random.Generator) -> Any:
    """Return other numbers for the same point, or None if a point has no others."""
    if isinstance(manifold, manifolds.FixedRankEmbedded):
        u, s, vt = point
        signs = np.where(np.arange(s.size) % 2, 1.0, -1.0)
        return u * signs, s, signs[:, None] * vt
    if not isinstance(manifold, _QUOTIENTS):
        return None
    noise = rng.normal(size=(2, point.shape[-1], point.shape[-1]))
    turn = np.linalg.qr(noise[0] + 1j * noise[1] if np.iscomplexobj(point) else noise[0])[0]
    return point @ (turn if turn.size > 1 or np.iscomplexobj(point) else -np.ones((1, 1)))
