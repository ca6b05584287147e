"""Derivatives by autograd."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.core import VJPNode, add_outgrads
from autograd.tracer import getval, isbox, new_box, notrace_primitives

from implicit_manifolds.common.arrays import Array, LinearMap, Shape, Sparse, is_sparse

# The operations whose slope may jump or be infinite.
_KINKED = frozenset(
    "abs absolute fabs maximum minimum fmax fmin max min amax amin clip norm sqrt eigh".split()  # noqa: SIM905
)
_tapes_so_far = itertools.count(2)


class AutogradBackend:
    """The `Backend` for functions that are written with `autograd.numpy`."""

    def __init__(self, function: Callable[..., Any], shape: Shape) -> None:
        self._function, self._shape = function, shape

    def argument(self, x: Array) -> Array:
        return x.reshape(self._shape).copy()

    def plain_value(self, x: Array) -> Any:
        return self._function(x.reshape(self._shape).copy())

    value = plain_value

    def pullback(self, x: Array) -> LinearMap:
        trace = Trace(self._function, x.reshape(self._shape))
        shape, pull = np.shape(trace.value), trace.pull
        return lambda seeds: np.array([_flat(pull(seed.reshape(shape))) for seed in seeds])

    def pushforward(self, x: Array) -> LinearMap:
        # Reverse mode twice: autograd's forward mode covers fewer functions. Some of its rules
        # skip a seed that is zero.
        trace = Trace(self._function, x.reshape(self._shape))
        push = Trace(trace.pull, np.ones(np.shape(trace.value))).pull
        return lambda vector: _flat(push(vector.reshape(self._shape)))

    def hessian(self, x: Array, weights: Array) -> LinearMap:
        def gradient(point: Any) -> Any:
            trace = Trace(self._function, point)
            return trace.pull(weights.reshape(np.shape(getval(trace.value))))

        product = Trace(gradient, x.reshape(self._shape)).pull
        return lambda vector: _flat(product(vector.reshape(self._shape)))


class Trace:
    """The tape of one call g(x). Raises OverflowError past `limit` operations."""

    def __init__(self, function: Callable[[Any], Any], x: Any, limit: float = math.inf) -> None:
        # Autograd's own levels count up from 0 on a stack that threads would share. Ours lie below.
        level = -1 / next(_tapes_so_far)
        self._shape = np.shape(getval(x))
        self._nodes: list[_Node] = []
        root = _Node.new_root(self._nodes, limit)
        try:
            result = _boxed(function(new_box(x, level, root)))
        finally:
            self._nodes = self._nodes.copy()
            root.nodes.clear()
        is_traced = isbox(result) and result._trace == level
        self.value = result._value if is_traced else result
        self._end: Any = result._node if is_traced else None

    @property
    def work(self) -> float:
        """About how many microseconds one pass takes."""
        return sum(8 + 2e-3 * node.entries for node in self._nodes)

    @property
    def may_have_cusps(self) -> bool:
        return any(node.name in _KINKED for node in self._nodes)

    @property
    def sparse_matrices(self) -> list[Sparse]:
        """The constant sparse matrices by which the function multiplies."""
        return list({id(n.matrix): n.matrix for n in self._nodes if is_sparse(n.matrix)}.values())

    def pull(self, seed: Any) -> Any:
        """Return Jᵀ seed, by autograd's backward pass. The nodes need no sorting."""
        gradients = {self._end: (seed, False)}
        for node in reversed(self._nodes):
            if (gradient := gradients.pop(node, None)) is None:
                continue
            if not node.parents:
                return gradient[0]
            for parent, part in zip(node.parents, node.vjp(gradient[0]), strict=True):
                known = gradients.get(parent)
                if type(part) is np.ndarray:
                    gradients[parent] = (part if known is None else known[0] + part, False)
                else:
                    gradients[parent] = add_outgrads(known, part)
        return np.zeros(self._shape)


def _flat(derivative: Any) -> Array:
    """Return a derivative as a flat, real array.

    Some rules leave it complex. An array of objects leaves it boxed, which raises here.
    """
    return np.asarray(np.asarray(derivative).real, float).ravel()


def _boxed(value: Any) -> Any:
    """Return a list, tuple or object array of traced numbers as one traced array."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    return anp.array(list(map(_boxed, value))) if isinstance(value, list | tuple) else value


class _Node(VJPNode):
    """An operation on a tape, which appends itself to the tape's list of `nodes`."""

    __slots__ = ("entries", "limit", "matrix", "name", "nodes")

    def __init__(
        self, value: Any, fun: Any, args: Any, kwargs: Any, parent_argnums: Any, parents: Any
    ) -> None:
        self.nodes: list[_Node] = parents[0].nodes
        self.limit: float = parents[0].limit
        self.name: str = getattr(fun, "__name__", "")
        self.entries: int = getattr(value, "size", 1)
        self.matrix: Any = args[1] if self.name == "traceable_product" else None
        if len(self.nodes) > self.limit:
            raise OverflowError("it works on single numbers")
        super().__init__(value, fun, args, kwargs, parent_argnums, parents)
        self.nodes.append(self)

    def initialize_root(self, *arguments: Any) -> None:
        self.nodes, self.limit = arguments
        self.entries, self.name, self.matrix = 0, "", None
        super().initialize_root()
        self.nodes.append(self)


notrace_primitives[_Node] = notrace_primitives[VJPNode]
