"""Solves and corrections for rows that are linear in products of matrices, all in p × p algebra."""

from collections.abc import Sequence

import numpy as np

from implicit_manifolds.common.arrays import TINY, Array, LinearMap, max_norm
from implicit_manifolds.linalg.dense_factors import factorize_dense
from implicit_manifolds.linalg.factorization import Factorization, ScaledJacobian
from implicit_manifolds.linalg.iterative_factors import IterativeFactorization
from implicit_manifolds.linalg.product_rows import (
    ProductJacobian,
    ProductRows,
    combined,
    inner,
)

# A Gram matrix that is within this share of a multiple of I counts as one.
_ISOTROPIC = 1e-13
# Up to this condition of G, one solve is good to rounding.
_ACCURATE = 1e3
# Past this condition, G's small eigenvalues have lost half their digits, so a root gives them.
_GRADED = 1e8
# Past this condition, with its diagonal scaled to 1, G counts as singular.
_SINGULAR = 1e14
# A set whose G is this near to a multiple of I is round, within the tolerance of its rows.
_ROUND = 1e-6
_MAX_ITERATIONS = 30
# After a change this small, an iteration of third order leaves only rounding.
_LAST_CUBIC = 5e-6
# The same for an iteration of second order.
_LAST_SQUARE = 1e-8
# Up to this many rows, a dense factorisation is quicker than an iteration.
_MAX_DENSE_ROWS = 64


class Lyapunov:
    """Solves G S + S G = E for a stack of positive definite G. Raises LinAlgError for others."""

    def __init__(self, gram: Array) -> None:
        self._vectors: Array | None = None
        first = gram[:, :1, :1]
        if not first.min() > TINY:
            raise np.linalg.LinAlgError
        if gram.shape[1] == 1 or max_norm(gram / first - np.eye(gram.shape[1])) <= _ISOTROPIC:
            self._sums, self.condition = 2 * first, 1.0
            return
        values, self._vectors = np.linalg.eigh(gram)
        if not (values[:, 0] * _GRADED > values[:, -1]).all():
            values, self._vectors = _graded_eigen(gram)
        self._sums = values[:, :, None] + values[:, None, :]
        self.condition = float(np.max(values.max(axis=1) / values.min(axis=1)))

    def __call__(self, rhs: Array) -> Array:
        if (vectors := self._vectors) is None:
            return rhs / self._sums
        return np.asarray(vectors @ (vectors.mT @ rhs @ vectors / self._sums) @ vectors.mT)


def _graded_eigen(gram: Array) -> tuple[Array, Array]:
    """Return eigenvalues and vectors by the SVD of a root, which has twice the digits."""
    root, is_definite = _root(gram)
    if not is_definite:
        raise np.linalg.LinAlgError
    _, singular_values, rows = np.linalg.svd(root)
    return singular_values**2, rows.mT


def _root(gram: Array) -> tuple[Array, bool]:
    """Return R with Rᵀ R = G, and whether each G is definite once its diagonal is scaled to 1."""
    lengths = np.sqrt(np.abs(gram.diagonal(0, 1, 2)))[:, None, :]
    units = np.where(lengths > 0, lengths, 1.0)
    values, vectors = np.linalg.eigh(gram / units / units.mT)
    values = np.where(values * _SINGULAR > values[:, -1:], values, 0.0)
    return np.sqrt(values)[:, :, None] * vectors.mT * lengths, bool(values.all())


class SmallSpaceFactorization(Factorization):
    """Solves with J Jᵀ y = 2 K vec(G S + S G), where vec(S) = Kᵀ y and G = Yᵀ Y.

    For whole products that is a Lyapunov equation. Otherwise, or at a singular point, it factorises
    the same rows with a p × p root of G in place of Y, for they have the same J Jᵀ.

    The speeds must be uniform, and no row may have a slack. With a speed for each column in a
    diagonal D, the normals Y S D are (Y D⁻¹) (D S D), so only Y and the unit of S change.
    """

    def __init__(
        self, matrix: ScaledJacobian, jacobian: ProductJacobian, dense_limit: float
    ) -> None:
        super().__init__(matrix)
        self.rows = rows = jacobian.rows
        self._normals, self._slopes, grams = jacobian.normals, jacobian.slopes, jacobian.grams
        if not matrix.is_unscaled:
            scales = [speeds[:, :1] for speeds in rows.read(matrix.speed)]
            if rows.fixes_whole_products:
                squares = np.concatenate([D.mT * D for D in scales], None)
                self._slopes = self._slopes * rows.row_means(squares)
                scales = [1 / D for D in scales]
            self._normals = list(map(np.multiply, self._normals, scales))
            grams = [D.mT * G * D for G, D in zip(grams, scales, strict=True)]
        self._equations = _lyapunov_equations(self.rows, grams)
        self._compressed: Factorization | None = None
        if not self._equations:
            self._compressed = _compressed(self.rows, grams, matrix.rank_tolerance, dense_limit)
        condition = max((equation.condition for equation in self._equations), default=np.inf)
        self.is_accurate = condition <= _ACCURATE
        #: Whether Xᵀ X is a multiple of I, so that `corrected` finds the nearest point.
        self.is_round = condition < 1 + _ROUND and matrix.is_unscaled and not rows.has_metric

    def solve(self, rhs: Array) -> Array:
        rows, slopes = self.rows, self._slopes
        if self._compressed is not None:
            return self._compressed.solve(rhs / slopes) / slopes
        pairs = zip(self._equations, rows.least_matrices(rhs / (2 * slopes)), strict=True)
        return rows.inverse_weights / slopes * rows.weighted(solve(side) for solve, side in pairs)

    def project(self, vector: Array) -> Array:
        return self._split(vector)[0] if self._equations else super().project(vector)

    def split(self, vector: Array) -> tuple[Array, Array]:
        if not self.is_accurate:
            return super().split(vector)
        tangent, small = self._split(vector)
        return tangent, self.rows.inverse_weights / (2 * self._slopes) * self.rows.weighted(small)

    @property
    def rank(self) -> int:
        return self.rows.rank if self._compressed is None else self._compressed.rank

    def _split(self, vector: Array) -> tuple[Array, list[Array]]:
        """Return the tangent part V - Y S, and each S."""
        small = _normal_parts(self.rows, self._equations, self._normals, vector)
        normal = self.rows.assembled(self._normals, small, vector.size)
        return np.subtract(vector, normal, out=normal), small


def suits_small_space(matrix: ScaledJacobian, rows: ProductRows) -> bool:
    """Return whether the speeds are uniform and no slack moves, as the small space needs."""
    if matrix.is_unscaled:
        return True
    return not matrix.slack_speed.any() and np.array_equal(
        rows.uniform_speeds(matrix.speed), matrix.speed
    )


def _lyapunov_equations(rows: ProductRows, grams: list[Array]) -> list[Lyapunov]:
    """Return each stack's Lyapunov solver, or [] if the rows lack that form or a G is singular."""
    try:
        return list(map(Lyapunov, rows.seen_part(grams))) if rows.has_lyapunov_form else []
    except np.linalg.LinAlgError:
        return []


def _compressed(
    rows: ProductRows, grams: list[Array], rank_tolerance: float, dense_limit: float
) -> Factorization:
    """Factorise the same J Jᵀ with a p × p root of each G in place of the n × p matrix Y."""

    def form() -> Array:
        return np.array([jacobian.transpose_times(row) for row in np.eye(jacobian.shape[0])])

    roots = [_root(gram)[0] for gram in grams]
    jacobian = ProductJacobian(rows.compressed, roots, roots, form)
    matrix = ScaledJacobian(jacobian, np.ones(jacobian.shape[1]), rank_tolerance)
    factorize = factorize_dense if matrix.rows <= _MAX_DENSE_ROWS else IterativeFactorization
    return factorize(matrix, dense_limit)


def corrected(rows: ProductRows, x: Array, targets: Array) -> Array | None:
    """Return the point X R at which the rows meet their targets, or None if none is found.

    With the miss E, Halley's iteration is R = I - 2 (4 P - E)⁻¹ E and P ← Rᵀ P R. For Xᵀ X = I it
    finds the polar factor, which is the nearest point. The point must not be changed in place, for
    `rows.latest` keeps its M X.
    """
    if rows.norms is not None:
        targets = ((targets - rows.norms.shift) / rows.norms.scale) ** 2
    matrices = rows.read(x)
    normals = rows.times_metrics(matrices)
    if (factors := _halley_factors(rows, list(map(inner, normals, matrices)), targets)) is None:
        return None
    point = x.copy()
    for stack, X, R in zip(rows.stacks, matrices, factors, strict=True):
        stack.put_product(point, X, R)
    parts = zip(rows.stacks, rows.read(point), normals, factors, strict=True)
    rows.latest = point, [combined(Y, R) if stack.metric else X for stack, X, Y, R in parts]
    return point


def correction_multipliers(jacobian: ProductJacobian, gradient: Array) -> Array | None:
    """Return the λ for which the Lagrangian has the cost's curvature along `corrected` steps.

    A correction -X P⁻¹ E / 2 is not normal to the set, so these are not the least-squares ones, but
    Kᵀ λ = -P⁻ᵀ Xᵀ ∇f / 2. Both agree where the KKT conditions hold. None if a P is singular.
    """
    rows, matrices = jacobian.rows, jacobian.matrices
    products = _as_seen(rows, list(map(inner, jacobian.normals, matrices)))
    forces = map(inner, matrices, rows.read(gradient))
    try:
        small = [_solved(P.mT, force) for P, force in zip(products, forces, strict=True)]
    except np.linalg.LinAlgError:
        return None
    return rows.inverse_weights / (-2 * jacobian.slopes) * rows.weighted(small)


def on_tangents(jacobian: ProductJacobian, inverse: LinearMap, size: int) -> LinearMap | None:
    """Turn the `inverse` of a definite B, which acts on each column alone, into that on tangents.

    That is r ↦ B⁻¹ (r - Y S), with the S that makes the result tangent. It is a Lyapunov equation
    again, with G = Yᵀ B⁻¹ Y. Returns None if it is not one. Vectors have this `size`.
    """
    rows, normals = jacobian.rows, jacobian.normals
    identities = [np.eye(Y.shape[2]) for Y in normals]
    solved = rows.read(inverse(rows.assembled(normals, identities)))
    grams = [(G + G.mT) / 2 for G in map(inner, normals, solved)]
    if not (equations := _lyapunov_equations(rows, grams)):
        return None

    def apply(residual: Array) -> Array:
        vector = inverse(residual)
        small = _normal_parts(rows, equations, normals, vector)
        return vector - rows.assembled(solved, small, size)

    return apply


def _normal_parts(
    rows: ProductRows, equations: list[Lyapunov], normals: Sequence[Array], vector: Array
) -> list[Array]:
    """Return each S with G S + S G = Yᵀ V + Vᵀ Y, as far as the rows see it."""
    halves = zip(rows.stacks, map(inner, normals, rows.read(vector)), strict=True)
    sides = [H - H.mT if stack.is_skew else H + H.mT for stack, H in halves]
    sides = sides if rows.fixes_whole_products else rows.least_matrices(rows.weighted(sides))
    return list(map(Lyapunov.__call__, equations, sides))


def _as_seen(rows: ProductRows, products: list[Array]) -> list[Array]:
    """Return the part of each P that the rows see, if they have Lyapunov's form, or else P."""
    return rows.seen_part(products) if rows.has_lyapunov_form else products


def _halley_factors(rows: ProductRows, products: list[Array], targets: Array) -> list[Array] | None:
    """Return each R with K vec(Rᵀ P R) + b = targets, by Halley's iteration. None if it fails."""
    factors: list[Array] = []
    levels = targets - rows.offset
    tolerance = _LAST_CUBIC if rows.has_lyapunov_form else _LAST_SQUARE
    for _ in range(_MAX_ITERATIONS):
        misses = rows.least_matrices(rows.weighted(products) - levels)
        try:
            pairs = zip(_as_seen(rows, products), misses, strict=True)
            changes = [_solved(2 * P - E / 2, E) for P, E in pairs]
        except np.linalg.LinAlgError:
            return None
        steps = [np.eye(change.shape[1]) - change for change in changes]
        factors = list(map(combined, factors, steps)) if factors else steps
        largest_change = max_norm(np.concatenate(changes, None))
        if not largest_change > tolerance:  # it has converged, or is NaN
            return factors if largest_change <= tolerance else None
        products = [inner(R, combined(P, R)) for P, R in zip(products, steps, strict=True)]
    return None


def _solved(matrices: Array, sides: Array) -> Array:
    """Return A⁻¹ B for two stacks."""
    is_scalar = matrices.shape[1] == 1
    return np.asarray(sides / matrices if is_scalar else np.linalg.solve(matrices, sides))
