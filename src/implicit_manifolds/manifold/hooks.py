"""The constraint methods that a subclass of ImplicitManifold may override."""

import dataclasses
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.common.validation import real_array, require_callable
from implicit_manifolds.derivatives.definition import Definition, Setting
from implicit_manifolds.derivatives.function import Function
from implicit_manifolds.errors import InputError
from implicit_manifolds.variables.form import Form

_DERIVATIVES = ("jacobian", "hessian", "hessian_product")


class ConstraintHooks:
    """Each method defaults to the constructor argument of its name, and then to autodiff.

    With several arrays, a point and a vector each take one argument for each array.
    """

    #: The attributes that a recording must copy.
    _user_code = ("_given",)
    _given: dict[str, Any]
    _setting: Setting
    _form: Form
    _defaults: dict[str, Function]

    def c(self, point: Any, *others: Any) -> Any:
        """The equality constraints, c(x) = 0: a scalar or an array of any shape."""
        return np.empty(0) if self._given["c"] is None else self._given["c"](point, *others)

    def d(self, point: Any, *others: Any) -> Any:
        """The functions that `d_bounds` confines: a scalar or an array of any shape."""
        return np.empty(0) if self._given["d"] is None else self._given["d"](point, *others)

    def psd(self, point: Any, *others: Any) -> Any:
        """The symmetric or Hermitian matrix, or the list of them, that must stay semidefinite."""
        return [] if self._given.get("psd") is None else self._given["psd"](point, *others)

    def c_jacobian(self, point: Any, *others: Any) -> Any:
        """The Jacobian of c, dense or scipy.sparse, with a row for each entry of c."""
        return self._default_jacobian("c", (point, *others))

    def d_jacobian(self, point: Any, *others: Any) -> Any:
        """As `c_jacobian`, for d."""
        return self._default_jacobian("d", (point, *others))

    def c_hessian_product(self, point: Any, weights: Any, vector: Any, *others: Any) -> Any:
        """The Hessian of sum(weights * c(x)), times a vector in the point's shape."""
        return self._default_product("c", (point, weights, vector, *others))

    def d_hessian_product(self, point: Any, weights: Any, vector: Any, *others: Any) -> Any:
        """As `c_hessian_product`, for d."""
        return self._default_product("d", (point, weights, vector, *others))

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
        is_given = self._given[name] is not None and not self._is_overridden(name)
        return Definition(name, self._given[name] if is_given else getattr(self, name), **parts)

    def _cone(self) -> Definition | None:
        """Return the definition of `psd`, if there is one.

        A subclass from before that hook may use the name for something that is no such function.
        """
        given = self._given.get("psd")
        if self._is_overridden("psd") and callable(getattr(type(self), "psd", None)):
            return Definition("psd", self.psd)
        return None if given is None else Definition("psd", given)

    def _has_constraint(self, name: str) -> bool:
        return self._given.get(name) is not None or self._is_overridden(name)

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

    def _default(self, name: str, x: Array) -> Function:
        if name not in self._defaults:
            definition = self._form.constraint(self._plain_definition(name), self._setting, x)
            self._defaults[name] = Function(definition, self._setting, x)
        return self._defaults[name]

    def _default_jacobian(self, name: str, arrays: tuple[Any, ...]) -> Any:
        x = self._from_arguments(arrays)
        return self._form.user_jacobian(self._default(name, x).jacobian(x))

    def _default_product(self, name: str, arguments: tuple[Any, ...]) -> Any:
        count = self._form.count
        x, vector = map(self._from_arguments, (arguments[:count], arguments[count + 1 :]))
        function, weights = self._default(name, x), arguments[count]
        if function.definition.is_complex:
            weights = [np.real(weights), np.imag(weights)]
        return self._form.shaped(
            function.hessian(x, real_array(weights, "weights").ravel())(vector)
        )

    def _from_arguments(self, arrays: tuple[Any, ...]) -> Array:
        return self._form.vector(arrays if self._form.is_list else arrays[0], "point")
