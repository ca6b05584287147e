"""The constraint methods that a subclass of ImplicitManifold may override."""

import dataclasses
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.common.validation import real_array, require_callable
from implicit_manifolds.derivatives.definition import Definition, Setting
from implicit_manifolds.derivatives.function import Function
from implicit_manifolds.errors import InputError

_DERIVATIVES = ("jacobian", "hessian", "hessian_product")


class ConstraintHooks:
    """Each method defaults to the constructor argument of its name, and then to autodiff."""

    _given: dict[str, Any]
    _setting: Setting
    _defaults: dict[str, Function]

    def c(self, point: Array) -> Any:
        """The equality constraints, c(x) = 0: a scalar or an array of any shape."""
        return np.empty(0) if self._given["c"] is None else self._given["c"](point)

    def d(self, point: Array) -> Any:
        """The functions that `d_bounds` confines: a scalar or an array of any shape."""
        return np.empty(0) if self._given["d"] is None else self._given["d"](point)

    def c_jacobian(self, point: Array) -> Any:
        """The Jacobian of c, dense or scipy.sparse, with a row for each entry of c."""
        return self._default("c", point).jacobian(_flat(point))

    def d_jacobian(self, point: Array) -> Any:
        """As `c_jacobian`, for d."""
        return self._default("d", point).jacobian(_flat(point))

    def c_hessian_product(self, point: Array, weights: Array, vector: Array) -> Array:
        """The Hessian of sum(weights * c(x)), times a vector in the point's shape."""
        return self._default_product("c", point, weights, vector)

    def d_hessian_product(self, point: Array, weights: Array, vector: Array) -> Array:
        """As `c_hessian_product`, for d."""
        return self._default_product("d", point, weights, vector)

    def _is_overridden(self, name: str) -> bool:
        return getattr(type(self), name, None) is not getattr(ConstraintHooks, name, None)

    def _definition(self, name: str) -> Definition:
        """The constraint with every override in force."""
        overrides = {
            part: getattr(self, f"{name}_{part}")
            for part in _DERIVATIVES
            if self._is_overridden(f"{name}_{part}")
        }
        if "hessian_product" in overrides:
            overrides.setdefault("hessian", None)
        return dataclasses.replace(self._plain_definition(name), **overrides)

    def _plain_definition(self, name: str) -> Definition:
        parts = {part: self._given[f"{name}_{part}"] for part in (*_DERIVATIVES, "sparsity")}
        return Definition(name, getattr(self, name), **parts)

    def _has_constraint(self, name: str) -> bool:
        return self._given[name] is not None or self._is_overridden(name)

    def _check_given(self, name: str) -> None:
        for argument in (name, f"{name}_hessian", f"{name}_hessian_product"):
            require_callable(self._given[argument], argument)
        if isinstance(self._given[f"{name}_jacobian"], str):
            raise InputError(
                f"{name}_jacobian must be a function, or the matrix of a linear {name}."
            )
        for argument, value in self._given.items():
            if (
                argument.startswith(f"{name}_")
                and value is not None
                and not self._has_constraint(name)
            ):
                raise InputError(f"{argument} was given without {name}. Pass {name} too.")

    def _default(self, name: str, point: Array) -> Function:
        if name not in self._defaults:
            self._defaults[name] = Function(
                self._plain_definition(name), self._setting, _flat(point)
            )
        return self._defaults[name]

    def _default_product(self, name: str, point: Array, weights: Array, vector: Array) -> Array:
        hessian = self._default(name, point).hessian(_flat(point), _flat(weights))
        return hessian(_flat(vector)).reshape(self._setting.shape)


def _flat(array: Array) -> Array:
    return real_array(array, "point").ravel()
