"""A problem in which the rows with a vanishing gradient are replaced by their square roots.

Where u² = 0 has no gradient, |u| = √level has one, and lies within the tolerance.
"""

from dataclasses import replace

import numpy as np

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.derivatives.definition import Definition, Setting
from implicit_manifolds.derivatives.function import Function
from implicit_manifolds.linalg.hessian import Hessian
from implicit_manifolds.linalg.jacobian import Jacobian, as_jacobian
from implicit_manifolds.problem.constraints import Constraints
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.problem.pieces import Piece


def with_roots(here: Iterate, levels: Array) -> Constraints:
    """Return the constraints with the root of each row whose entry of `levels` is not zero."""
    constraints, origins = here.constraints, here.w[here.x.size :]
    pieces = [
        _rooted(piece, origins[piece.rows], levels[piece.rows], constraints.setting, here.x)
        if levels[piece.rows].any()
        else piece
        for piece in constraints.pieces
    ]
    return Constraints(pieces, constraints.setting, constraints.form)


def _rooted(piece: Piece, origins: Array, levels: Array, setting: Setting, x: Array) -> Piece:
    """`origins` are the limits that the rows touch."""
    plain, is_rooted, x = piece.function, levels != 0, x[piece.columns]

    def value(u: Array) -> Array:
        values = plain.value(u)
        return np.where(is_rooted, np.sqrt(np.abs(values - origins)), values)

    def slopes(u: Array) -> Array:
        excess = plain.value(u) - origins
        return np.where(is_rooted, np.sign(excess) / (2 * np.sqrt(np.abs(excess))), 1.0)

    def jacobian(u: Array) -> Jacobian:
        return as_jacobian(plain.jacobian(u)).scaled_rows(slopes(u))

    def hessian(u: Array, weights: Array) -> Hessian:
        """Return it up to a term along the normals, which no tangent vector sees."""
        return plain.hessian(u, weights * slopes(u))

    definition = Definition(plain.name, value, jacobian, hessian, backend="differences")
    own_setting = replace(setting, shape=x.shape, bounds=setting.bounds[piece.columns])
    sides = (piece.limits.lower, piece.limits.upper)
    limits = Box(*(np.where(is_rooted, np.sqrt(np.abs(levels)), side) for side in sides))
    return replace(piece, function=Function(definition, own_setting, x), limits=limits)
