"""One function of the user's, with each derivative from the best source at hand."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from implicit_manifolds.common.arrays import Array, LinearMap, Matrix, all_finite, any_of, times
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.derivatives.automatic import Automatic
from implicit_manifolds.derivatives.calls import Calls
from implicit_manifolds.derivatives.choice import Sources
from implicit_manifolds.derivatives.definition import Definition, Setting
from implicit_manifolds.derivatives.difference_products import GradientDifferences
from implicit_manifolds.derivatives.differenced import DIFFERENCES
from implicit_manifolds.derivatives.given import Given
from implicit_manifolds.derivatives.recorded import Recorded
from implicit_manifolds.derivatives.source import RoutineError, Source, SourceError
from implicit_manifolds.derivatives.verification import hessian_matches_gradients
from implicit_manifolds.linalg.hessian import Hessian
from implicit_manifolds.linalg.jacobian import Jacobian
from implicit_manifolds.linalg.product_rows import ProductRows
from implicit_manifolds.recorder import Graph

# A Hessian on which `hess_inv` or a sensitivity rests may be off by this share.
_CURVATURE_SHARE = 1e-4

Result = TypeVar("Result")


class Function:
    """A definition g, bound to flat variables by a first call at x.

    Attributes:
        calls: The plain calls.
        given: The user's derivatives, which come first.
        source: The source of all others. It is `given` until one is needed, then automatic for as
            long as that proves right, and then differences.
    """

    def __init__(self, definition: Definition, setting: Setting, x: Array) -> None:
        self.definition, self.name = definition, definition.name
        self.calls = calls = Calls(definition, setting, x)
        self.shape, self.size, self.variables = calls.shape, calls.rows, x.size
        self.given = Given(calls)
        self.source: Source = self.given
        self._sources: Sources | None = None
        #: The recording in which kinks have been looked for, which may be the source.
        self._kink_recording: Recorded | None = None
        self._last = (x, calls.value(x))
        #: The user's latest Jacobian and its point, which a difference of Jacobians reuses.
        self._given_jacobian: tuple[Array, Matrix] | None = None
        self._had_stale_values = False

    @cached_property
    def slopes(self) -> Source:
        """The source of the Jacobian."""
        return self.given if self.given.has_jacobian else self._chosen_source()

    def value(self, x: Array) -> Array:
        """Return g(x), from a graph if that is quicker than a call."""
        if x is not self._last[0]:
            if self.source.gives_values and (values := self.source.value(x)) is not None:
                self.calls.setting.on_call()
            else:
                values = self.calls.value(x)
            self._last = (x, values)
        return self._last[1]

    def remember(self, x: Array, values: Array) -> None:
        """Cache g(x) = `values`, which `value` gave earlier, so that no call repeats it."""
        self._last = (x, values)
        if not self.source.gives_values:
            self.calls.remember(x, values)

    def jacobian(self, x: Array, *, is_rough: bool = False) -> Matrix:
        """Return the Jacobian as a matrix, which is NaN where there is none."""
        matrix = self._from_slopes(x, lambda source: source.jacobian(x, is_rough=is_rough))
        if self.slopes is self.given:
            self._given_jacobian = (x, matrix)
        return matrix

    def operator(self, x: Array, *, is_rough: bool, has_limits: bool) -> Matrix | Jacobian:
        """Return the Jacobian, which may be matrix-free. See `Source.operator`."""
        return self._from_slopes(
            x, lambda source: source.operator(x, is_rough=is_rough, has_limits=has_limits)
        )

    def product_rows(self, x: Array) -> ProductRows | None:
        """Return g as a linear function of products of matrices, if it is known to be one."""
        try:
            return None if self.given.has_hessian else self.slopes.product_rows(x)
        except SourceError as error:
            self._replace_source(x, error)
            return None

    def hessian(self, x: Array, weights: Array, *, is_rough: bool = False) -> Hessian:
        """Return Σ wᵢ ∇²gᵢ(x)."""
        if self.given.has_hessian and (hessian := self.given.hessian(x, weights)) is not None:
            return hessian
        if not any_of(weights != 0) or self.slopes.is_affine_at(x):
            return Hessian()
        # A few rough products are not worth a recording.
        source = self.source if is_rough else self._chosen_source()
        while source is not self.given:
            try:
                hessian = source.hessian(x, weights)
            except RoutineError:
                break
            except SourceError as error:
                source = self._replace_source(x, error)
                continue
            if hessian is None:
                break
            is_traced = source.is_automatic and hessian.products
            return self._with_finite_products(hessian, x, weights) if is_traced else hessian
        return self._difference_hessian(x, weights, is_rough=is_rough)

    def probe_given_hessian(self, x: Array) -> Array:
        """Return ∇²g(x) v for a cost g and a fixed v, by new calls of the user's derivatives."""
        setting, weights = self.calls.setting, np.ones(1)
        hessian = self.given.hessian(x, weights) if self.given.has_hessian else None
        hessian = hessian or self._difference_hessian(x, weights, is_rough=True)
        return hessian(setting.bounds.inward(x, setting.sizes(x), 0))

    @property
    def hessian_source(self) -> str:
        """The name of the source of second derivatives, or "zero" if g is declared linear."""
        if self.given.is_linear:
            return "zero"
        source = self.given if self.given.has_hessian else self._chosen_source()
        return source.name if source.has_hessian else DIFFERENCES

    @property
    def has_given_derivatives(self) -> bool:
        """Whether the user wrote a function for the Jacobian, the Hessian or its product."""
        return callable(self.definition.jacobian) or self.given.has_hessian

    def describe(self, by_secant: bool = False, *, is_matrix_free: bool = False) -> str:
        """Say where the derivatives come from, and why if they are not automatic."""
        first = self.slopes.name
        if is_matrix_free or self.slopes.is_matrix_free:
            first += ", matrix-free"
        if not self.given.has_hessian and self.slopes.is_affine_at(self._last[0]):
            second = "zero"
        else:
            second = "quasi-Newton" if by_secant else self.hessian_source
        fault = None if self._sources is None or self.source.is_automatic else self._sources.fault
        reason = f" ({fault})" if fault else ""
        return f"first: {first}, second: {second}{reason}"

    # Checks. Each mends or replaces what it finds wrong, and then returns False.

    def verify(
        self, x: Array, weights: Array, claimed: Array, scale: float, residual: Array | None
    ) -> bool:
        """Compare an automatic gradient with plain calls near x. See `Source.verify`."""
        try:
            return self.slopes.verify(x, weights, claimed, scale, residual)
        except SourceError as error:
            self._replace_source(x, error)
            return False

    def verify_curvature(self, x: Array, weights: Array, scale: float) -> bool:
        """Compare an automatic Hessian of `weights @ g` with the change of its gradient."""
        if self.hessian_source in ("zero", self.given.name, DIFFERENCES):
            return True
        hessian, gradient = self.hessian(x, weights), self._gradient_of(weights, is_rough=False)
        if hessian_matches_gradients(
            hessian, gradient, x, self.calls.setting, _CURVATURE_SHARE, scale
        ):
            return True
        self.source.has_hessian = False
        return False

    def verify_kinked_graph(self, x: Array, scale: float) -> bool:
        """Compare with plain calls what a lifted run has used in place of this function."""
        if not isinstance(self.slopes, Automatic):
            return True
        source = self._kink_recording or self.slopes
        try:
            is_right = source.verify_all_rows(x, scale)
        except SourceError as error:
            if source is self.source:
                self._replace_source(x, error)
            is_right = False
            self._kink_recording = None
        return is_right and self.verify_values(x)

    def verify_values(self, x: Array) -> bool:
        """Say whether all values from a graph were right, at x and since this was last asked.

        Asking forgets the wrong ones.
        """
        try:
            self.source.check_value(x)
        except SourceError as error:
            self._replace_source(x, error)
        is_right = not (self._had_stale_values or self.source.had_stale_values)
        self._had_stale_values = self.source.had_stale_values = False
        if not is_right:
            self._last = (x, self.calls.value(x))
        return is_right

    # For the lifting of kinks

    def kinked_graph(self, x: Array) -> Graph | None:
        """Return g's graph at x, if g may have kinks. A traced function is recorded for it."""
        if not self.slopes.may_have_cusps:
            return None
        if self.definition.graph is not None or self.has_given_derivatives:
            return self.definition.graph
        try:
            if isinstance(self.source, Recorded):
                self._kink_recording = self.source
            self._kink_recording = self._kink_recording or Recorded(
                self.calls, x, gives_values=False
            )
            return self._kink_recording.lasting_graph(x)
        except SourceError:
            return None

    def count_value(self, x: Array) -> None:
        """Count a value that a lifted graph gave. A function with effects is to see the point."""
        if self._kink_recording is not None and self._kink_recording.has_effects:
            self.calls.value_at_equal_point(x)
        else:
            self.calls.setting.on_call()

    def _chosen_source(self) -> Source:
        """Return the source of the derivatives that were not given, choosing it on first use."""
        if self._sources is None:
            sources = Sources(self.calls, self.given)
            self.source = sources.next(self.calls.first_point)
            self._sources = sources
        return self.source

    def _replace_source(self, x: Array, error: SourceError) -> Source:
        """Fall back on the next source that works at x, and return it."""
        assert self._sources is not None
        self._had_stale_values |= self.source.had_stale_values
        self._sources.note(error)
        self.source = self._sources.next(x)
        if not self.given.has_jacobian:
            self.slopes = self.source
        return self.source

    def _from_slopes(self, x: Array, ask: Callable[[Source], Result]) -> Result | Array:
        """Return `ask(slopes)`, replacing each source that fails. NaN if x has no Jacobian."""
        while x is self._last[0] or self.given.is_linear or all_finite(x):
            try:
                return ask(self.slopes)
            except RoutineError:
                break
            except SourceError as error:
                self._replace_source(x, error)
        return np.full((self.size, x.size), np.nan)

    def _gradient_of(self, weights: Array, *, is_rough: bool) -> LinearMap:
        """Return the map x ↦ Σ wᵢ ∇gᵢ(x)."""

        def gradient(x: Array) -> Array:
            if self._given_jacobian is not None and x is self._given_jacobian[0]:
                return times(weights, self._given_jacobian[1])
            jacobian = self.operator(x, is_rough=is_rough, has_limits=False)
            if isinstance(jacobian, Jacobian):
                return jacobian.transpose_times(weights)
            return times(weights, jacobian)

        return gradient

    @cached_property
    def _gradient_differences(self) -> GradientDifferences:
        return GradientDifferences(self.calls.setting)

    def _difference_hessian(self, x: Array, weights: Array, *, is_rough: bool) -> Hessian:
        gradient = self._gradient_of(weights, is_rough=is_rough)
        return self._gradient_differences.hessian(gradient, self.slopes, x, is_rough=is_rough)

    def _with_finite_products(self, hessian: Hessian, x: Array, weights: Array) -> Hessian:
        """Take differences for any product that a NaN in a branch not taken has spoilt."""
        by_differences = functools.cache(
            lambda: self._difference_hessian(x, weights, is_rough=False)
        )

        def product(vector: Array) -> Array:
            result = hessian(vector)
            return result if math.isfinite(result.dot(result)) else by_differences()(vector)

        return Hessian.of(product)
