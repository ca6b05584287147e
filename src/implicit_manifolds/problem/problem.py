"""The one description of a problem, which every front door builds."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.optimize import HessianUpdateStrategy

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.validation import at_least, number_in, one_of
from implicit_manifolds.derivatives.backend import BACKENDS
from implicit_manifolds.derivatives.definition import Definition
from implicit_manifolds.linalg.factorization import Factorization, ScaledJacobian
from implicit_manifolds.linalg.jacobian import Jacobian
from implicit_manifolds.problem import tolerances
from implicit_manifolds.problem.base import EUCLIDEAN, Base
from implicit_manifolds.problem.constraints import Constraints
from implicit_manifolds.problem.flat_rows import FlatRows
from implicit_manifolds.problem.form import Form
from implicit_manifolds.problem.metric import Metric
from implicit_manifolds.problem.tangent_jacobian import TangentJacobian


@dataclass(frozen=True)
class Objective:
    """A cost, and how to get the derivatives that its definition lacks."""

    definition: Definition
    backend: str = "auto"
    strategy: HessianUpdateStrategy | None = None
    preconditioner: Callable[..., Any] | None = None
    #: Whether the gradient may be called only where the cost may.
    gradient_calls_cost: bool = False
    #: Whether the user left us the choice between tracing, exact Hessians and quasi-Newton ones.
    allows_quasi_newton: bool = False
    #: Whether its calls are counted here, and not by a cost that it wraps.
    counts_calls: bool = True
    #: Whether it wraps a cost that may have kinks which are not lifted.
    has_ridges: bool = False
    #: On a curved base, the user's own Riemannian operators, of points and vectors in their form.
    riemannian_gradient: Callable[[Any], Any] | None = None
    riemannian_hessian: Callable[[Any, Any], Any] | None = None


@dataclass(frozen=True)
class SetOptions:
    """The options of a set that every front door takes. See ImplicitManifold for their meaning."""

    backend: str = "auto"
    constraint_tolerance: float = 1e-8
    rank_tolerance: float | None = None
    dense_limit: float = 1e9
    keep_feasible: bool = False

    def __post_init__(self) -> None:
        one_of(self.backend, "backend", BACKENDS)
        number_in(self.constraint_tolerance, "constraint_tolerance", 0)
        if self.rank_tolerance is not None:
            number_in(self.rank_tolerance, "rank_tolerance", 0, 1)
        at_least(self.dense_limit, "dense_limit", 1)


@dataclass(frozen=True)
class Hooks:
    """A user's replacements for our methods, from a subclass or from options. None keeps ours."""

    factorize: Callable[[ScaledJacobian], Factorization] | None = None
    #: From a flat point to the typical magnitude of each variable near it.
    sizes: Callable[[Array], Array] | None = None
    #: An object with the method of a `Retraction`.
    retraction: Any = None


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise the `objective` over the `base`, subject to the rows and the box of `constraints`.

    A run that learns something about the problem's scales goes on with a changed copy.
    """

    constraints: Constraints
    options: SetOptions
    #: Our own way to factorise, which remembers its analysis of a sparse pattern.
    default_factorize: Callable[[ScaledJacobian], Factorization]
    hooks: Hooks = field(default_factory=Hooks)
    base: Base = EUCLIDEAN
    objective: Objective | None = None
    #: On the clock of `time.time`. Past it, loops that factorise give up.
    deadline: float = math.inf
    #: The least size of each variable.
    units: Array | float = 1.0
    #: Upper limits on the sizes of variables that have proved small, by the name of the evidence.
    size_limits: dict[str, Array] = field(default_factory=dict)
    #: The largest violation that rounding may excuse in each row.
    ceiling: Array | float = math.inf
    #: The violation that each row is allowed in any case.
    floor: Array | float = 0.0
    #: The problems of which this one is the product, if it is one.
    factors: Sequence["Problem"] = ()
    #: The implicit base, if the set lies on one. Its rows are the last of `constraints`.
    below: "Problem | None" = None
    #: The form of users' tangent vectors, whose entries are those of w. The default is the point's.
    tangent_form: Form | None = None
    #: The user's own metric, which the geometry follows. The solver's steps do not depend on it.
    metric: Metric | None = None
    #: What has been found out about rows whose gradient vanishes. Copies of a problem share it.
    flat_rows: FlatRows = field(default_factory=FlatRows)

    @property
    def tangents(self) -> Form:
        """The form of users' tangent vectors."""
        return self.tangent_form or self.constraints.form

    @property
    def tolerance(self) -> float:
        return self.options.constraint_tolerance

    @cached_property
    def least_tolerance(self) -> Array | float:
        """The violation that each row is allowed, however flat it is."""
        return np.maximum(self.floor, tolerances.FLATTEST_ROW * self.tolerance)

    @property
    def is_late(self) -> bool:
        return time.time() > self.deadline

    def sizes(self, x: Array) -> Array:
        """Return the typical magnitude of each variable near x."""
        hook = self.hooks.sizes
        sizes = np.maximum(np.abs(x), self.units) if hook is None else hook(x)
        for limit in self.size_limits.values():
            sizes = np.minimum(sizes, np.maximum(limit, np.abs(x)))
        return self.base.filled(sizes, 1.0)

    def factorize(
        self, jacobian: Jacobian, speed: Array, x: Array | None, rank_tolerance: float
    ) -> Factorization:
        """Factorise a Jacobian that was taken at x, with its columns scaled by `speed`."""
        matrix = ScaledJacobian(jacobian, speed, rank_tolerance)
        if self.hooks.factorize is not None and x is not None:
            matrix.point = self.constraints.form.shaped(x)
        return self.factorize_matrix(matrix)

    def factorize_matrix(self, matrix: ScaledJacobian) -> Factorization:
        """Factorise by the user's hook, along a curved base, or else by the default method."""
        if self.hooks.factorize is not None:
            return self.hooks.factorize(matrix)
        if isinstance(matrix.operator, TangentJacobian):
            return matrix.operator.factorize(matrix, self.options.dense_limit)
        return self.default_factorize(matrix)

    def in_units(self, units: Array | float) -> "Problem":
        """Return the problem with sizes max(|x|, units), in place of any hook for them."""
        return replace(self, units=units, hooks=replace(self.hooks, sizes=None))
