"""A user's metric G(x), known by its products G(x) v, and its derivatives in x."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array, LinearMap, norm
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.intervals import Box, join_boxes
from implicit_manifolds.common.tracing import concatenated
from implicit_manifolds.derivatives.definition import Definition, Setting
from implicit_manifolds.derivatives.function import Function
from implicit_manifolds.errors import InputError
from implicit_manifolds.linalg.jacobian import Jacobian, as_jacobian, random_probes
from implicit_manifolds.problem.form import Form, leaves

# ⟨u, G v⟩ and ⟨v, G u⟩ may differ by this share of their terms.
_ASYMMETRY = 1e-8


class Metric:
    """G(x), given by the user's `product` G(x) v of arrays in `form`. It is first called at x.

    Below, B(v) is the Jacobian of G(x) v in x, so that B(v) u is the change of G along u, times v.
    """

    def __init__(
        self, product: Callable[..., Any], form: Form, tangents: Form, setting: Setting, x: Array
    ) -> None:
        #: The form of tangent vectors, which have no entries for inequalities.
        self.tangents = tangents
        self._flat_product = _FlatProduct(product, form)
        self._setting, self._first_point = setting, x

    @cached_property
    def function(self) -> Function:
        """G(x) v as a function of z = (x, v), with automatic derivatives."""
        n = self._first_point.size
        probes = random_probes(n)
        bounds = join_boxes([self._setting.bounds, Box(np.full(n, -np.inf), np.full(n, np.inf))])
        setting = replace(self._setting, shape=(2 * n,), bounds=bounds, memory={})
        z = np.concatenate([self._first_point, probes[0]])
        function = Function(Definition("metric", self._flat_product), setting, z)
        if function.size != n:
            raise InputError("metric must return an array with the shape of its vector.")
        jacobian = as_jacobian(function.operator(z, is_rough=False, has_limits=False))
        function.verify(z, probes[1], jacobian.transpose_times(probes[1]), 0.0, None)
        return function

    def times(self, x: Array, vector: Array) -> Array:
        """Return G(x) v, by a plain call."""
        return self.function.calls.uncounted(np.concatenate([x, vector]))

    def derivative_products(self, x: Array, vector: Array) -> tuple[LinearMap, LinearMap]:
        """Return the products with B(v) and with its transpose."""
        n = x.size
        z = np.concatenate([x, vector])
        jacobian: Jacobian = as_jacobian(
            self.function.operator(z, is_rough=False, has_limits=False)
        )
        return (
            lambda move: jacobian.times(np.concatenate([move, np.zeros(n)])),
            lambda weights: jacobian.transpose_times(weights)[:n],
        )

    def require_symmetric(self, x: Array, tangent_a: Array, tangent_b: Array) -> None:
        """Raise InputError unless ⟨a, G b⟩ = ⟨b, G a⟩, to within rounding."""
        product_a, product_b = self.times(x, tangent_a), self.times(x, tangent_b)
        terms = norm(tangent_a) * norm(product_b) + norm(tangent_b) * norm(product_a)
        if abs(tangent_a @ product_b - tangent_b @ product_a) > _ASYMMETRY * terms:
            raise InputError(
                "metric is not symmetric: vdot(u, metric(x, v)) must equal vdot(v, metric(x, u)) "
                "for tangent vectors. Make it linear in the vector, with a symmetric matrix."
            )


def not_positive() -> InputError:
    """Return the error for a metric with ⟨v, G v⟩ ≤ 0 on some tangent vector."""
    return InputError(
        "metric is not positive, or not finite, on the tangent vectors at this point: "
        "vdot(v, metric(x, v)) must be above zero. Add bounds or inequalities that keep x where "
        "it is."
    )


class _FlatProduct:
    """Takes (x, v) as one flat vector, and gives G(x) v in the layout of x."""

    #: The attributes that a recording must copy.
    _user_code = ("_product",)

    def __init__(self, product: Callable[..., Any], form: Form) -> None:
        self._product, self._form = product, form
        self._pair = Form.joined([form, form])
        parts = (part for leaf in form.leaves for part in (leaf.real, leaf.imaginary))
        places = [np.arange(form.size)[part] for part in parts if part is not None]
        # The permutation from the arrays' parts, one after another, to their places in x.
        self._order = np.argsort(np.concatenate(places))

    def __call__(self, z: Any) -> Any:
        form = self._form
        result = self._product(*self._pair.arrays(z))
        if form.is_plain:
            return result
        arrays = leaves(result) if form.is_list else [result]
        if [getattr(array, "shape", ()) for array in arrays] != [a.shape for a in form.leaves]:
            raise InputError("metric must return arrays with the shapes of its vector.")
        parts = []
        for leaf, array in zip(form.leaves, arrays, strict=True):
            parts += [array] if leaf.imaginary is None else [(array + 0j).real, (array + 0j).imag]
        return concatenated(parts)[self._order]
