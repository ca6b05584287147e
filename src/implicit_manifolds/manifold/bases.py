"""A Pymanopt manifold that is given in place of a shape, and the rules for rows on it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from pymanopt import manifolds
from pymanopt.manifolds.product import _ProductTangentVector

from implicit_manifolds.common.arrays import Array, all_finite, norm
from implicit_manifolds.common.intervals import Box, join_boxes
from implicit_manifolds.common.sampling import seeded_globally
from implicit_manifolds.derivatives.definition import Definition
from implicit_manifolds.errors import InputError
from implicit_manifolds.manifold.builtin import builtin_form, builtin_problem
from implicit_manifolds.problem.base import Base, CurvedFactor, TangentSpace
from implicit_manifolds.problem.constraints import Constraints
from implicit_manifolds.problem.grouping import BoundRows, Constraint
from implicit_manifolds.problem.layered import LayeredConstraints
from implicit_manifolds.problem.problem import Problem
from implicit_manifolds.problem.product import product_of
from implicit_manifolds.variables.form import Form, broadcast_limits
from implicit_manifolds.variables.nested import ProductForm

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


class Support(ABC):
    """A set on which rows can be imposed. Its points are flat, in this `form`."""

    form: Form
    bounds: Box
    #: Whether any factor has a geometry of its own.
    is_curved: bool

    @abstractmethod
    def problem(self, x: Array, deadline: float) -> Problem:
        """Build the set, with its constraints first called near x."""

    @abstractmethod
    def sample(self, rng: np.random.Generator) -> Array:
        """Return a random point on its curved factors and in its bounds, but not on its rows."""


class BuiltinSupport(Support):
    is_curved = True

    def __init__(self, manifold: Any) -> None:
        self._manifold, self.form = manifold, builtin_form(manifold)
        self.bounds = Box(np.full(self.form.size, -np.inf), np.full(self.form.size, np.inf))

    def problem(self, x: Array, deadline: float) -> Problem:
        return builtin_problem(self._manifold, self.form, x, deadline)

    def sample(self, rng: np.random.Generator) -> Array:
        with seeded_globally(rng):
            return self.form.flat(self._manifold.random_point())


class ProductSupport(Support):
    def __init__(self, factors: Sequence[Support]) -> None:
        self._factors, forms = factors, [factor.form for factor in factors]
        self.form = ProductForm(forms, [0] * len(forms), _ProductTangentVector)
        self.bounds = join_boxes([factor.bounds for factor in factors])
        self.is_curved = any(factor.is_curved for factor in factors)

    def problem(self, x: Array, deadline: float) -> Problem:
        parts = np.split(
            x, np.cumsum([factor.form.size for factor in self._factors[:-1]], dtype=int)
        )
        pairs = zip(self._factors, parts, strict=True)
        return product_of([f.problem(own, deadline) for f, own in pairs], _ProductTangentVector)

    def sample(self, rng: np.random.Generator) -> Array:
        return np.concatenate([factor.sample(rng) for factor in self._factors])


def read_bounds(support: Support, bounds: Any) -> tuple[Array, Array]:
    """Return the limits on each flat variable that the user adds to those of a base."""
    packing, size = support.form.packing, support.form.size
    if bounds is None:
        return np.full(size, -np.inf), np.full(size, np.inf)
    if support.form.is_list or packing.is_complex[0]:
        raise InputError(
            "bounds need a base whose point is one real array, and this one's is complex or has "
            "several. Write them as inequalities, with d and d_bounds."
        )
    box = broadcast_limits(Form(packing.shapes[0]).limits(bounds), "bounds", packing.shapes[0])
    return box.lower, box.upper


def bounds_of(support: Support, limits: tuple[Array, Array]) -> Box:
    """Return the box of the whole set. On a curved base the user's bounds are rows instead."""
    if support.is_curved:
        return support.bounds
    lower = np.maximum(support.bounds.lower, limits[0])
    upper = np.minimum(support.bounds.upper, limits[1])
    if (lower > upper).any():
        raise InputError("bounds leave no room within those of the base. Widen one of the two.")
    return Box(lower, upper)


def bounds_as_rows(support: Support, limits: tuple[Array, Array]) -> list[Constraint]:
    """A curved base cannot follow the curves that keep variables in their bounds."""
    index = np.flatnonzero(np.isfinite(limits[0]) | np.isfinite(limits[1]))
    if not (support.is_curved and index.size):
        return []
    selection = sp.eye_array(support.form.size, format="csr")[index]
    definition = Definition("bounds", lambda x: np.ravel(x)[index], selection)
    return [BoundRows(definition, (limits[0][index], limits[1][index]), "bounds", variables=index)]


def imposed_on(support: Support, own: Problem, x: Array) -> Problem:
    """Join the problem of the user's rows alone to that of their base."""
    below, constraints = support.problem(x, own.deadline), own.constraints
    for factor in below.base.factors if constraints.rows else ():
        _require_constant_on_classes(factor, constraints, support)
    bears_rows = below.base.bears_rows or (below.base.is_curved and constraints.rows > 0)
    if below.constraints.rows:
        constraints = LayeredConstraints(constraints, below.constraints)
    return replace(
        own,
        constraints=constraints,
        base=replace(below.base, bears_rows=bears_rows),
        hooks=replace(own.hooks, sizes=own.hooks.sizes or below.hooks.sizes),
        below=below if below.constraints.rows else None,
    )


def onto_base(base: Base, x: Array) -> Array:
    """Return x, or where the base's retraction takes it if it lies off the base."""
    if not base.bears_rows:
        return x
    with np.errstate(all="ignore"):
        moved = TangentSpace(base, x).retract(np.zeros(x.size), x)
    # The signs of a factorisation may change without moving the point.
    is_off = all_finite(moved) and norm(np.abs(moved) - np.abs(x)) > 1e-12 * norm(x)
    return moved if is_off else x


def _require_constant_on_classes(factor: CurvedFactor, rows: Constraints, support: Support) -> None:
    rng = np.random.default_rng(0)
    x, elsewhere = support.sample(rng), support.sample(rng)
    if (twin := _equivalent(factor.manifold, factor.form.viewed(x[factor.span]), rng)) is None:
        return
    y = x.copy()
    y[factor.span] = factor.form.pack(twin)
    try:
        with np.errstate(all="ignore"):
            here, there, far = map(rows.plain_values, (x, y, elsewhere))
    except (ArithmeticError, ValueError):  # the run itself need never go there
        return
    changes = np.abs(there - here) > _CHANGE * (np.abs(here) + np.abs(far)) + 1e-12
    if changes.any():
        raise InputError(
            f"{rows.row_name(int(np.argmax(changes)))} differs between two arrays that stand for "
            f"the same point of '{factor.manifold}'. Write it as a function of what they share, "
            "such as X @ X.T or (u * s) @ vt, or use a base that is no quotient, such as Stiefel."
        )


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
