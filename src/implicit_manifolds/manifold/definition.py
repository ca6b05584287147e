"""From an ImplicitManifold's arguments and overridden hooks to the `Problem` of its set."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array, norm
from implicit_manifolds.common.validation import real_array, require_callable
from implicit_manifolds.derivatives.definition import Definition, Setting
from implicit_manifolds.derivatives.function import Function
from implicit_manifolds.errors import InputError
from implicit_manifolds.geometry.retractions import as_hook
from implicit_manifolds.geometry.tangent_space import Retraction
from implicit_manifolds.geometry.user_metric import MethodRetraction
from implicit_manifolds.linalg.choice import FactorizationChoice
from implicit_manifolds.linalg.factorization import Factorization, ScaledJacobian
from implicit_manifolds.manifold.bases import BaseManifold
from implicit_manifolds.problem.adapter import (
    common_shape,
    flat_constraint,
    flat_function,
    user_jacobian,
)
from implicit_manifolds.problem.constraints import Constraints
from implicit_manifolds.problem.form import Form, Leaf
from implicit_manifolds.problem.limits import (
    both_sides,
    broadcast_limits,
    read_limits,
    read_limits_of_arrays,
)
from implicit_manifolds.problem.metric import Metric
from implicit_manifolds.problem.pieces import Constraint, bind
from implicit_manifolds.problem.problem import Hooks, Problem, SetOptions

_DERIVATIVES = ("jacobian", "hessian", "hessian_product")


class SetDefinition:
    """The set of one `manifold`, which is an instance of `root` or of a subclass.

    Args:
        given: The functions that its constructor got, by name.
        limits, d_bounds: The lower and the upper limits that its constructor got, on x and on d.
    """

    def __init__(
        self,
        manifold: Any,
        root: type,
        given: dict[str, Any],
        base_manifold: BaseManifold,
        limits: tuple[Array, Array],
        d_bounds: tuple[Any, Any],
        options: SetOptions,
        retraction: Retraction,
    ) -> None:
        self._manifold, self._root, self._given = manifold, root, given
        self._base_manifold, self._options, self.retraction = base_manifold, options, retraction
        self._d_bounds, self.has_own_vectors = d_bounds, base_manifold.has_own_vectors
        self.form, self.tangent_form = base_manifold.form, base_manifold.tangent_form
        self.base, shape = base_manifold.geometry, self.form.inner_shape
        bounds = broadcast_limits(limits, "bounds", shape)
        self.bounds, self._bound_rows = base_manifold.split_bounds(bounds)
        self._setting = Setting(shape, self.bounds, options.backend, options.dense_limit)
        self.default_factorize = FactorizationChoice(options.dense_limit)
        self._defaults: dict[str, tuple[Function, Form | None]] = {}

    def overrides(self, method: str) -> bool:
        """Say whether a subclass, or the instance itself, replaces a method."""
        return self._is_redefined(method) or callable(vars(self._manifold).get(method))

    def check_arguments(self) -> None:
        """Raise InputError for arguments that are no functions, or that do not go together."""
        require_callable(self._given["psd"], "psd")
        require_callable(self._given["metric"], "metric")
        if self.has_metric and not self.base.is_euclidean:
            raise InputError(
                "metric cannot be given on a curved base, which has a metric of its own. Write the "
                "base by its equations."
            )
        for name in ("c", "d"):
            for argument in (name, f"{name}_hessian", f"{name}_hessian_product"):
                require_callable(self._given[argument], argument)
            if isinstance(self._given[f"{name}_jacobian"], str):
                raise InputError(
                    f"{name}_jacobian must be a function, or the matrix of a linear {name}."
                )
            for argument, value in self._given.items():
                if argument.startswith(f"{name}_") and value is not None and not self._has(name):
                    raise InputError(f"{argument} was given without {name}. Pass {name} too.")

    def problem(
        self, x: Array, deadline: float = math.inf, memory: dict[Any, Any] | None = None
    ) -> Problem:
        """Build the set anew, with its constraints first called near x.

        Only the analysis in its own memory and in `memory` is kept, and that is checked in use.
        """
        self._defaults, setting = {}, replace(self._setting, deadline=deadline)
        setting.memory.update((memory or {}) | setting.memory)
        inside = self.bounds.clip(x)
        with np.errstate(all="ignore"):
            listed = [self._constraint(name, setting, inside) for name in "cd" if self._has(name)]
            pieces = bind([*listed, *self._cones(), *self._bound_rows], setting, inside)
        constraints = Constraints(pieces, setting, self.form)
        rows = Problem(
            constraints, self._options, self.default_factorize, self._hooks(), deadline=deadline
        )
        problem = self._base_manifold.beneath(rows, x)
        metric = (
            Metric(self._function("metric"), self.form, self.tangent_form, setting, inside)
            if self.has_metric
            else None
        )
        return replace(problem, tangent_form=self._tangent_form(problem.constraints), metric=metric)

    @property
    def has_metric(self) -> bool:
        return self._has("metric")

    @property
    def has_psd(self) -> bool:
        return self._has("psd")

    def sample(self, rng: np.random.Generator) -> Array:
        """Return a random point of the bounds and of the base's curved factors."""
        return self._base_manifold.sample(rng, self.bounds)

    def random_start(self, rng: np.random.Generator) -> Array:
        """Return a subclass's own random point, or else a `sample` that is left to phase 1."""
        if self.overrides("random_point"):
            return self.form.flat(self._manifold.random_point(), "random_point()")
        return self.sample(rng)

    # What the hooks for derivatives do unless they are overridden

    def default_jacobian(self, name: str, arrays: tuple[Any, ...]) -> Any:
        x = self._flat_arguments(arrays)
        return user_jacobian(self._default(name, x)[0].jacobian(x), self.form)

    def default_hessian_product(self, name: str, arguments: tuple[Any, ...]) -> Any:
        """Return Σ wᵢ ∇²gᵢ(x) v. `arguments` are the arrays of x, then w, then those of v."""
        count = len(self.form.leaves)
        x, vector = map(self._flat_arguments, (arguments[:count], arguments[count + 1 :]))
        (function, result_form), weights = self._default(name, x), arguments[count]
        read = real_array if result_form is None else result_form.vector
        return self.form.shaped(function.hessian(x, read(weights, "weights").ravel())(vector))

    def _default(self, name: str, x: Array) -> tuple[Function, Form | None]:
        if name not in self._defaults:
            definition, result_form = self._flat(self._as_given(name), self._setting, x)
            self._defaults[name] = Function(definition, self._setting, x), result_form
        return self._defaults[name]

    def _flat_arguments(self, arrays: tuple[Any, ...]) -> Array:
        return self.form.vector(arrays if self.form.is_list else arrays[0], "point")

    # The constraints

    def _has(self, name: str) -> bool:
        return self._given.get(name) is not None or self._is_redefined(name)

    def _is_redefined(self, name: str) -> bool:
        return getattr(type(self._manifold), name, None) is not getattr(self._root, name, None)

    def _function(self, name: str) -> Callable[..., Any]:
        """Return a subclass's method of this name, or else the constructor's argument."""
        is_method = self._is_redefined(name) or self._given.get(name) is None
        return getattr(self._manifold, name) if is_method else self._given[name]  # type: ignore[no-any-return]

    def _as_given(self, name: str) -> Definition:
        """Return c or d with the derivatives that the constructor got."""
        parts = {part: self._given[f"{name}_{part}"] for part in (*_DERIVATIVES, "sparsity")}
        return Definition(name, self._function(name), **parts)

    def _constraint(self, name: str, setting: Setting, x: Array) -> Constraint:
        """Return c or d with every override in force."""
        overrides = {
            part: getattr(self._manifold, f"{name}_{part}")
            for part in _DERIVATIVES
            if self._is_redefined(f"{name}_{part}")
        }
        if "hessian_product" in overrides:
            overrides.setdefault("hessian", None)
        definition, result_form = self._flat(replace(self._as_given(name), **overrides), setting, x)
        return Constraint(
            definition,
            None if name == "c" else self._d_limits(result_form),
            keep_feasible=self._options.keep_feasible,
            result_form=result_form,
        )

    def _flat(
        self, definition: Definition, setting: Setting, x: Array
    ) -> tuple[Definition, Form | None]:
        return flat_constraint(
            definition, self.form, setting, x, may_be_complex=definition.name == "c"
        )

    def _d_limits(self, result_form: Form | None) -> tuple[Array, Array]:
        limits = self._d_bounds
        if result_form is None:
            return read_limits(limits, "d_bounds")
        return read_limits_of_arrays(result_form, limits, "d_bounds")

    def _cones(self) -> list[Constraint]:
        """Return the semidefinite constraint, if there is one."""
        if not self._has("psd"):
            return []
        require_callable(function := self._function("psd"), "psd")  # a subclass's, too
        return [Constraint(Definition("psd", flat_function(function, self.form)), is_cone=True)]

    def _hooks(self) -> Hooks:
        """Return the overridden methods that the solver must call in place of its own."""
        manifold, form = self._manifold, self.form
        factorize = sizes = None
        retraction = as_hook(self.retraction)
        if self.overrides("factorize"):
            factorize = _SubclassFactorize(manifold.factorize, self.default_factorize)
        if self.overrides("variable_sizes"):
            sizes = lambda x: form.sizes(manifold.variable_sizes(form.viewed(x)))  # noqa: E731
        if self.overrides("retraction"):
            retraction = MethodRetraction(manifold.retraction, self.retraction)
        return Hooks(factorize, sizes, retraction)

    def _tangent_form(self, constraints: Constraints) -> Form:
        """Return the form of tangent vectors, which have a further entry for each inequality."""
        n, size = constraints.variables, constraints.variables + constraints.rows
        if not (slacks := n + np.flatnonzero(~constraints.limits.fixed)).size:
            return self.tangent_form
        if self.has_own_vectors:
            return Form(Leaf((n + slacks.size,), np.r_[:n, slacks]), size)
        return self.tangent_form.with_entries(slacks, size)


def read_d_bounds(d_bounds: Any) -> tuple[Any, Any]:
    """Check `d_bounds`, unless an end is a list for several shapes: only a call shows those."""
    sides = both_sides((None, 0) if d_bounds is None else d_bounds, "d_bounds")
    if any(common_shape(side) is None for side in sides):
        return copy.deepcopy(sides)
    return read_limits(sides, "d_bounds")


class _SubclassFactorize:
    """A subclass's `factorize`, for every matrix that it can factorise.

    A set without bounds or inequalities needs only J Jᵀ, and a hook may be written for that alone.
    The solver also asks for weights and shifts of its own, to precondition or to damp. A trial
    shows whether the hook takes those, and otherwise they go to the `default`.
    """

    def __init__(
        self,
        hook: Callable[[ScaledJacobian], Factorization],
        default: Callable[[ScaledJacobian], Factorization],
    ) -> None:
        self._user_hook, self._default = hook, default
        self._takes_scales: bool | None = None

    def _hook(self, matrix: ScaledJacobian) -> Factorization:
        if not isinstance(factors := self._user_hook(matrix), Factorization):
            raise InputError(f"factorize must return a Factorization, not {factors!r}.")
        return factors

    def __call__(self, matrix: ScaledJacobian) -> Factorization:
        if matrix.is_unscaled:
            return self._hook(matrix)
        if self._takes_scales is None:
            speed = np.random.default_rng(0).uniform(0.5, 2, matrix.variables + matrix.rows)
            trial = ScaledJacobian(matrix.operator, speed, matrix.rank_tolerance)
            trial.point = matrix.point
            self._takes_scales = solve_error(self._hook(trial), trial) <= ACCURATE_SOLVE
        return (self._hook if self._takes_scales else self._default)(matrix)


#: A factorisation is right if its `solve_error` is below this.
ACCURATE_SOLVE = 1e-6


def solve_error(factorization: Factorization, matrix: ScaledJacobian) -> float:
    """Return |A Aᵀ y - b| / |b| for the solution y of a random system that has one."""
    rhs = matrix.times(np.random.default_rng(1).normal(size=matrix.speed.size))
    residual = matrix.times(matrix.transpose_times(factorization.solve(rhs))) - rhs
    return norm(residual) / (norm(rhs) or 1.0)
