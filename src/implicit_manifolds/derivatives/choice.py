"""Which automatic derivatives a function gets, and which it falls back on."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.derivatives.autograd_backend import (
    AutogradBackend,
    Trace,
    autograd_stand_in,
)
from implicit_manifolds.derivatives.backend import Backend
from implicit_manifolds.derivatives.recorded import Recorded
from implicit_manifolds.derivatives.source import Source, SourceError, Subject
from implicit_manifolds.derivatives.traced import Traced, tracing
from implicit_manifolds.recorder.sandbox import Sandbox

# A longer trace works on single numbers, which a recording does far quicker.
_BRIEF = 300
# A scalar function whose arrays have this many entries for each variable, or in all, is quicker by
# autograd, which keeps an array whole where a graph has a node for each entry.
_WIDE_A_VARIABLE, _WIDE = 16, (10_000, 100_000)
_HAS_STATE = "it keeps values from one call to the next"


@dataclass(frozen=True)
class Candidate:
    """`make` takes the point at which the source is first used."""

    #: How a message begins that says why it failed.
    refusal: str
    make: Callable[[Array], Source]


class Sources:
    """The sources of one function, best first. `backend` is for the name of JAX or PyTorch."""

    def __init__(
        self, subject: Subject, name: str, backend: Backend, *, gives_values: bool
    ) -> None:
        self._subject, self._gives_values = subject, gives_values
        self._candidates = self._in_order(name, backend)
        self._refusal, self._suits_autograd = "", False
        #: Why the most capable source failed, if one has.
        self.fault: str | None = None

    def next(self, x: Array) -> Source | None:
        for candidate in self._candidates:
            self._refusal = candidate.refusal
            try:
                return candidate.make(x)
            except SourceError as error:
                self.note(error)
        return None

    def recorded(self, x: Array) -> Recorded:
        """Record the function beside the source in use. Raises SourceError."""
        return Recorded(self._subject, x, gives_values=False)

    def note(self, error: SourceError) -> None:
        """The latest source has failed."""
        self._suits_autograd |= error.suits_autograd
        if self._refusal:
            self.fault = f"{self._refusal} {self._subject.name}: {error}"

    def _in_order(self, name: str, backend: Backend) -> Iterator[Candidate]:
        if name in ("jax", "torch"):
            yield Candidate(f"{name} cannot trace", lambda x: self._foreign(name, backend, x))
            return
        subject, gives_values = self._subject, self._gives_values
        record = functools.partial(Recorded, subject, gives_values=gives_values)
        self._suits_autograd = is_asked_for = name == "autograd" or subject.setting.prefers_autograd
        if subject.rows == 1 and not self._suits_autograd:
            widest = np.clip(_WIDE_A_VARIABLE * subject.setting.bounds.lower.size, *_WIDE)
            yield Candidate("cannot record", functools.partial(record, widest=widest))
            if not self._suits_autograd:
                return
        if self._suits_autograd:
            yield Candidate("", functools.partial(self._autograd, is_brief=True))
        yield Candidate("cannot record", record)
        if self._suits_autograd:
            trace = functools.partial(self._autograd, is_brief=False, is_closed=not is_asked_for)
            yield Candidate("", trace)

    def _foreign(self, name: str, backend: Backend, x: Array) -> Source:
        if name == "jax" and self._subject.has_state:  # it would be left holding JAX's tracers
            raise SourceError(_HAS_STATE)
        return Traced(self._subject, backend, name, x)

    def _autograd(self, x: Array, *, is_brief: bool, is_closed: bool = True) -> Source:
        """Trace a copy, which keeps the boxes from the user and calls autograd's NumPy.

        Only a user who asked for autograd has a function traced whatever libraries it calls.
        """
        subject, deadline = self._subject, self._subject.setting.deadline
        sandbox = Sandbox(autograd_stand_in, is_closed=is_closed, deadline=deadline)
        shape, values = subject.setting.shape, subject.known(x)
        with tracing():
            copy = sandbox(subject.function)
            trace = Trace(copy, x.reshape(shape), _BRIEF if is_brief else np.inf)
            traced = np.ravel(trace.value)
        if is_brief and (sandbox.has_changed or subject.has_state):
            raise SourceError(_HAS_STATE)
        size = np.abs(values).max(initial=1.0)
        if traced.shape != values.shape or (np.abs(traced - values) > 1e-6 * size).any():
            raise SourceError("it returns other values when it is traced")
        source = Traced(subject, AutogradBackend(copy, shape), "autograd", x)
        source.work, source.may_have_cusps = trace.work, trace.may_have_cusps
        return source
