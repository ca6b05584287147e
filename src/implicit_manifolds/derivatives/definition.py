"""A function as the user gave it, and the setting in which it is differentiated."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array, Shape
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.derivatives.stencils import LocalConstraints
from implicit_manifolds.recorder import Graph

#: From a length, relative to the variables' sizes, to a point that far out; None if there is none.
Ray = Callable[[float], Array | None]


@dataclass(frozen=True)
class Definition:
    """A user's function, with the derivatives and options that came with it.

    `jacobian` is a function, a difference scheme's name, or the matrix of a linear function.
    `hessian(x, weights)` and `hessian_product(x, weights, vector)` describe `weights @ function`.
    """

    name: str
    function: Callable[..., Any]
    jacobian: Any = None
    hessian: Callable[..., Any] | None = None
    hessian_product: Callable[..., Any] | None = None
    sparsity: Any = None
    #: The user's step for differences, as a share of max(1, |x|) or as it is.
    relative_step: Any = None
    absolute_step: Any = None
    #: Overrides `Setting.backend` for this function.
    backend: str | None = None
    #: For messages, in place of name[0], name[1] and so on.
    row_names: Sequence[str] = ()
    #: The function's values at many points, if they can be had in parallel.
    batch: Callable[[list[Array]], Iterable[Any]] | None = None
    #: Whether it must not be stacked with other small functions.
    stands_alone: bool = False
    #: Whether it takes the flat variables as one array, whatever form the user's points have.
    is_flat: bool = False
    #: The graph that it evaluates, if a modelling language gave one.
    graph: Graph | None = None

    @property
    def has_step(self) -> bool:
        return self.relative_step is not None or self.absolute_step is not None

    def steps(self, x: Array) -> Array:
        """Return the user's difference steps: |absolute_step|, or |relative_step| max(1, |x|)."""
        if self.absolute_step is not None:
            return np.broadcast_to(np.abs(self.absolute_step), x.shape).astype(float)
        return np.asarray(np.abs(self.relative_step) * np.maximum(np.abs(x), 1.0))


@dataclass(frozen=True)
class Setting:
    """The variables, and the options that all functions of them share."""

    shape: Shape
    bounds: Box
    backend: str
    dense_limit: float
    #: Whether the function was decorated for autograd, which then comes before a recording.
    prefers_autograd: bool = False
    #: On the clock of `time.time`. A recording gives up past it.
    deadline: float = math.inf
    #: For a cost, which may be called only on the set: a ray within it, from a point and a seed.
    feasible_ray: Callable[[Array, int], Ray] | None = None
    #: For a cost: the constraints around a point, which its differences respect.
    local_constraints: Callable[[Array], LocalConstraints] | None = None
    #: Whether a gradient that the user gave may be called at a point.
    admits: Callable[[Array], bool] = lambda _: True
    #: What was found out about each function in earlier runs. It is checked wherever it is used.
    memory: dict[Any, Any] = field(default_factory=dict)
    #: Told of every value that is taken, by a call or from a graph.
    on_call: Callable[[], None] = lambda: None
    #: For messages, in place of x[0], x[1] and so on.
    variable_names: Sequence[str] = ()

    def sizes(self, x: Array) -> Array:
        """Return each variable's size, min(max(|x|, 1), xu − xl)."""
        return np.minimum(np.maximum(np.abs(x), 1.0), self.bounds.width)

    def ray(self, x: Array, seed: int = 0) -> Ray:
        """Return a random ray from x, on which the function may be called."""
        if self.feasible_ray is not None:
            return self.feasible_ray(x, seed)
        bounds = self.bounds
        direction = bounds.inward(x, self.sizes(x), seed)
        return lambda length: bounds.clip(x + length * direction)
