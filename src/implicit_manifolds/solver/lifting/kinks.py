"""A recorded function with a new variable for each kink, and the rows that bound those."""

import numpy as np

from implicit_manifolds.common.arrays import Array, Indices, Matrix, any_of, padded
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.derivatives.function import Function
from implicit_manifolds.linalg.hessian import Hessian
from implicit_manifolds.linalg.jacobian import Jacobian
from implicit_manifolds.recorder import Epigraph, Evaluation, Graph
from implicit_manifolds.solver.lifting.smooth import SmoothFunction

# A kink is near if a move by this share of the variables' sizes could reach it.
_NEAR = 1e-3
# A kink's size is its value, and its change over this share of the variables' sizes.
_MOVE = 0.1


class KinkedFunction:
    """A function whose kinks can be lifted, because raising one never improves an output.

    `signs` is 1 for an output that is better lower, −1 for one that is better higher, and else 0.
    """

    def __init__(self, function: Function, signs: Array, bounds: Box, epigraph: Epigraph) -> None:
        self.function, self._signs, self._bounds, self.epigraph = function, signs, bounds, epigraph
        #: Whether a branch with other kinks has been met, where the lifted function is NaN.
        self.has_other_kinks = False
        self._reach: Array | None = None

    @classmethod
    def of(cls, function: Function, signs: Array, bounds: Box, x: Array) -> "KinkedFunction | None":
        """Return the function with its kinks at x, or None if it has none that can be lifted."""
        if not any_of(signs != 0) or (graph := function.kinked_graph(x)) is None:
            return None
        epigraph = Epigraph.of(graph, x, signs, bounds.lower >= 0)
        return None if epigraph is None else cls(function, signs, bounds, epigraph)

    def is_met(self, x: Array) -> bool:
        """Say whether a kink is near x, or lies between x and the point of the first call."""
        gaps = self.epigraph.gaps(x)
        if self._reach is None:
            moved = self.epigraph.gaps(self._beside(x))
            self._reach = np.abs(moved - gaps)
            self._was_top = gaps == 0
            self._was_top[gaps.size - self.epigraph.norms :] = False
            # Each maximum has one piece on top. A second one is a tie.
            if np.count_nonzero(self._was_top) > self.epigraph.maxima:
                return True
        return bool(np.where(self._was_top, gaps > 0, gaps <= self._reach).any())

    def start(self, x: Array, above: float) -> tuple[Array, Box]:
        """Return a start for the new variables, and their bounds.

        Each kink starts at its value at x, plus `above` times the kinks' mean size.
        """
        epigraph = self.epigraph
        heights, beside = epigraph.heights(x), epigraph.heights(self._beside(x))
        size = np.nanmean(np.abs(heights) + _MOVE / _NEAR * np.abs(beside - heights)) or 1.0
        added = epigraph.new_variables(x, heights + above * size)
        lower = np.append(epigraph.floors, np.full(added.size - epigraph.maxima, -np.inf))
        return np.nan_to_num(added), Box(lower, np.full(added.size, np.inf))

    @property
    def limits(self) -> Box:
        """The limits of the epigraph's rows: p − t ≤ 0 for pieces, and u − a v = 0 for norms."""
        lower = np.append(
            np.full(self.epigraph.pieces, -np.inf), np.zeros(self.epigraph.components)
        )
        return Box(lower, np.zeros(lower.size))

    def values(self, x: Array) -> Array:
        """Return the function's own values, from its graph."""
        point = self.epigraph.graph.at(x)
        return point.values if point.keeps_guards else self.function.value(x)

    def follows(self, x: Array) -> bool:
        """Change to the branches that x takes. False if those have other kinks."""
        graph = self.epigraph.graph
        if graph.has_branches and not graph.at(x).keeps_guards:
            branch = KinkedFunction.of(self.function, self._signs, self._bounds, x)
            epigraph = None
            if branch is not None:
                epigraph = branch.epigraph.in_order_of(self.epigraph, self._beside(x))
            if epigraph is None:
                self.has_other_kinks = True
                return False
            self.epigraph = epigraph
        return True

    def _beside(self, x: Array) -> Array:
        """Return a random point within the bounds, about `_NEAR` of the sizes away from x."""
        sizes = np.minimum(np.maximum(np.abs(x), 1.0), self._bounds.width)
        return self._bounds.clip(x + _NEAR * self._bounds.inward(x, sizes, 0))


class LiftedFunction(SmoothFunction):
    """A kinked function's smooth outputs, or with `is_epigraph` the rows that tie its kinks.

    Its point u holds the function's variables, and then the new ones. It begins with the branches
    that the function takes at `x`.
    """

    def __init__(self, kinked: KinkedFunction, x: Array, *, is_epigraph: bool) -> None:
        self._kinked, self._n, self._is_epigraph = kinked, x.size, is_epigraph
        kinked.follows(x)
        self._last: Evaluation | None = None
        self.rows = self._graph.rows
        self.is_linear = self._graph.is_affine and not kinked.epigraph.graph.has_branches

    @property
    def has_norms(self) -> bool:
        """Whether it has the rows u = a v of any norm."""
        return self._is_epigraph and self._kinked.epigraph.norms > 0

    def norm_eigenvalues(
        self, hessian: Hessian, columns: Indices, size: int, multipliers: Array
    ) -> Array:
        """Return w ± |μ| for each norm, with μ the multipliers of its rows u = a v.

        The norm's weight w is the Lagrangian's second derivative in a.
        """
        epigraph = self._kinked.epigraph
        scales = columns[self._n + epigraph.maxima :][: epigraph.norms]
        weights = hessian(padded(np.ones(scales.size), scales, size))[scales]
        component_multipliers = multipliers[epigraph.pieces :]
        lengths = np.sqrt(np.bincount(epigraph.norm_of_component, component_multipliers**2))
        return np.concatenate([weights - lengths, weights + lengths])

    def value(self, u: Array) -> Array:
        if not self._is_epigraph:
            self._kinked.function.count_value(u[: self._n])
        return np.full(self.rows, np.nan) if (point := self._at(u)) is None else point.values

    def jacobian(self, u: Array) -> Matrix | Jacobian:
        point = self._at(u) or self._graph.at(u)
        return self._graph.jacobian(point)

    def hessian(self, u: Array, weights: Array) -> Hessian:
        point = self._at(u) or self._graph.at(u)
        return self._graph.hessian(point, weights)[0]

    @property
    def _graph(self) -> Graph:
        """The lifted graph, which changes with the branches that the function takes."""
        epigraph = self._kinked.epigraph
        return epigraph.rows if self._is_epigraph else epigraph.outputs

    def _at(self, u: Array) -> Evaluation | None:
        """Evaluate the graph at u. Return None if u takes a branch with other kinks."""
        if self._last is None or self._last.x is not u or not self._graph.owns(self._last):
            if not self._kinked.follows(u[: self._n]):
                return None
            self._last = self._graph.at(u)
        return self._last
