"""Search for the shortest path that bounds and inequalities allow, as a problem for the solver.

The variables are the path's inner nodes, each of which must lie in the set, and the cost is its
energy. Several coarse polygons go different ways round. The shortest become polynomials, with more
and more nodes.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from implicit_manifolds.common.arrays import TINY, Array, as_sparse, lengths, norm
from implicit_manifolds.common.intervals import join_boxes
from implicit_manifolds.derivatives.definition import Definition, Setting
from implicit_manifolds.geodesics.collocation import INEQUALITY_TIMES
from implicit_manifolds.geodesics.detours import LOW_BULGES, OTHER_BULGES, arches, normals_to_chords
from implicit_manifolds.geodesics.inner_runs import solve_inside
from implicit_manifolds.geodesics.relaxation import greatest_offsets, lobatto, unresolved
from implicit_manifolds.geodesics.rows import Rows
from implicit_manifolds.geodesics.surface import Surface
from implicit_manifolds.linalg.choice import FactorizationChoice
from implicit_manifolds.problem.constraints import Constraints
from implicit_manifolds.problem.form import Form
from implicit_manifolds.problem.pieces import Constraint, bind
from implicit_manifolds.problem.problem import Objective, Problem
from implicit_manifolds.solver.solver import Solver

# Each round has polygons of so many sides, with these bulges, in so many directions.
_ROUNDS = ((16, LOW_BULGES, 3), (48, OTHER_BULGES, 2), (256, LOW_BULGES, 2))
# The polygons of one round have at most about this many variables.
_MOST_VARIABLES = 20_000
# So many of them are refined, if they are within this share of the shortest.
_RIVALS, _CLOSE = 3, 0.01
_DEGREES = (32, 64, 128, 256)
# A polynomial is fine enough once its last coefficients are this share of its length.
_RESOLVED = 1e-8
# One that touches an obstacle never is, and ends once its length changes by only this share.
_SETTLED = 2e-5
# Between its nodes, it may be this share of its length off the set.
_ON_SURFACE = 1e-3
# A path whose fastest part is this many times as fast as its slowest has jumped a gap in the set.
_UNEVEN = 1.5
# Up to this many variables in a point, the rows' Hessians are formed, by differences.
_FEW = 30
# Polygons need only be ranked. The test of curvature keeps a polynomial off a saddle of the length.
_COARSE = Solver(verbosity=0, min_gradient_norm=1e-2, max_iterations=50, curvature_products=0)
_FINE = Solver(verbosity=0, min_gradient_norm=1e-9, max_iterations=100)


class Path(NamedTuple):
    """Its length, and its velocities at both ends if it takes unit time."""

    length: float
    first: Array
    last: Array


def path_round_obstacles(surface: Surface, start: Array, end: Array) -> Path | None:
    """Return the shortest path that is found, or None if no detour joins the points.

    Raises SolveError if one does, but slips through a thin obstacle as it is shortened.
    """
    is_joined = False
    for sides, bulges, directions in _ROUNDS:
        detours = _detours(surface, start, end, sides, bulges, directions)
        is_inside = np.array([_stays_in_set(surface, each) for each in detours], bool)
        is_joined |= bool(is_inside.any())
        # The others are moved out of their obstacles first, which must not disturb these.
        groups = detours[is_inside], detours[~is_inside]
        energy = _polygon_energy(sides)
        polygons = np.concatenate([_shortened(surface.rows, g, energy, _COARSE) for g in groups])
        paths = [_refined(surface, each) for each in _rivals(surface, polygons)]
        if best := [path for path in paths if path is not None]:
            return min(best, key=lambda path: path.length)
    if is_joined:
        raise unresolved()
    return None


def _detours(
    surface: Surface, start: Array, end: Array, sides: int, bulges: Any, directions: int
) -> Array:
    """Return those of the chord and some arches over it whose nodes can meet the equalities."""
    offsets = normals_to_chords((end - start)[None], directions, surface.free, seed=sides)
    paths = arches(start[None], end[None], np.linspace(0, 1, sides + 1), bulges, offsets)[0]
    paths = paths[: max(3, _MOST_VARIABLES // (sides * start.size))]
    polygons = surface.project_by_newton(surface.rows.constraints.bounds.clip(paths))
    return polygons[np.isfinite(polygons).all(axis=(1, 2))]


def _stays_in_set(surface: Surface, polygon: Array) -> bool:
    """Say whether a polygon's sides can be cut into short parts whose ends are all feasible."""
    shares = np.linspace(0, 1, 17)[:, None]
    sides = np.diff(polygon, axis=0)[:, None]
    points = surface.project_by_newton(polygon[:-1, None] + shares * sides)
    has_no_gap = (lengths(np.diff(points, axis=1)) <= lengths(sides) / 4).all()
    return bool(has_no_gap and surface.meets_inequalities(points).all())


def _rivals(surface: Surface, polygons: Array) -> list[Array]:
    """Return the shortest distinct polygons that have jumped no gap."""
    if not len(polygons):
        return []
    sides = lengths(np.diff(polygons, axis=1))
    middles = surface.project_by_newton((polygons[:, 1:] + polygons[:, :-1]) / 2)
    halves = lengths(middles - polygons[:, 1:]), lengths(middles - polygons[:, :-1])
    # The middle of a side that spans a gap falls back to one of its ends.
    has_no_gap = (np.maximum(*halves) < 0.75 * sides).all(axis=1)
    has_no_gap &= sides.max(axis=1) < _UNEVEN * sides.min(axis=1)
    # Richardson's extrapolation gives the arcs' lengths, from whole and halved sides.
    arcs = np.where(has_no_gap, (4 * sum(halves) - sides).sum(axis=1) / 3, np.inf)
    chosen: list[Array] = []
    close = np.count_nonzero(has_no_gap & (arcs <= (1 + _CLOSE) * arcs.min()))
    for index in np.argsort(arcs)[:close]:
        if all(lengths(polygons[index] - each).max() > _CLOSE * arcs[index] for each in chosen):
            chosen.append(polygons[index])
    return chosen[:_RIVALS]


def _refined(surface: Surface, polygon: Array) -> Path | None:
    """Shorten polynomials of rising degree from a polygon. Return the last that is in the set."""
    steps, nodes, best = np.linspace(0, 1, len(polygon)), polygon, None
    for degree in _DEGREES:
        if degree > _DEGREES[0] and degree * nodes.shape[1] > _MOST_VARIABLES / 10:
            break
        rule = lobatto(degree)
        guess = np.column_stack([np.interp(rule.times, steps, column) for column in nodes.T])
        guess = np.where(np.isfinite(on_set := surface.project_by_newton(guess)), on_set, guess)
        guess[[0, -1]] = polygon[[0, -1]]
        if not len(shortened := _shortened(surface.rows, guess[None], rule.stiffness, _FINE)):
            break
        if not rule.unevenness(shortened[0]) < _UNEVEN:
            continue  # it has slipped over a tip, which closer nodes may hold
        steps, nodes = rule.times, shortened[0]
        forces = rule.stiffness @ (nodes - nodes[0])
        length, ends = math.sqrt(np.vdot(forces, nodes - nodes[0])), surface.at(nodes[[0, -1]])
        is_on = greatest_offsets(surface, rule, nodes) <= _ON_SURFACE * length
        if is_on and _only_grazes(surface, rule.at(INEQUALITY_TIMES) @ nodes, length):
            has_settled = best is not None and abs(best.length - length) <= _SETTLED * length
            best = Path(length, *ends.project(forces[[0, -1]] * [[-1], [1]]))
            if has_settled or np.abs(rule.series[-4:] @ nodes).max() <= _RESOLVED * length:
                break
    return best


def _only_grazes(surface: Surface, points: Array, length: float) -> bool:
    """Say whether a path's points break the inequalities only as one does that cuts a corner."""
    limits = surface.rows.constraints.limits
    excess = limits.excess(surface.rows.values(points))[:, ~limits.fixed]
    deepest = np.unique(excess.argmax(axis=0)[excess.max(axis=0) > 0])
    return all(surface.rows.is_within(x, _ON_SURFACE * length) for x in points[deepest])


@functools.cache
def _polygon_energy(sides: int) -> Any:
    differences = np.diff(np.eye(sides + 1), axis=0)
    return sides * differences.T @ differences


def _shortened(rows: Rows, paths: Array, energy: Array, solver: Solver) -> Array:
    """Lower the energy of all paths in one run. If that cannot begin, each gets its own."""
    if not len(paths):
        return paths
    problem = _PathProblem(rows, paths, energy)
    ending = solve_inside(solver, problem.build(), problem.start)
    if math.isfinite(ending.cost):
        return problem.paths(ending.x)
    others = [_shortened(rows, each[None], energy, solver) for each in paths if len(paths) > 1]
    return np.concatenate([paths[:0], *others])


class _PathProblem:
    """Its variables are the inner nodes, from the first point and in units of the chord."""

    def __init__(self, rows: Rows, paths: Array, energy: Array) -> None:
        self._rows, self._paths, self._origin = rows, paths, paths[0, 0]
        self._unit = norm(paths[0, -1] - self._origin) + TINY
        inner, self._n = (paths[:, 1:-1] - self._origin) / self._unit, paths.shape[-1]
        self.start, self._count, self._energy = inner.ravel(), inner[..., 0].size, energy
        of_one = sp.kron(sp.csr_array(2 * energy[1:-1, 1:-1]), sp.eye_array(self._n))
        self._hessian = sp.csr_array(sp.kron(sp.eye_array(len(paths)), of_one))

    def paths(self, z: Array) -> Array:
        best = self._paths.copy()
        best[:, 1:-1] = self._points(z).reshape(len(best), -1, self._n)
        return best

    def build(self) -> Problem:
        own, options = self._rows.constraints, self._rows.problem.options
        lower, upper = (
            (side - self._origin) / self._unit for side in (own.bounds.lower, own.bounds.upper)
        )
        bounds = join_boxes([type(own.bounds)(lower, upper)] * self._count)
        hessian = self._row_hessian if self._n <= _FEW and self._rows.is_small else None
        rows = Definition("the path", self._values, self._jacobian, hessian)
        limits = np.tile(own.limits.lower, self._count), np.tile(own.limits.upper, self._count)
        setting = Setting(self.start.shape, bounds, "differences", options.dense_limit)
        listed = [Constraint(rows, limits)] if own.rows else []
        pieces = bind(listed, setting, bounds.clip(self.start))
        constraints = Constraints(pieces, setting, Form.of_shape(self.start.shape))
        cost = Definition("its energy", self._cost, self._gradient, lambda *_: self._hessian)
        factorize = FactorizationChoice(options.dense_limit)
        return Problem(constraints, options, factorize, objective=Objective(cost, "differences"))

    def _points(self, z: Array) -> Array:
        points = self._origin + self._unit * z.reshape(-1, self._n)
        return self._rows.constraints.bounds.clip(points)

    def _cost(self, z: Array) -> float:
        nodes = (self.paths(z) - self._origin) / self._unit
        return float(np.vdot(nodes, self._energy @ nodes))

    def _gradient(self, z: Array) -> Array:
        return np.ravel(2 / self._unit * self._energy[1:-1] @ (self.paths(z) - self._origin))

    def _values(self, z: Array) -> Array:
        return self._rows.values(self._points(z)).ravel()

    def _jacobian(self, z: Array) -> Any:
        if self._rows.is_small:
            return _block_diagonal(self._unit * self._rows.linearized(self._points(z))[1])
        matrices = [as_sparse(self._rows.constraints.jacobian(x).matrix) for x in self._points(z)]
        return self._unit * sp.block_diag(matrices, "csr")

    def _row_hessian(self, z: Array, weights: Array) -> Any:
        points, bounds = self._points(z), self._rows.constraints.bounds
        steps = 1e-6 * self._unit * np.where(bounds.upper - points < points - bounds.lower, -1, 1)
        moves = np.vstack([np.zeros(self._n), np.eye(self._n)]) * steps[:, None]
        jacobians = self._rows.linearized(bounds.clip(points[:, None] + moves))[1]
        slopes = np.einsum("kamn,km->kan", jacobians, weights.reshape(self._count, -1))
        blocks = (slopes[:, 1:] - slopes[:, :1]) / steps[..., None]
        return _block_diagonal(self._unit**2 * (blocks + blocks.mT) / 2)


def _block_diagonal(blocks: Array) -> Any:
    count, height, width = blocks.shape
    columns = np.repeat(
        np.arange(count * width, dtype=np.int32).reshape(count, width), height, axis=0
    )
    starts = np.arange(0, blocks.size + 1, width, dtype=np.int32)
    return sp.csr_array(
        (blocks.ravel(), columns.ravel(), starts), shape=(count * height, count * width)
    )
