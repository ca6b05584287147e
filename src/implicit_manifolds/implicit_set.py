"""The definition of a set and the ways onto it: all of ImplicitManifold that needs no Pymanopt.

Importing Pymanopt imports JAX and PyTorch wherever they are installed, which takes seconds that a
caller of `minimize` should not pay.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from implicit_manifolds.atlas import Atlas
from implicit_manifolds.common.arrays import Array
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.threads import limit_blas_threads
from implicit_manifolds.common.validation import (
    at_least,
    number_in,
    one_of,
)
from implicit_manifolds.constraints.grouping import Constraint
from implicit_manifolds.constraints.hooks import ConstraintHooks
from implicit_manifolds.constraints.multipliers import Multipliers
from implicit_manifolds.constraints.system import System
from implicit_manifolds.derivatives.autodiff.backend import BACKENDS
from implicit_manifolds.derivatives.definition import Setting
from implicit_manifolds.errors import InfeasibleError
from implicit_manifolds.feasibility.conflict import describe_infeasibility
from implicit_manifolds.feasibility.phase_one import find_feasible
from implicit_manifolds.feasibility.sampling import generator, sample_box
from implicit_manifolds.geometry.frame import Frame, Lagrangian
from implicit_manifolds.geometry.linearization import FeasibleSet
from implicit_manifolds.geometry.retractions import (
    Retraction,
    SecantRetraction,
    choose_retraction,
    retract,
)
from implicit_manifolds.linalg.dense_gram import Factorization, ScaledJacobian
from implicit_manifolds.linalg.sparse_gram import FactorizationChoice
from implicit_manifolds.variables.form import (
    broadcast_limits,
    read_limits,
)
from implicit_manifolds.variables.packed import choose_form, read_shapes

Seed = np.random.Generator | int | None

_MAX_HALVINGS = 60
_RANDOM_STARTS = 3
_CACHES = (
    "_atlas",
    "_bounds",
    "_default_factorize",
    "_defaults",
    "_form",
    "_has_default_retraction",
    "_latest_set",
    "_setting",
)


class ImplicitSet(ConstraintHooks):
    """See ImplicitManifold for the arguments."""

    # For pickles that lack them
    _keep_feasible = False
    _dtype: Any = float

    def __init__(
        self,
        shape: int | Sequence[int] | Sequence[Sequence[int]],
        *,
        c: Callable[..., Any] | None = None,
        d: Callable[..., Any] | None = None,
        d_bounds: Any = None,
        bounds: Any = None,
        retraction: str | Retraction = "secant",
        c_jacobian: Any = None,
        d_jacobian: Any = None,
        c_hessian: Callable[..., Any] | None = None,
        d_hessian: Callable[..., Any] | None = None,
        c_hessian_product: Callable[..., Any] | None = None,
        d_hessian_product: Callable[..., Any] | None = None,
        c_sparsity: Any = None,
        d_sparsity: Any = None,
        backend: str = "auto",
        constraint_tolerance: float = 1e-8,
        rank_tolerance: float | None = None,
        dense_limit: float = 1e9,
        keep_feasible: bool = False,
        dtype: Any = float,
    ) -> None:
        self.shape: Any = read_shapes(shape)
        self._dtype = dtype
        self._form = choose_form(self.shape, dtype)
        self._given = {
            "c": c,
            "c_jacobian": c_jacobian,
            "c_hessian": c_hessian,
            "c_hessian_product": c_hessian_product,
            "c_sparsity": c_sparsity,
            "d": d,
            "d_bounds": d_bounds,
            "d_jacobian": d_jacobian,
            "d_hessian": d_hessian,
            "d_hessian_product": d_hessian_product,
            "d_sparsity": d_sparsity,
        }
        self._check_given("c")
        self._check_given("d")
        self._d_limits = read_limits((None, 0) if d_bounds is None else d_bounds, "d_bounds")
        self._limits = self._form.limits(bounds)
        self._retraction = choose_retraction(retraction)
        self._backend = one_of("torch" if backend == "pytorch" else backend, "backend", BACKENDS)
        self._tolerance = number_in(constraint_tolerance, "constraint_tolerance", 0)
        self._rank_tolerance = rank_tolerance
        if rank_tolerance is not None:
            number_in(rank_tolerance, "rank_tolerance", 0, 1)
        self._dense_limit = at_least(dense_limit, "dense_limit", 1)
        self._keep_feasible = bool(keep_feasible)
        self._clear_caches()

    def feasible_point(self, x0: Any = None) -> Any:
        """A feasible point found from `x0`, off the bounds where the set has room.

        Raises InfeasibleError, naming the worst constraints, if none is found.
        """
        if x0 is None:
            return self.random_point()
        x = self._flat(x0, "x0")
        feasible_set = self._geometry(x).feasible_set
        with limit_blas_threads(1):
            outcome = find_feasible(feasible_set, x)
        if not outcome.is_feasible:
            raise InfeasibleError(
                "The constraints seem infeasible. Check them, or try another start. "
                + describe_infeasibility(feasible_set, outcome.x)
            )
        return self._shaped(outcome.x)

    def violation(self, point: Any) -> float:
        """The largest amount by which a point breaks a constraint or a bound."""
        x = self._flat(point)
        return self._geometry(x).feasible_set.system.violation(x)

    def multipliers(self, point: Any, euclidean_gradient: Any) -> Multipliers:
        """The least-squares Lagrange multipliers of a cost with this gradient."""
        lagrangian = self._lagrangian(point, euclidean_gradient)
        system = lagrangian.frame.linearization.system
        return Multipliers.of(system, lagrangian.multipliers, lagrangian.residual)

    def factorize(self, matrix: ScaledJacobian) -> Factorization:
        """Factorise the Jacobian along the bound curves. Override it to exploit structure."""
        return self._default_factorize(matrix)

    def variable_sizes(self, point: Any) -> Any:
        """How far each variable may be expected to move: positive numbers in the point's shape.

        LFPSQP and phase 1 scale their steps by it. The manifold's metric does not depend on it.
        """
        if self._form.is_list:
            return [np.maximum(np.abs(array), 1.0) for array in point]
        return np.maximum(np.abs(point), 1.0)

    def random_point(self, rng: Seed = None) -> Any:
        """A random point of the bounds, moved onto the set. It is not uniformly distributed."""
        rng = generator(rng)
        for _ in range(_RANDOM_STARTS - 1):
            with contextlib.suppress(InfeasibleError):
                return self.feasible_point(self._shaped(sample_box(self._bounds, rng)))
        return self.feasible_point(self._shaped(sample_box(self._bounds, rng)))

    def retraction(self, point: Any, tangent_vector: Any) -> Any:
        """Always feasible: the step is halved until the retraction converges."""
        x = self._flat(point)
        atlas = self._atlas or self._geometry(x)
        # Its own calls of c would show a change of the data.
        if atlas.level_set is not None and self._has_default_retraction:
            step = self._form.tangent_numbers(tangent_vector, "tangent_vector", x.size)
            with np.errstate(all="ignore"), contextlib.suppress(ArithmeticError, ValueError):
                if (found := atlas.level_set.retract(x + step)) is not None:
                    atlas.last_retracted = found
                    return self._shaped(found)
        atlas = self._geometry(x)
        frame, step = atlas.frame(x), atlas.layout.expand(tangent_vector)
        for halvings in range(_MAX_HALVINGS if np.isfinite(step).all() else 0):
            if (found := retract(self._retraction, frame, step / 2**halvings)) is not None:
                atlas.last_retracted = found
                return self._shaped(found)
        return frame.point

    # Pickles hold the definition alone.

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in _CACHES}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._form = choose_form(self.shape, self._dtype)
        self._clear_caches()

    # What the rest of the package builds on

    def _clear_caches(self) -> None:
        shape = self._form.inner_shape
        self._bounds = broadcast_limits(self._limits, "bounds", shape)
        self._setting = Setting(shape, self._bounds, self._backend, self._dense_limit)
        self._atlas: Atlas | None = None
        self._latest_set: FeasibleSet | None = None
        self._defaults = {}
        self._has_default_retraction = self._retraction == SecantRetraction()

    def _constraints(self) -> list[Constraint]:
        limits = {"c": None, "d": self._d_limits}
        names = filter(self._has_constraint, limits)
        return [
            Constraint(self._definition(name), limits[name], keep_feasible=self._keep_feasible)
            for name in names
        ]

    def _new_feasible_set(self, x: Array, deadline: float = math.inf) -> FeasibleSet:
        """With nothing kept of the functions but the setting's memory, which is checked in use."""
        self._defaults = {}
        with np.errstate(all="ignore"):
            setting = replace(self._setting, deadline=deadline)
            system = System(self._constraints(), setting, self._form, self._bounds.clip(x))
        self._latest_set = FeasibleSet(
            system,
            self.factorize,
            self._flat_sizes,
            self._tolerance,
            given_rank_tolerance=self._rank_tolerance,
            deadline=deadline,
            has_own_factorization=type(self).factorize is not ImplicitSet.factorize,
        )
        return self._latest_set

    def _geometry(self, x: Array | None = None) -> Atlas:
        """Built at the first point in use: the constraints may be undefined at one we pick.

        Given a point, it is built anew if the data in the constraints have changed.
        """
        if self._atlas is None or (x is not None and self._atlas.is_stale(x)):
            x = sample_box(self._bounds, generator(0)) if x is None else self._bounds.clip(x)
            self._atlas = Atlas(self._new_feasible_set(x), x)
        return self._atlas

    @cached_property
    def _default_factorize(self) -> FactorizationChoice:
        def rank_tolerance() -> float:
            return (self._latest_set or self._geometry().feasible_set).rank_tolerance

        return FactorizationChoice(rank_tolerance, self._dense_limit)

    def _flat_sizes(self, x: Array) -> Array:
        return self._form.sizes(self.variable_sizes(self._form.viewed(x)))

    def _frame(self, point: Any) -> Frame:
        x = self._flat(point)
        return self._geometry(x).frame(x)

    def _lagrangian(self, point: Any, euclidean_gradient: Any) -> Lagrangian:
        x, gradient = self._flat(point), self._form.vector(euclidean_gradient, "euclidean_gradient")
        if self._atlas is not None:
            self._atlas.distrust()
        return self._geometry(x).lagrangian(x, gradient)

    def _flat(self, point: Any, name: str = "point") -> Array:
        return self._form.flat(point, name)

    def _shaped(self, x: Array) -> Any:
        return self._form.shaped(x)


class Insides:
    """All that the rest of the package may ask of a set, beyond its public methods.

    They are not methods of the set, where they could clash with the names in a user's subclass.
    """

    def __init__(self, manifold: ImplicitSet) -> None:
        self.manifold = manifold
        self.flat, self.shaped = manifold._flat, manifold._shaped
        self.atlas, self.frame = manifold._geometry, manifold._frame
        self.form, self.new_feasible_set = manifold._form, manifold._new_feasible_set
        self.memory = manifold._setting.memory
        self.bounds, self.backend = manifold._bounds, manifold._backend
        self.retraction, self.default_factorize = manifold._retraction, manifold._default_factorize

    def overrides(self, method: str) -> bool:
        return getattr(type(self.manifold), method) is not getattr(ImplicitSet, method)

    def random_start(self, rng: np.random.Generator) -> Array:
        """A subclass's own random point, or else one in the bounds that is left to phase 1."""
        if self.overrides("random_point"):
            return self.flat(self.manifold.random_point(), "random_point()")
        return sample_box(self.bounds, rng)
