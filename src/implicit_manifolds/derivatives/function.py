"""One function of the user's, with first and second derivatives from the best source at hand."""

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from implicit_manifolds.common.arrays import (
    Array,
    Matrix,
    Shape,
    Sparse,
    all_finite,
    times,
    with_entries,
)
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.common.validation import (
    BufferWatch,
    function_result,
    is_alike,
    real_matrix,
    real_vector,
    require_dense_fits,
)
from implicit_manifolds.derivatives.backend import is_jax_array, load_backend, watched_call
from implicit_manifolds.derivatives.choice import Sources
from implicit_manifolds.derivatives.definition import Definition, Setting
from implicit_manifolds.derivatives.difference_gradient import DifferenceGradient
from implicit_manifolds.derivatives.difference_jacobian import (
    DifferenceJacobian,
)
from implicit_manifolds.derivatives.difference_products import DifferenceProduct
from implicit_manifolds.derivatives.differences import CENTRAL_STEP, FORWARD_STEP
from implicit_manifolds.derivatives.recorded import Recorded
from implicit_manifolds.derivatives.source import RoutineError, Source, SourceError, Subject
from implicit_manifolds.derivatives.stacked import Stacked
from implicit_manifolds.errors import InputError, reraise_interruption
from implicit_manifolds.linalg.hessian import Hessian, as_hessian
from implicit_manifolds.linalg.iterative_factors import may_be_matrix_free
from implicit_manifolds.linalg.jacobian import Jacobian, MatrixFreeJacobian, as_jacobian
from implicit_manifolds.linalg.patterns import PatternTracker
from implicit_manifolds.recorder.graph.function import Graph
from implicit_manifolds.recorder.routines import is_from_routine

DIFFERENCES = "finite differences"
# For differences of a Jacobian that is itself by rough differences.
_ROUGH_PRODUCT_STEP = 1e-4

Found = TypeVar("Found")


class Function:
    """A definition, bound to flat variables by a first call at `x`.

    A derivative is the user's, or else automatic for as long as that proves right, or else a
    difference. A rough one may be good to only half the digits, for half the calls.
    """

    def __init__(self, definition: Definition, setting: Setting, x: Array) -> None:
        self.definition, self._setting, self._first_point = definition, setting, x
        self.name, self.point_shape = definition.name, setting.shape
        self._result_name = f"The result of {self.name}"
        self._backend_name = definition.backend or setting.backend
        self._backend = load_backend(self._backend_name)(definition.function, setting.shape)
        first, self._has_state = self._first_call(x)
        self.first_value = function_result(first, self.name)
        self.shape: Shape = self.first_value.shape
        self.size, self.variables = math.prod(self.shape), x.size
        self._last = self._last_call = (x, self.first_value.ravel())
        given = definition.jacobian
        #: Whether the user declared it so.
        self.is_linear = not (given is None or callable(given) or isinstance(given, str))
        self._reuse = BufferWatch()
        self._last_sparse: Sparse | None = None
        self._source: Source | None = None
        self._sources: Sources | None = None
        #: The recording whose kinks have been looked for.
        self._recorded: Recorded | None = None
        self._simulates = False
        self._had_stale_values, self._product_step, self._has_given_products = False, 0.0, False

    def value(self, x: Array) -> Array:
        """Flat points are never changed in place, so identity finds the last one."""
        if x is not self._last[0]:
            source = self._source
            if source is None or not source.gives_values or (values := source.value(x)) is None:
                values = self._known(x)
            else:
                self._setting.on_call()
            self._last = (x, values)
        return self._last[1]

    def had_stale_values(self, x: Array) -> bool:
        """Whether values from a graph have proved wrong, at x or since this was last asked."""
        if self._source is not None:
            self._from_source(x, lambda source: source.confirm(x))
        had_stale_values, self._had_stale_values = self._had_stale_values, False
        return had_stale_values

    def plain_value(self, x: Array) -> Array:
        return self._flat(self._backend.plain_value(x))

    def called_value(self, x: Array) -> Array:
        """Return the values by a call that is counted, unless the last call was at x."""
        return self._last_call[1] if np.array_equal(x, self._last_call[0]) else self._known(x)

    def note_value(self, x: Array) -> None:
        """Count a value that a lifted graph gave. A function with effects is to see the point."""
        if self._recorded is not None and self._recorded.has_effects:
            self.called_value(x)
        else:
            self._setting.on_call()

    def kinked_graph(self, x: Array) -> Graph | None:
        """Return its graph at x, if it has one with kinks. One that autograd traces is recorded."""
        if self.definition.graph is not None:
            return self.definition.graph if self.definition.graph.may_have_kinks else None
        if self.has_given_derivatives or not self.may_have_cusps:
            return None
        assert self._sources is not None
        try:
            source = self._source if isinstance(self._source, Recorded) else self._recorded
            self._recorded = source or self._sources.recorded(x)
            return self._recorded.lasting_graph(x)
        except SourceError:
            return None

    def may_be_on_cusp(self, x: Array) -> bool:
        if not self.may_have_cusps:
            return False
        return not isinstance(self._source, Recorded) or self._source.is_on_cusp(x)

    def agrees_near(self, x: Array, scale: float) -> bool:
        """Compare its automatic derivatives with plain calls, where no slope has been claimed."""
        if self.jacobian_source in ("user", DIFFERENCES):
            return True
        assert self._source is not None
        source = self._recorded or self._source
        try:
            is_right = source.verify_somehow(x, scale)
        except SourceError as error:
            if source is self._source:
                self._replace_source(x, error)
            is_right, self._recorded = False, None
        return is_right and not self.had_stale_values(x)

    def remember(self, x: Array, values: Array) -> None:
        self._last = (x, values)
        if self._source is None or not self._source.gives_values:
            self._last_call = self._last

    def operator(self, x: Array, *, is_rough: bool, has_limits: bool) -> Matrix | Jacobian:
        """Return the Jacobian, which is left matrix-free where forming it would cost more.

        `has_limits` tells whether the problem has any bound or inequality.
        """
        if callable(given := self.definition.jacobian) and all_finite(x):
            return self._as_operator(given(self._shaped(x)))
        if given is None and may_be_matrix_free(self.size, x.size) and all_finite(x):
            with contextlib.suppress(RoutineError):
                found = self._from_source(x, lambda s: s.operator(x, has_limits=has_limits))
                if found is not None:
                    return found
        return self.jacobian(x, is_rough=is_rough)

    @property
    def row_noise(self) -> Array | None:
        """The noise in each row, if differences have measured any or a routine gives it."""
        if self._source is not None and self._source.roughness is not None:
            return self._source.roughness
        differences = vars(self).get("_difference_jacobian")
        return None if differences is None else differences.measured_noise

    @property
    def routine_noise(self) -> Array | None:
        """How far the tolerances of SciPy's routines let each value be off."""
        return None if self._source is None else self._source.noise

    @property
    def gradient_is_expensive(self) -> bool:
        return self.jacobian_source == DIFFERENCES or bool(self._source and self._source.is_dear)

    def partial_hessian(self, x: Array) -> Hessian | None:
        """Return what is known of its curvature, if that through a routine is not."""
        source = self._source
        return (
            source.partial_hessian(x) if isinstance(source, Recorded) and source.is_dear else None
        )

    def jacobian(self, x: Array, *, is_rough: bool = False) -> Matrix:
        given = self.definition.jacobian
        if self.is_linear:
            return self._constant_jacobian
        if x is not self._last[0] and not all_finite(x):
            return np.full((self.size, x.size), np.nan)
        if callable(given):
            return self._as_jacobian(given(self._shaped(x)))
        try:
            if (matrix := self._from_source(x, lambda source: source.jacobian(x))) is not None:
                return matrix
        except RoutineError:
            return np.full((self.size, x.size), np.nan)
        if (gradient := self.difference_gradient) is not None:
            return gradient(x, float(self.value(x)[0]), is_rough=is_rough)[None]
        return self._difference_jacobian(x, self.value(x), is_rough=is_rough)

    def hessian(self, x: Array, weights: Array, *, is_rough: bool = False) -> Hessian:
        """The Hessian of `weights @ function`."""
        given, name = self.definition, f"The Hessian of {self.name}"
        if self.is_linear:
            return Hessian()
        if given.hessian is not None:
            matrix = given.hessian(self._shaped(x), self._like_value(weights))
            if matrix is None:
                return self._without_given_hessian(x, weights)
            return as_hessian(matrix, name, self.point_shape)
        if (multiply := given.hessian_product) is not None:
            at = (self._shaped(x), self._like_value(weights))
            instead = functools.cache(lambda: self._without_given_hessian(x, weights))

            def product(vector: Array) -> Array:
                result = multiply(*at, self._shaped(vector))
                return instead()(vector) if result is None else real_vector(result, name, x.size)

            return Hessian.of(product)
        if not weights.any() or self.seems_linear(x):
            return Hessian()
        if is_rough and callable(given.jacobian) and self._sources is None:
            return self._difference_hessian(x, weights, is_rough)  # a few are not worth a recording
        if (hessian := self._from_source(x, lambda s: s.hessian(x, weights))) is not None:
            return self._finite(hessian, x, weights) if hessian.products else hessian
        if (gradient := self.difference_gradient) is not None:
            along = gradient.hessian(x)
            return Hessian.of(lambda vector: weights[0] * along(vector))
        return self._difference_hessian(x, weights, is_rough)

    def seems_linear(self, x: Array) -> bool:
        """Whether it was declared linear, or has behaved so up to x."""
        if self.is_linear or callable(self.definition.jacobian):
            return self.is_linear
        if (source := self._automatic) is not None:
            return source.is_affine_at(x)
        if self.difference_gradient is not None:
            return False
        return self._difference_jacobian.is_affine_at(x, self.value(x))

    def verify(
        self, x: Array, weights: Array, claimed: Array, scale: float, residual: Array | None
    ) -> bool:
        """Compare `claimed`, the gradient of `weights @ function`, with plain calls near x.

        False if an automatic derivative was wrong. It is then mended or replaced.
        """
        if self.jacobian_source in ("user", DIFFERENCES) or (source := self._source) is None:
            return True
        try:
            return source.verify(x, weights, claimed, scale, residual)
        except SourceError as error:
            self._replace_source(x, error)
            return False

    @property
    def jacobian_source(self) -> str:
        if self.is_linear or callable(self.definition.jacobian):
            return "user"
        return DIFFERENCES if (source := self._automatic) is None else source.name

    @property
    def hessian_source(self) -> str:
        if self.is_linear:
            return "zero"
        if self.has_given_hessian:
            return "user"
        source = self._automatic
        return source.name if source and source.has_hessian else DIFFERENCES

    @property
    def has_given_hessian(self) -> bool:
        given = self.definition
        return not self.is_linear and bool(given.hessian or given.hessian_product)

    @property
    def has_given_derivatives(self) -> bool:
        return callable(self.definition.jacobian) or self.has_given_hessian

    @property
    def product_work(self) -> float:
        """About how many microseconds a product with an automatic Hessian takes; 0 if slight."""
        if self.hessian_source in ("user", "zero") or self._source is None:
            return 0.0
        return self._source.work

    @property
    def is_matrix_free(self) -> bool:
        return self._has_given_products or bool(self._source and self._source.is_matrix_free)

    @property
    def may_have_kinks(self) -> bool:
        """Whether its recording has an operation such as abs or max."""
        return isinstance(self._source, Recorded) and self._source.has_kinks

    @property
    def may_have_cusps(self) -> bool:
        """Whether it is known to have an abs, a maximum, a root or eigenvalues."""
        if (graph := self.definition.graph) is not None:
            return graph.may_have_kinks
        is_automatic = self.jacobian_source not in ("user", DIFFERENCES)
        return is_automatic and self._source is not None and self._source.may_have_cusps

    @property
    def has_eigenvalues(self) -> bool:
        return isinstance(self._source, Recorded) and self._source.has_eigenvalues

    @property
    def whole_graph(self) -> Graph | None:
        """Its recording, if that holds at every point, and a call has no effects."""
        source = None if self.has_given_derivatives or self.is_linear else self._automatic
        return source.whole_graph if isinstance(source, Recorded) else None

    @property
    def difference_gradient(self) -> DifferenceGradient | None:
        """The source of a cost's gradient, if that is by real differences."""
        is_cost = self._setting.local_constraints is not None and self.definition.jacobian != "cs"
        return self._gradient if is_cost and self.jacobian_source == DIFFERENCES else None

    def describe(self, by_secant: bool = False) -> str:
        """Where the derivatives come from, and why if they are not automatic."""
        first = self.jacobian_source + ", matrix-free" * self.is_matrix_free
        if not self.has_given_hessian and self.seems_linear(self._last[0]):
            second = "zero"
        else:
            second = "quasi-Newton" if by_secant else self.hessian_source
        fault = None if self._sources is None or self._source else self._sources.fault
        return f"first: {first}, second: {second}{f' ({fault})' if fault else ''}"

    def _without_given_hessian(self, x: Array, weights: Array) -> Hessian:
        """Forget a Hessian that returns None, as a stub in a script for gradient methods does."""
        self.definition = replace(self.definition, hessian=None, hessian_product=None)
        return self.hessian(x, weights)

    def _first_call(self, x: Array) -> tuple[Any, bool]:
        self._setting.on_call()
        if isinstance(function := self.definition.function, Stacked):
            return function.first_value, False
        first, has_state = watched_call(function, lambda: self._backend.argument(x))
        if self._backend_name == "auto" and is_jax_array(first):
            # Loading JAX's backend turns on double precision, so the value is taken again.
            self._backend_name, self._backend = (
                "jax",
                load_backend("jax")(function, self.point_shape),
            )
            first = function(self._shaped(x))
        return first, has_state

    @property
    def _automatic(self) -> Source | None:
        """It is chosen when it is first needed."""
        given, setting = self.definition, self._setting
        if self._sources is not None or self._backend_name == "differences":
            return self._source
        if isinstance(given.jacobian, str) or given.has_step:
            return None
        subject = Subject(
            self.name,
            given.function,
            self.size,
            setting,
            self._flat_value,
            self._known,
            self._has_state,
            self._require_dense_fits,
            self._given_pattern(True),
        )
        is_bare = given.jacobian is None
        sources = Sources(subject, self._backend_name, self._backend, gives_values=is_bare)
        source = sources.next(self._first_point)
        self._sources = sources
        return self._adopt(source)

    def _from_source(self, x: Array, ask: Callable[[Source], Found]) -> Found | None:
        while (source := self._automatic) is not None:
            try:
                return ask(source)
            except SourceError as error:
                self._replace_source(x, error)
            finally:
                self._had_stale_values, source.had_stale_values = (
                    self._had_stale_values or source.had_stale_values,
                    False,
                )
        return None

    def _replace_source(self, x: Array, error: SourceError) -> None:
        assert self._sources is not None and self._source is not None  # noqa: PT018
        self._had_stale_values |= self._source.had_stale_values
        self._sources.note(error)
        self._source = None
        self._adopt(self._sources.next(x))

    def _adopt(self, source: Source | None) -> Source | None:
        assert self._sources is not None
        if source is None and self._backend_name == "autograd":
            raise InputError(
                f"autograd cannot trace {self.name} ({self._sources.fault}). Give the derivatives, "
                "or use backend='auto' to fall back on finite differences."
            )
        if source is None and self._setting.backend == "auto":
            self._backend = load_backend("auto")(self.definition.function, self.point_shape)
        self._source = source
        self._simulates |= source is not None and source.simulates
        return source

    def _finite(self, hessian: Hessian, x: Array, weights: Array) -> Hessian:
        """A NaN in a branch that is not taken can spoil a traced product, but not a gradient."""
        by_differences = functools.cache(lambda: self._difference_hessian(x, weights, False))

        def product(vector: Array) -> Array:
            found = hessian(vector)
            return found if math.isfinite(found.dot(found)) else by_differences()(vector)

        return Hessian.of(product)

    def _known(self, x: Array) -> Array:
        if x is not self._last_call[0]:
            self._last_call = (x, real_vector(self._call(x), self._result_name, self.size))
        return self._last_call[1]

    @cached_property
    def _gradient(self) -> DifferenceGradient:
        def cost(x: Array) -> float:
            result = self._call(x)
            return result if isinstance(result, float) else float(self._flat(result)[0])

        return DifferenceGradient(cost, self.definition, self._setting, self._last[0])

    @cached_property
    def _difference_jacobian(self) -> DifferenceJacobian:
        def call(x: Any) -> Any:
            return np.ravel(self._call(x)) if x.dtype.kind == "c" else self._flat_value(x)

        return DifferenceJacobian(
            call,
            self.definition,
            self._setting,
            self._require_dense_fits,
            self._given_pattern(False),
        )

    def _difference_hessian(self, x: Array, weights: Array, is_rough: bool) -> Hessian:
        def gradient(y: Array) -> Array:
            if self.is_matrix_free:
                return as_jacobian(
                    self.operator(y, is_rough=is_rough, has_limits=False)
                ).transpose_times(weights)
            return times(weights, self.jacobian(y, is_rough=is_rough))

        step = self._product_step or FORWARD_STEP
        if self.gradient_is_expensive:
            step = (
                _ROUGH_PRODUCT_STEP if is_rough or self.routine_noise is not None else CENTRAL_STEP
            )
        product = DifferenceProduct(gradient, x, self._setting, step)
        if not (self.gradient_is_expensive or is_rough):
            product.find_poles()
            if self.jacobian_source == "user" and not self._product_step:
                self._product_step = product.step = product.step_above_noise()
        return Hessian.of(product)

    @cached_property
    def _constant_jacobian(self) -> Matrix:
        return self._as_jacobian(self.definition.jacobian)

    def _given_pattern(self, by_rows: bool) -> PatternTracker | None:
        """Autodiff's passes read groups of rows, and differences read groups of columns."""
        if self.definition.sparsity is None:
            return None
        name = f"The sparsity pattern of {self.name}"
        matrix = real_matrix(self.definition.sparsity, name, self.shape, self._setting.shape)
        pattern = abs(sp.csr_array(matrix if by_rows else matrix.T))
        pattern.eliminate_zeros()
        pattern.sort_indices()

        def refuse(*entry: int) -> None:
            raise InputError(
                f"{name} lacks entry {entry if by_rows else entry[::-1]}, where the Jacobian is "
                "not zero. Add it, or leave the pattern out."
            )

        return PatternTracker(pattern, refuse, has_forward=by_rows)

    def _require_dense_fits(self) -> None:
        width, limit = self._first_point.size, self._setting.dense_limit
        if self.size > 1:  # a gradient is no larger than the point
            require_dense_fits(self.size, width, limit, f"The Jacobian of {self.name}")

    def _as_operator(self, value: Any) -> Matrix | Jacobian:
        if isinstance(value, Jacobian):
            self._has_given_products = value.is_matrix_free
            return value
        if not isinstance(value, LinearOperator):
            return self._as_jacobian(value)
        self._has_given_products, shape = True, (self.size, self._first_point.size)
        name = f"The Jacobian of {self.name}"
        if value.shape != shape:
            raise InputError(f"{name} has shape {value.shape}, but it must have shape {shape}.")
        return MatrixFreeJacobian(
            shape,
            lambda vector: real_vector(value.matvec(vector), name, shape[0]),
            lambda weights: real_vector(value.rmatvec(weights), name, shape[1]),
            lambda: self._as_jacobian(value),
        )

    def _as_jacobian(self, value: Any) -> Matrix:
        if isinstance(value, Jacobian):
            return value.matrix
        if isinstance(value, LinearOperator):
            self._require_dense_fits()
            value = np.transpose(value.rmatmat(np.eye(self.size)))
        last = self._last_sparse
        if last is not None and is_alike(value, last):
            return with_entries(last, value.data.copy())
        if not sp.issparse(value):
            self._require_dense_fits()
        copy = self.is_linear or self._reuse.needs_copy(value)
        name = f"The Jacobian of {self.name}"
        matrix = real_matrix(value, name, self.shape, self._setting.shape, copy=copy)
        self._last_sparse = None if isinstance(matrix, np.ndarray) else matrix
        return matrix

    def _call(self, x: Array) -> Any:
        if not all_finite(x):  # no function of the user's is called at such a point
            return np.full(self.shape, np.nan)
        self._setting.on_call()
        is_plain = self._has_state or (self._source is None and self._sources is not None)
        try:
            return self._backend.plain_value(x) if is_plain else self._backend.value(x)
        except (ArithmeticError, ValueError, RuntimeError, IndexError) as error:
            reraise_interruption(error)
            if not (self._simulates or is_from_routine(error)):
                raise
            return np.full(self.shape, np.nan)  # the step shrinks

    def _flat_value(self, x: Array) -> Array:
        return self._flat(self._call(x))

    def _flat(self, result: Any) -> Array:
        return real_vector(result, self._result_name, self.size)

    def _shaped(self, x: Array) -> Array:
        return x.reshape(self._setting.shape).copy()

    def _like_value(self, weights: Array) -> Array:
        return weights.reshape(self.shape or (1,)).copy()
