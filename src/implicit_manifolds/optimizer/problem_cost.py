"""The cost of a pymanopt.Problem whose point is not one implicit array.

This is the one module that looks at Problem's private attributes. Its public operators embed their
argument in the manifold's own metric, trace the cost anew for every product and never check the
trace, and LFPSQP can afford none of that.
"""

import dataclasses
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from pymanopt import Problem
from pymanopt.autodiff import Function as Decorated
from pymanopt.manifolds import Product

from implicit_manifolds.common.arrays import Array, dense, max_norm
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.derivatives.definition import Definition, Ray, Setting
from implicit_manifolds.derivatives.differences.stencils import LocalConstraints
from implicit_manifolds.derivatives.function import DIFFERENCES, Function
from implicit_manifolds.errors import InputError
from implicit_manifolds.optimizer.implicit.cost import Objective, scalar_cost
from implicit_manifolds.optimizer.model import Counts
from implicit_manifolds.variables.packing import Packing

_BACKENDS = {"Autograd": "auto", "NumPy": "auto", "Jax": "jax", "PyTorch": "torch"}
_ONE = np.ones(1)


def leaves(point: Any) -> list[Any]:
    """The arrays of a point or a vector, which may be nested sequences of them."""
    if isinstance(point, list | tuple):
        return [leaf for part in point for leaf in leaves(part)]
    return [point]


def factors_of(manifold: Any) -> list[Any]:
    return list(manifold.manifolds) if isinstance(manifold, Product) else [manifold]


def coordinates(point: Any) -> Array:
    """All real numbers of a point or a vector."""
    arrays = leaves(point)
    return Packing.of(arrays).pack(arrays)


def _like(template: Any, arrays: Iterator[Any]) -> Any:
    if isinstance(template, list | tuple):
        return [_like(part, arrays) for part in template]
    return next(arrays)


class ProblemParts:
    """What the user gave a Problem, as opposed to what it would derive."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.backend = problem, str(problem._original_cost._backend)
        self.function: Callable[..., Any] = problem._original_cost._original_function
        self.gradient = _given(problem._euclidean_gradient)
        self.hessian = _given(problem._euclidean_hessian)
        self.has_riemannian_gradient = _given(problem._riemannian_gradient) is not None
        self.has_riemannian_hessian = _given(problem._riemannian_hessian) is not None
        is_default = getattr(problem.preconditioner, "__module__", None) == Problem.__module__
        self.preconditioner = None if is_default else problem.preconditioner

    @property
    def is_automatic(self) -> bool:
        """Whether the gradient is left to a backend that we run ourselves."""
        return self.gradient is None and self.backend in _BACKENDS and self.backend != "NumPy"

    def objective(self) -> Objective:
        """For a cost on one ImplicitManifold."""
        function, gradient, hessian = self.function, self.gradient, self.hessian
        backend, cost = _BACKENDS.get(self.backend), self.problem._original_cost
        if backend is None:  # one that only Pymanopt knows
            function, gradient = cost, gradient or cost.get_gradient_operator()
            hessian = hessian or cost.get_hessian_operator()
        count = self.problem.manifold.num_values  # the weights, which a cost lacks, come next
        product = None if hessian is None else lambda *at: hessian(*at[:count], *at[count + 1 :])
        is_plain = self.backend == "NumPy"
        return Objective(
            Definition("cost", function, gradient, hessian_product=product),
            "differences" if backend is None or (is_plain and gradient is not None) else backend,
            preconditioner=self.preconditioner,
            may_economise=is_plain,
        )

    def ambient_hessian(self) -> Callable[..., Any] | None:
        """The Euclidean Hessian before Pymanopt wraps it in `embedding`; None if there is none."""
        try:
            unwrapped: Callable[..., Any] = vars(self.problem.euclidean_hessian)["__wrapped__"]
        except NotImplementedError:
            return None
        return unwrapped


def _given(operator: Any) -> Callable[..., Any] | None:
    """The user's own function behind an operator; None if Problem derived the operator itself."""
    function = None if operator is None else inspect.unwrap(operator)
    return function if isinstance(function, Decorated) else None


@dataclasses.dataclass(frozen=True)
class Neighbourhood:
    """Where the cost may be called, around a point in the user's form."""

    ray: Callable[[Any, int], Callable[[float], Any]]
    bounds: Box | None = None
    local_constraints: Callable[[Any], LocalConstraints] | None = None


class ProblemCost:
    """Points and Euclidean vectors are in the user's form. `point` is where it is first called."""

    def __init__(
        self, parts: ProblemParts, point: Any, near: Neighbourhood, counts: Counts
    ) -> None:
        self._parts, self._counts, self._template = parts, counts, point
        self._packing = Packing.of(leaves(point))
        self._function = self._bind(near) if parts.is_automatic else None
        self._given_hessian = (
            parts.ambient_hessian() if parts.hessian or not self._function else None
        )
        self.has_hessian = self._function is not None or self._given_hessian is not None
        self.first_value = self(point) if self._function is None else scalar_cost(self._function)

    def __call__(self, point: Any) -> float:
        if self._function is not None:
            return float(self._function.value(self._flat(point))[0])
        self._counts.costs += 1
        return float(self._parts.problem.cost(point))

    def gradient(self, point: Any) -> Any:
        self._counts.gradients += 1
        if self._function is not None:
            return self._shaped(dense(self._function.jacobian(self._flat(point)))[0])
        return require_gradient(lambda: self._parts.problem.euclidean_gradient(point))

    def hessian(self, point: Any) -> Callable[[Any], Any]:
        if (given := self._given_hessian) is not None:
            return lambda vector: given(point, vector)
        assert self._function is not None
        product = self._function.hessian(self._flat(point), _ONE)
        return lambda vector: self._shaped(product(self._flat(vector)))

    def verify(self, point: Any, gradient: Any, floor: float) -> bool:
        """False if an automatic gradient was wrong. It is then by differences."""
        if self._function is None:
            return True
        slope = self._flat(gradient)
        return self._function.verify(
            self._flat(point), _ONE, slope, max(floor, max_norm(slope)), 0 * slope
        )

    def describe(self, has_hessian: bool) -> dict[str, str]:
        if self._function is not None:
            return {"cost": self._function.describe()}
        return {"cost": f"first: Pymanopt, second: {'Pymanopt' if has_hessian else DIFFERENCES}"}

    def _bind(self, near: Neighbourhood) -> Function:
        x, function = self._flat(self._template), self._parts.function
        bounds = near.bounds or Box(x - np.inf, x + np.inf)

        def ray(flat: Array, seed: int) -> Ray:
            along = near.ray(self._shaped(flat), seed)
            return lambda length: None if (y := along(length)) is None else self._flat(y)

        def local_constraints(flat: Array) -> LocalConstraints:
            if near.local_constraints is None:
                return LocalConstraints.of_bounds(flat, bounds)
            return near.local_constraints(self._shaped(flat))

        setting = Setting(
            x.shape,
            bounds,
            _BACKENDS[self._parts.backend],
            np.inf,
            prefers_autograd=True,
            feasible_ray=ray,
            local_constraints=local_constraints,
            on_call=self._counts.add_cost,
        )
        definition = Definition("cost", lambda flat: function(*self._packing.unpack(flat)))
        return Function(definition, setting, x)

    def _flat(self, point: Any) -> Array:
        return self._packing.pack(leaves(point))

    def _shaped(self, flat: Array) -> Any:
        return _like(self._template, iter(self._packing.unpack(flat)))


def require_gradient(evaluate: Callable[[], Any]) -> Any:
    try:
        return evaluate()
    except NotImplementedError as error:
        raise InputError(
            f"The cost has no gradient ({error}). Decorate it with pymanopt.function.autograd, "
            "or give the Problem a euclidean_gradient."
        ) from error
