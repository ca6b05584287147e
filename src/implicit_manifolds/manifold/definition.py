"""The half of ImplicitManifold that defines the set, finds points on it, and builds its Problem.

Other modules reach it through the functions at the end. As methods, those could clash with the
names in a user's subclass.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pymanopt.manifolds import Euclidean, Product
from pymanopt.manifolds.manifold import Manifold

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.common.sampling import generator, sample_box
from implicit_manifolds.common.threads import limit_blas_threads
from implicit_manifolds.common.validation import require_callable
from implicit_manifolds.derivatives.definition import Setting
from implicit_manifolds.errors import InfeasibleError
from implicit_manifolds.geometry.frame import Frame, ProjectedGradient
from implicit_manifolds.geometry.retractions import Retraction, as_hook, choose_retraction, retract
from implicit_manifolds.geometry.user_metric import MethodRetraction
from implicit_manifolds.lifting.lifted import find_feasible_point
from implicit_manifolds.linalg.dense_gram import Factorization, ScaledJacobian
from implicit_manifolds.linalg.sparse_gram import FactorizationChoice
from implicit_manifolds.manifold import bases
from implicit_manifolds.manifold.atlas import Atlas
from implicit_manifolds.manifold.curved_atlas import CurvedAtlas
from implicit_manifolds.manifold.hooks import ConstraintHooks
from implicit_manifolds.phase_one.conflict import describe_infeasibility
from implicit_manifolds.problem.constraints import Constraints
from implicit_manifolds.problem.grouping import Constraint
from implicit_manifolds.problem.multipliers import (
    Multipliers,
    bound_multipliers,
    shaped_multipliers,
)
from implicit_manifolds.problem.problem import Hooks, Problem, SetOptions
from implicit_manifolds.problem.semidefinite import Semidefinite
from implicit_manifolds.variables.form import Form, broadcast_limits, read_limits
from implicit_manifolds.variables.nested import leaves
from implicit_manifolds.variables.on_base import BaseForm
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
    "_is_curved",
    "_options",
    "_setting",
    "_support",
)


class SetDefinition(ConstraintHooks):
    """See ImplicitManifold for the arguments."""

    # For pickles that lack them
    _keep_feasible = False
    _dtype: Any = float
    _base: Any = None

    def __init__(
        self,
        shape: int | Sequence[int] | Sequence[Sequence[int]] | Manifold,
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
        psd: Callable[..., Any] | None = None,
    ) -> None:
        self._dtype = dtype
        if isinstance(shape, Manifold) and type(shape) is Euclidean:
            shape = np.shape(shape.zero_vector(None))
        if isinstance(shape, Manifold):
            self._base = shape
        else:
            self.shape: Any = read_shapes(shape)
        self._choose_form()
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
            "psd": psd,
        }
        require_callable(psd, "psd")
        self._check_given("c")
        self._check_given("d")
        self._d_limits = read_limits((None, 0) if d_bounds is None else d_bounds, "d_bounds")
        support = self._support
        self._limits = (
            self._form.limits(bounds) if support is None else bases.read_bounds(support, bounds)
        )
        self._retraction = choose_retraction(retraction)
        self._backend, self._tolerance = backend, constraint_tolerance
        self._rank_tolerance, self._dense_limit = rank_tolerance, dense_limit
        self._keep_feasible = bool(keep_feasible)
        self._clear_caches()

    def feasible_point(self, x0: Any = None) -> Any:
        """Return a feasible point found from `x0`, off the bounds where the set has room.

        Raises InfeasibleError, naming the worst constraints, if none is found.
        """
        if x0 is None:
            return self.random_point()
        x = self._flat(x0, "x0")
        problem = self._geometry(x).problem
        with limit_blas_threads(1):
            outcome = find_feasible_point(problem, bases.onto_base(problem.base, x))
        if not outcome.is_feasible:
            raise InfeasibleError(
                "The constraints seem infeasible. Check them, or try another start. "
                + describe_infeasibility(problem, outcome.x)
            )
        return self._shaped(outcome.x)

    def violation(self, point: Any) -> float:
        """Return the largest amount by which a point breaks a constraint or a bound."""
        x = self._flat(point)
        return self._geometry(x).problem.constraints.violation(x)

    def multipliers(self, point: Any, euclidean_gradient: Any) -> Multipliers:
        """Return the least-squares Lagrange multipliers of a cost with this gradient."""
        here = self._projected(point, euclidean_gradient).iterate
        on_bounds = bound_multipliers(here.constraints, here.residual)
        duals = {
            leaf.matrices: leaf.matrices.duals(here.x[leaf.columns], here.multipliers[leaf.rows])
            for leaf in here.constraints.leaves
            if leaf.matrices is not None
        }
        found: Multipliers = shaped_multipliers(here.problem, on_bounds, here.multipliers, duals)
        return found

    def factorize(self, matrix: ScaledJacobian) -> Factorization:
        """Factorise the Jacobian along the bound curves. Override it to exploit structure."""
        return self._default_factorize(matrix)

    def variable_sizes(self, point: Any) -> Any:
        """Return how far each variable may move, as positive numbers in the point's shape.

        LFPSQP and phase 1 scale their steps by it. The manifold's metric does not depend on it.
        """
        if self._form.is_list:
            return [np.maximum(np.abs(array), 1.0) for array in leaves(point)]
        return np.maximum(np.abs(point), 1.0)

    def random_point(self, rng: Seed = None) -> Any:
        """Return a random point of the bounds, moved onto the set. Such points are not uniform."""
        rng = generator(rng)
        for _ in range(_RANDOM_STARTS - 1):
            with contextlib.suppress(InfeasibleError):
                return self.feasible_point(self._shaped(self._sample(rng)))
        return self.feasible_point(self._shaped(self._sample(rng)))

    def retraction(self, point: Any, tangent_vector: Any) -> Any:
        """Return the feasible point that a step leads to. A step that fails is halved."""
        x = self._flat(point)
        atlas = self._atlas or self._geometry(x)
        # Its own calls of c would show a change of the data.
        if atlas.level_set is not None and self._has_default_retraction:
            step = self._form.tangent_numbers(tangent_vector, "tangent_vector", x.size)
            with np.errstate(all="ignore"), contextlib.suppress(ArithmeticError, ValueError):
                if (found := atlas.level_set.retract(x, step)) is not None:
                    atlas.last_retracted = found
                    return self._shaped(found)
        atlas = self._geometry(x)
        frame, step = atlas.frame(x), atlas.layout.expand(tangent_vector)
        for halvings in range(_MAX_HALVINGS if np.isfinite(step).all() else 0):
            with np.errstate(all="ignore"):
                found = retract(frame, step / 2**halvings, self._retraction)
            if found is not None:
                atlas.last_retracted = found
                return self._shaped(found)
        return frame.point

    # Pickles hold the definition alone.

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in _CACHES}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._choose_form()
        self._clear_caches()

    def _choose_form(self) -> None:
        self._support = None if self._base is None else _support_of(self._base)
        if self._support is None:
            self._form = choose_form(self.shape, self._dtype)
            return
        form = self._support.form
        self._form = form if isinstance(self._base, SetDefinition) else BaseForm(form)
        self.shape = list(form.packing.shapes) if form.is_list else form.packing.shapes[0]

    def _clear_caches(self) -> None:
        shape = self._form.inner_shape
        self._options = SetOptions(
            self._backend,
            self._tolerance,
            self._rank_tolerance,
            self._dense_limit,
            self._keep_feasible,
        )
        if self._support is None:
            self._bounds = broadcast_limits(self._limits, "bounds", shape)
        else:
            self._bounds = bases.bounds_of(self._support, self._limits)
        self._is_curved = self._support is not None and self._support.is_curved
        self._setting = Setting(shape, self._bounds, self._options.backend, self._dense_limit)
        self._default_factorize = FactorizationChoice(self._dense_limit)
        self._atlas: Atlas | None = None
        self._defaults = {}
        self._has_default_retraction = as_hook(self._retraction) is None

    def _geometry(self, x: Array | None = None) -> Atlas:
        """Return the atlas, built at the first point in use: c may be undefined at one we pick.

        Given a point, it is built anew if the data in the constraints have changed.
        """
        if self._atlas is None or (x is not None and self._atlas.is_stale(x)):
            x = self._sample(generator(0)) if x is None else self._bounds.clip(x)
            self._atlas = (CurvedAtlas if self._is_curved else Atlas)(problem_of(self, x), x)
        return self._atlas

    def _sample(self, rng: np.random.Generator) -> Array:
        """Return a random point of the bounds and of the base's curved factors."""
        if self._is_curved and self._support is not None:
            return self._support.sample(rng)
        return sample_box(self._bounds, rng)

    def _flat_sizes(self, x: Array) -> Array:
        return self._form.sizes(self.variable_sizes(self._form.viewed(x)))

    def _frame(self, point: Any) -> Frame:
        x = self._flat(point)
        return self._geometry(x).frame(x)

    def _projected(self, point: Any, euclidean_gradient: Any) -> ProjectedGradient:
        x, gradient = self._flat(point), self._form.vector(euclidean_gradient, "euclidean_gradient")
        if self._atlas is not None:
            self._atlas.distrust()
        return self._geometry(x).projected(x, gradient)

    def _flat(self, point: Any, name: str = "point") -> Array:
        return self._form.flat(point, name)

    def _shaped(self, x: Array) -> Any:
        return self._form.shaped(x)


def problem_of(
    manifold: SetDefinition,
    x: Array,
    deadline: float = math.inf,
    memory: dict[Any, Any] | None = None,
) -> Problem:
    """Build the set anew, with its constraints first called near x.

    Only the analysis in the manifold's memory and in `memory` is kept, and that is checked in use.
    """
    manifold._defaults, setting = {}, replace(manifold._setting, deadline=deadline)
    setting.memory.update((memory or {}) | setting.memory)
    limits = {"c": None, "d": manifold._d_limits}
    listed = [
        Constraint(manifold._definition(name), limits[name], keep_feasible=manifold._keep_feasible)
        for name in filter(manifold._has_constraint, limits)
    ]
    if (cone := manifold._cone()) is not None:
        listed.append(Semidefinite(cone))
    if (support := manifold._support) is not None:
        listed += bases.bounds_as_rows(support, manifold._limits)
    with np.errstate(all="ignore"):
        constraints = Constraints(listed, setting, manifold._form, setting.bounds.clip(x))
    retraction = as_hook(manifold._retraction)
    if overrides(manifold, "retraction"):
        retraction = MethodRetraction(manifold.retraction, manifold._retraction)
    hooks = Hooks(
        manifold.factorize if overrides(manifold, "factorize") else None,
        manifold._flat_sizes if overrides(manifold, "variable_sizes") else None,
        retraction,
    )
    own = Problem(
        constraints, manifold._options, manifold._default_factorize, hooks, deadline=deadline
    )
    return own if support is None else bases.imposed_on(support, own, x)


class _ImplicitSupport(bases.Support):
    def __init__(self, manifold: SetDefinition) -> None:
        self._manifold, self.form = manifold, manifold._form
        self.bounds, self.is_curved = manifold._bounds, manifold._is_curved

    def problem(self, x: Array, deadline: float) -> Problem:
        return problem_of(self._manifold, x, deadline)

    def sample(self, rng: np.random.Generator) -> Array:
        return self._manifold._sample(rng)


def _support_of(manifold: Any) -> bases.Support:
    if isinstance(manifold, Product):
        return bases.ProductSupport(list(map(_support_of, manifold.manifolds)))
    if isinstance(manifold, SetDefinition):
        return _ImplicitSupport(manifold)
    return bases.BuiltinSupport(manifold)


def atlas_of(manifold: SetDefinition, x: Array | None = None) -> Atlas:
    return manifold._geometry(x)


def form_of(manifold: SetDefinition) -> Form:
    return manifold._form


def is_curved(manifold: SetDefinition) -> bool:
    return manifold._is_curved


def overrides(manifold: SetDefinition, method: str) -> bool:
    is_inherited = getattr(type(manifold), method) is getattr(SetDefinition, method)
    return not is_inherited or method in vars(manifold)


def random_start(
    manifold: SetDefinition, rng: np.random.Generator, *, is_own: bool = True
) -> Array:
    """Return a subclass's own random point, or else one in the bounds that is left to phase 1."""
    if is_own and overrides(manifold, "random_point"):
        return manifold._flat(manifold.random_point(), "random_point()")
    return manifold._sample(rng)
