"""The geometry of one manifold, with its recent frames remembered.

Pymanopt passes bare arrays to every method, so frames are looked up by the point's contents.
"""

from collections import OrderedDict
from functools import cached_property

import numpy as np

from implicit_manifolds.common.arrays import Array, norm
from implicit_manifolds.errors import InputError
from implicit_manifolds.geodesics.collocation import Collocation
from implicit_manifolds.geodesics.maps import Geodesics
from implicit_manifolds.geometry.frame import Frame, unit_frame
from implicit_manifolds.geometry.lagrangian import Lagrangian
from implicit_manifolds.geometry.linearization import FeasibleSet
from implicit_manifolds.geometry.tangents import TangentLayout

# Traces are verified once the gradient is this small, as an optimizer may be about to stop.
_SMALL = 1e-5


class Atlas:
    """`x` is the first point in use."""

    def __init__(self, feasible_set: FeasibleSet, x: Array) -> None:
        self.feasible_set = feasible_set
        system = feasible_set.system
        self.layout = TangentLayout(system)
        # Derivative-free optimizers juggle many points, but only on small problems.
        self._capacity = 64 if system.variables * (system.rows + 1) < 10_000 else 3
        self._frames: OrderedDict[bytes, Frame] = OrderedDict()
        self._logs: OrderedDict[tuple[Frame, Frame], tuple[Array, bool]] = OrderedDict()
        self._lagrangian: Lagrangian | None = None
        self._trusted: Frame | None = None
        self._is_small = False
        self.last_retracted: Array | None = None
        self.generic_frame: Frame | None = None
        # In general position, where any change of the data shows.
        self._witness = system.bounds.clip(x + 1e-4 * system.bounds.inward(x, np.abs(x) + 1, 0))
        if (seen := self._values_at(self._witness)) is None:
            self._witness, seen = x, self._values_at(x)
        self._seen = seen

    def is_stale(self, x: Array) -> bool:
        """Whether the data in the constraints have changed since anything here was computed."""
        now, frame = self._values_at(self._witness), self._frames.get(x.tobytes())
        if now is None or self._seen is None or not np.array_equal(now, self._seen, equal_nan=True):
            return now is not self._seen
        if frame is None or frame is self._trusted:
            return False
        self._trusted, here = frame, frame.linearization
        now = self._values_at(here.x)
        return now is None or bool((np.abs(now - here.values) > here.rounding).any())

    def distrust(self) -> None:
        """A run may be beginning, so even the latest frame is to be checked once more."""
        self._trusted = None

    def frame(self, x: Array) -> Frame:
        key = x.tobytes()
        frame = self._frames.pop(key, None) or self._new_frame(x)
        self._frames[key] = frame
        if len(self._frames) > self._capacity:
            self._frames.popitem(last=False)
        return frame

    def lagrangian(self, x: Array, euclidean_gradient: Array) -> Lagrangian:
        frame, last = self.frame(x), self._lagrangian
        is_known = last is not None and last.frame is frame
        if last is None or not (is_known and (last.euclidean_gradient == euclidean_gradient).all()):
            last = self._lagrangian = Lagrangian.of(frame, euclidean_gradient)
            if not self._is_verified(last):
                self._frames.clear()
                return self.lagrangian(x, euclidean_gradient)
        return last

    def _is_verified(self, lagrangian: Lagrangian) -> bool:
        """Pymanopt's optimizers stop on a small gradient, so it must not rest on a wrong trace."""
        here, size = lagrangian.linearization, norm(lagrangian.euclidean_gradient)
        was_small, self._is_small = (
            self._is_small,
            norm(lagrangian.gradient) <= _SMALL * max(size, 1),
        )
        with np.errstate(all="ignore"):
            return (
                was_small
                or not self._is_small
                or here.system.verify(here.x, lagrangian.multipliers)
            )

    def log(self, start: Array, end: Array) -> tuple[Array, bool]:
        frames = (self.frame(start), self.frame(end))
        if (found := self._logs.get(frames)) is None:
            with np.errstate(all="ignore"):
                found = self._logs[frames] = self.geodesics.log(*frames)
            if len(self._logs) >= self._capacity:
                self._logs.popitem(last=False)
        return found

    def start_fault(self, x: Array, lagrangian: Lagrangian) -> str | None:
        """Why Pymanopt's optimizers cannot work from x, unless a retraction led there."""
        if self.last_retracted is not None and np.array_equal(x, self.last_retracted):
            return None
        here = lagrangian.frame.linearization
        excess = here.system.limits.excess(here.values)
        if (excess > 1e3 * here.tolerance).any() or not np.allclose(x, here.x, rtol=0, atol=1e-8):
            return "This point is infeasible, and Pymanopt's optimizers need a feasible start."
        if lagrangian.is_held_by_bound:
            return "This point is on a bound, which Pymanopt's optimizers cannot leave."
        return None

    @cached_property
    def geodesics(self) -> Geodesics:
        return Geodesics(Collocation(self.feasible_set.system))

    def _values_at(self, x: Array) -> Array | None:
        try:
            with np.errstate(all="ignore"):
                return self.feasible_set.system.plain_values(x)
        except (ArithmeticError, ValueError):  # outside its domain, or now of another size
            return None

    def _new_frame(self, x: Array) -> Frame:
        here = self.feasible_set.linearize(self.feasible_set.system.bounds.clip(x))
        if not here.is_finite:
            raise InputError(
                "The constraints or their Jacobian are NaN or inf at this point. "
                "Use a point where they are differentiable, or add bounds that keep x there."
            )
        return unit_frame(here)
