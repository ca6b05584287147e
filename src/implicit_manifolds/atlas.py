"""The geometry of one manifold, with its recent frames remembered.

Pymanopt passes bare arrays to every method, so frames are looked up by the point's contents.
"""

from collections import OrderedDict
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from implicit_manifolds.common.arrays import Array, norm
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.errors import InputError
from implicit_manifolds.geodesics.collocation import LevelSetCollocation, SystemCollocation
from implicit_manifolds.geodesics.maps import Geodesics, LevelSetEnd, connect
from implicit_manifolds.geometry.frame import Frame, Lagrangian, TangentLayout, unit_frame
from implicit_manifolds.geometry.level_set import SMALL, LevelSet, Normals
from implicit_manifolds.geometry.linearization import FeasibleSet

# Traces are verified once the gradient is this small, as an optimizer may be about to stop.
_SMALL = 1e-5

Found = TypeVar("Found")


class Atlas:
    """`x` is the first point in use."""

    def __init__(self, feasible_set: FeasibleSet, x: Array) -> None:
        self.feasible_set = feasible_set
        system = feasible_set.system
        self.layout = TangentLayout(system)
        # Derivative-free optimizers juggle many points, but only on small problems.
        self._capacity = 64 if system.variables * (system.rows + 1) < 10_000 else 3
        self._frames: OrderedDict[bytes, Frame] = OrderedDict()
        self._normals: OrderedDict[bytes, Normals | None] = OrderedDict()
        self._logs: OrderedDict[bytes, tuple[Array, bool]] = OrderedDict()
        self._lagrangian: Lagrangian | None = None
        self._trusted: Frame | None = None
        self._is_small = False
        self.last_retracted: Array | None = None
        self.generic_point: tuple[Array, int] | None = None
        # In general position, where any change of the data shows.
        self._witness = system.bounds.clip(x + 1e-4 * system.bounds.inward(x, np.abs(x) + 1, 0))
        if (seen := self._values_at(self._witness)) is None:
            self._witness, seen = x, self._values_at(x)
        self._seen = seen

    def is_stale(self, x: Array) -> bool:
        """Whether the data in the constraints have changed since anything here was computed."""
        now, frame = self._values_at(self._witness), self._frames.get(x.tobytes())
        if now is None or self._seen is None or now.tobytes() != self._seen.tobytes():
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
        return self._remembered(self._frames, x.tobytes(), self._new_frame, x)

    @cached_property
    def level_set(self) -> LevelSet | None:
        """The quicker geometry, if the set has one, and its graph agrees at the witness."""
        with np.errstate(all="ignore"):
            found = LevelSet.of(self.feasible_set, self._witness)
            normals = None if found is None else found.normals(self._witness)
        if found is None or normals is None or self._seen is None:
            return None
        errors = normals.solve(normals.values - self._seen[found.rows])
        return found if norm(normals.combine(errors)) <= 1e-12 * norm(self._witness) else None

    def normals(self, x: Array) -> Normals | None:
        """None where a frame is needed, as at a point that is off the set."""
        if self.level_set is None:
            return None
        return self._remembered(self._normals, x.tobytes(), self._new_normals, x)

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
        """The velocity, and whether it is a geodesic's. It may lack the entries of the rows."""
        return self._remembered(self._logs, start.tobytes() + end.tobytes(), self._log, start, end)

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
        return Geodesics(SystemCollocation(self.feasible_set.system))

    @cached_property
    def _level_set_collocation(self) -> LevelSetCollocation | None:
        if (found := self.level_set) is None or found.function.size * self._witness.size > SMALL:
            return None
        return LevelSetCollocation(found, self._witness)

    def _remembered(
        self, known: OrderedDict[bytes, Found], key: bytes, make: Callable[..., Found], *points: Any
    ) -> Found:
        if key in known:
            known.move_to_end(key)
        else:
            with np.errstate(all="ignore"):
                known[key] = make(*points)
            if len(known) > self._capacity:
                known.popitem(last=False)
        return known[key]

    def _log(self, start: Array, end: Array) -> tuple[Array, bool]:
        if (collocation := self._level_set_collocation) is not None:
            first, last = self.normals(start), self.normals(end)
            if first is not None and last is not None:
                ends = (LevelSetEnd(each, collocation.level_set) for each in (first, last))
                return connect(collocation, *ends)
        return self.geodesics.log(self.frame(start), self.frame(end))

    def _new_normals(self, x: Array) -> Normals | None:
        assert self.level_set is not None
        found = self.level_set.normals(x)
        return found if found is not None and self.level_set.admits(found.values) else None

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
