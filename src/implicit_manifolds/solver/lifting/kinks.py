"""A recorded function with a new variable for each kink, and the rows that bound those."""

from typing import NamedTuple

import numpy as np

from implicit_manifolds.common.arrays import Array, Indices, Matrix, padded
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.derivatives.function import Function
from implicit_manifolds.linalg.hessian import Hessian
from implicit_manifolds.linalg.jacobian import Jacobian
from implicit_manifolds.recorder.graph.epigraph import epigraph_rows, lifted_graph
from implicit_manifolds.recorder.graph.evaluation import Evaluation
from implicit_manifolds.recorder.graph.function import Graph
from implicit_manifolds.recorder.graph.kinks import Kinks, find_kinks
from implicit_manifolds.solver.lifting.smooth import SmoothFunction

# A kink is near if a move by this share of the variables' sizes could reach it.
_NEAR = 1e-3
# A kink's size is its value, and its change over this share of the variables' sizes.
_MOVE = 0.1


class KinkedFunction:
    """A function with rising kinks. `signs` say whether each output is better lower or higher."""

    def __init__(
        self, function: Function, signs: Array, bounds: Box, graph: Graph, kinks: Kinks
    ) -> None:
        self.function, self._signs, self._bounds, self._graph = function, signs, bounds, graph
        self.kinks = kinks
        self._lifted: _Lifted | None = None
        #: Whether a branch with other kinks has been met, where the lifted function is NaN.
        self.has_other_kinks = False
        self._reach: Array | None = None

    @classmethod
    def of(cls, function: Function, signs: Array, bounds: Box, x: Array) -> "KinkedFunction | None":
        if not signs.any() or (graph := function.kinked_graph(x)) is None:
            return None
        kinks = find_kinks(graph.at(x), signs, bounds.lower >= 0)
        return None if kinks is None else cls(function, signs, bounds, graph, kinks)

    def is_met(self, x: Array) -> bool:
        """Say whether a kink is near x, or lies between x and the point of the first call."""
        gaps = self.kinks.gaps(self._graph.at(x))
        if self._reach is None:
            moved = self.kinks.gaps(self._graph.at(self._beside(x)))
            self._reach, self._was_top = np.abs(moved - gaps), gaps == 0
            self._was_top[gaps.size - self.kinks.norms.size :] = False
            # Each maximum has one piece on top. A second one is a tie.
            if np.count_nonzero(self._was_top) > self.kinks.maxima.size:
                return True
        return bool(np.where(self._was_top, gaps > 0, gaps <= self._reach).any())

    def start(self, x: Array, above: float) -> tuple[Array, Box]:
        """Return the new variables, this share of the kinks' mean size `above` them, and bounds."""
        kinks, point = self.kinks, self._graph.at(x)
        here, beside = point.nodes[kinks.nodes], self._graph.at(self._beside(x)).nodes[kinks.nodes]
        size = np.nanmean(np.abs(here) + _MOVE / _NEAR * np.abs(beside - here)) or 1.0
        tops, lengths = np.split(here + above * size, [kinks.maxima.size])
        (owners, nodes, factors), scales = kinks.components, np.sqrt(lengths)
        found = np.concatenate([tops, scales, factors * point.nodes[nodes] / scales[owners]])
        lower = np.append(kinks.floors, np.full(found.size - tops.size, -np.inf))
        return np.nan_to_num(found), Box(lower, np.full(found.size, np.inf))

    @property
    def limits(self) -> Box:
        """Those of the epigraph's rows."""
        of_pieces, equalities = self.kinks.pieces.nodes.size, self.kinks.components.nodes.size
        lower = np.append(np.full(of_pieces, -np.inf), np.zeros(equalities))
        return Box(lower, np.zeros(lower.size))

    def values(self, x: Array) -> Array:
        """Return the function's own values, from its graph."""
        point = self._graph.at(x)
        return point.values if point.keeps_guards else self.function.value(x)

    def follows(self, x: Array) -> bool:
        """Change to the branches that x takes. False if those have other kinks."""
        if self._graph.schedule.guards.size and not self._graph.at(x).keeps_guards:
            other = KinkedFunction.of(self.function, self._signs, self._bounds, x)
            if other is None or not _are_alike(other.kinks, self.kinks):
                self.has_other_kinks = True
                return False
            self._graph, self.kinks, self._lifted = other._graph, other.kinks, None
        return True

    def lifted_at(self, x: Array) -> "_Lifted | None":
        """Return the graphs on the branches that x takes, unless those have other kinks."""
        if not self.follows(x):
            return None
        if self._lifted is None:
            schedule = self._graph.schedule
            graphs = lifted_graph(schedule, self.kinks), epigraph_rows(schedule, self.kinks)
            self._lifted = _Lifted(*graphs, bool(schedule.guards.size))
        return self._lifted

    def _beside(self, x: Array) -> Array:
        sizes = np.minimum(np.maximum(np.abs(x), 1.0), self._bounds.width)
        return self._bounds.clip(x + _NEAR * self._bounds.inward(x, sizes, 0))


class _Lifted(NamedTuple):
    outputs: Graph
    epigraph: Graph
    has_branches: bool


def _are_alike(first: Kinks, second: Kinks) -> bool:
    layouts = ((k.floors, k.pieces.owners, k.components.owners) for k in (first, second))
    return all(map(np.array_equal, *layouts))


class LiftedFunction(SmoothFunction):
    """The outputs of a kinked function, or else its epigraph's rows. `x` is the first point."""

    def __init__(self, kinked: KinkedFunction, x: Array, *, is_epigraph: bool) -> None:
        self._kinked, self._n, self._which = kinked, x.size, int(is_epigraph)
        lifted = kinked.lifted_at(x)
        assert lifted is not None
        self._graph: Graph = lifted.epigraph if is_epigraph else lifted.outputs
        self._last: Evaluation | None = None
        self.rows, self.is_linear = (
            self._graph.rows,
            self._graph.is_affine and not lifted.has_branches,
        )

    @property
    def has_norms(self) -> bool:
        """Whether it has the rows u = a v of any norm."""
        return bool(self._which and self._kinked.kinks.norms.size)

    def norm_eigenvalues(
        self, hessian: Hessian, columns: Indices, size: int, multipliers: Array
    ) -> Array:
        """Return w ± |μ| for each norm. Its weight w is the Lagrangian's curvature in its a."""
        kinks = self._kinked.kinks
        scales = columns[self._n + kinks.maxima.size :][: kinks.norms.size]
        weights = hessian(padded(np.ones(scales.size), scales, size))[scales]
        of_components = multipliers[kinks.pieces.nodes.size :]
        lengths = np.sqrt(np.bincount(kinks.components.owners, of_components**2))
        return np.concatenate([weights - lengths, weights + lengths])

    def value(self, u: Array) -> Array:
        if not self._which:
            self._kinked.function.note_value(u[: self._n])
        return np.full(self.rows, np.nan) if (point := self._at(u)) is None else point.values

    def jacobian(self, u: Array) -> Matrix | Jacobian:
        return self._graph.jacobian(self._at(u) or self._graph.at(u))

    def hessian(self, u: Array, weights: Array) -> Hessian:
        return self._graph.hessian(self._at(u) or self._graph.at(u), weights)[0]

    def _at(self, u: Array) -> Evaluation | None:
        if self._last is None or self._last.x is not u:
            if (lifted := self._kinked.lifted_at(u[: self._n])) is None:
                return None
            self._graph = lifted.epigraph if self._which else lifted.outputs
            self._last = self._graph.at(u)
        return self._last
