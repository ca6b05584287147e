"""Which source gives the derivatives that the user did not, and which it falls back on."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.derivatives.autograd_backend import AutogradBackend, Trace
from implicit_manifolds.derivatives.backend import load_backend
from implicit_manifolds.derivatives.calls import Calls
from implicit_manifolds.derivatives.differenced import DifferencedCost, DifferencedRows
from implicit_manifolds.derivatives.given import Given
from implicit_manifolds.derivatives.recorded import Recorded
from implicit_manifolds.derivatives.source import Source, SourceError
from implicit_manifolds.derivatives.traced import Traced, tracing
from implicit_manifolds.errors import InputError
from implicit_manifolds.recorder import PrivateCopy

# A longer trace works on single numbers, which a recording does far quicker.
_MAX_BRIEF_OPERATIONS = 300
# A scalar function whose arrays have this many entries for each variable is quicker by autograd,
# which keeps an array whole where a graph has a node for each entry.
_WIDTH_PER_VARIABLE = 16
# Arrays of up to this many entries are recorded, however few the variables.
_MIN_WIDTH = 10_000
# Arrays of more entries are left to autograd, however many the variables.
_MAX_WIDTH = 100_000


class _Candidate(NamedTuple):
    """A source that has yet to be tried."""

    #: How a message begins that says why it failed.
    refusal: str
    #: Builds the source at the point where it is first used, or raises SourceError.
    make: Callable[[Array], Source]


class Sources:
    """The sources of one function, best first."""

    def __init__(self, calls: Calls, given: Given) -> None:
        self._calls, self._given = calls, given
        self._candidates = self._automatic_candidates()
        self._refusal = ""
        self._suits_autograd = False
        #: Why the most capable source failed, if one has.
        self.fault: str | None = None

    def next(self, x: Array) -> Source:
        """Return the best source that works at x. Raises InputError if autograd must, and fails."""
        calls = self._calls
        calls.evaluate = calls.backend.plain_value
        for candidate in self._candidates:
            self._refusal = candidate.refusal
            try:
                return candidate.make(x)
            except SourceError as error:
                self.note(error)
        if calls.backend_name == "autograd" and self.fault:
            raise InputError(
                f"autograd cannot trace {calls.name} ({self.fault}). Give the derivatives, "
                "or use backend='auto' to fall back on finite differences."
            )
        if self._given.has_jacobian:
            return self._given
        is_cost = calls.setting.local_constraints is not None and calls.definition.jacobian != "cs"
        return DifferencedCost(calls, x) if is_cost else DifferencedRows(calls)

    def note(self, error: SourceError) -> None:
        """Record why the latest source has failed."""
        self._suits_autograd |= error.suits_autograd
        if self._refusal:
            self.fault = f"{self._refusal} {self._calls.name}: {error}"

    def _automatic_candidates(self) -> Iterator[_Candidate]:
        calls, name = self._calls, self._calls.backend_name
        asks_for_differences = isinstance(calls.definition.jacobian, str) or name == "differences"
        if asks_for_differences or calls.definition.has_step:
            return
        if name == "torch":
            yield _Candidate("torch cannot trace", lambda x: Traced(calls, calls.backend, name, x))
        elif calls.uses_jax:
            yield _Candidate("jax cannot trace", self._by_jax)
        else:
            yield from self._candidates_for_numpy()

    def _candidates_for_numpy(self) -> Iterator[_Candidate]:
        """Yield a recording and autograd. Each failure may change what comes after it."""
        calls = self._calls
        record = functools.partial(Recorded, calls, gives_values=not self._given.has_jacobian)
        is_asked_for = calls.backend_name == "autograd" or calls.setting.prefers_autograd
        self._suits_autograd = is_asked_for
        if calls.rows == 1 and not is_asked_for:
            widest = min(max(_WIDTH_PER_VARIABLE * calls.first_point.size, _MIN_WIDTH), _MAX_WIDTH)
            yield _Candidate("cannot record", functools.partial(record, widest=widest))
            if not self._suits_autograd:
                return
        if self._suits_autograd:
            yield _Candidate("", functools.partial(self._by_autograd, is_brief=True))
        yield _Candidate("cannot record", record)
        if self._suits_autograd:
            trace = functools.partial(self._by_autograd, is_brief=False, is_closed=not is_asked_for)
            yield _Candidate("", trace)

    def _by_jax(self, x: Array) -> Source:
        """Trace and compile the function, or a copy if it would keep JAX's tracers."""
        calls, jax_backend = self._calls, load_backend("jax")
        function, shape = calls.definition.function, calls.setting.shape
        copy = PrivateCopy(function, is_closed=False, deadline=calls.setting.deadline)
        with contextlib.suppress(SourceError), tracing():  # JAX may know its classes alone
            jax_backend(copy, shape).plain_value(x)
        if copy.has_effects:
            return Traced(calls, jax_backend(copy, shape), "jax", x)
        backend = jax_backend(function, shape)
        source = Traced(calls, backend, "jax", x)
        calls.evaluate = backend.value
        return source

    def _by_autograd(self, x: Array, *, is_brief: bool, is_closed: bool = True) -> Source:
        """Trace a copy, which keeps the boxes from the user and calls autograd's NumPy.

        Only a user who asked for autograd has a function traced whatever libraries it calls.
        """
        calls, setting = self._calls, self._calls.setting
        values = calls.value(x)
        copy = PrivateCopy(
            calls.definition.function,
            is_for_autograd=True,
            is_closed=is_closed,
            deadline=setting.deadline,
        )
        with tracing():
            trace = Trace(
                copy, x.reshape(setting.shape), _MAX_BRIEF_OPERATIONS if is_brief else np.inf
            )
            traced = np.ravel(trace.value).astype(float)
        if is_brief and copy.has_effects:
            raise SourceError("it keeps values from one call to the next")
        size = np.abs(values).max(initial=1.0, where=np.isfinite(values))
        if traced.shape != values.shape or not np.allclose(
            traced, values, rtol=0, atol=1e-6 * size, equal_nan=True
        ):
            raise SourceError("it returns other values when it is traced")
        source = Traced(calls, AutogradBackend(copy, setting.shape), "autograd", x)
        source.product_work, source.may_have_cusps = trace.work, trace.may_have_cusps
        source.sparse_matrices = trace.sparse_matrices
        return source
