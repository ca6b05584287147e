"""The tangent spaces of one manifold, with the recent ones remembered.

Pymanopt passes bare arrays to every method, so a tangent space is looked up by its point's bytes.
Call all of it with NumPy's floating-point warnings off.
"""

from collections import OrderedDict
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from implicit_manifolds.common.arrays import Array, all_finite, max_norm, norm, padded
from implicit_manifolds.errors import InputError
from implicit_manifolds.geodesics.geometry import Geometry
from implicit_manifolds.geometry.facing import settle
from implicit_manifolds.geometry.metric_tangent_space import MetricTangentSpace
from implicit_manifolds.geometry.tangent_space import ProjectedGradient, Retraction, TangentSpace
from implicit_manifolds.linalg.jacobian import random_probes
from implicit_manifolds.manifold.builtin import distance_from_base
from implicit_manifolds.manifold.points import feasible_point, general_position
from implicit_manifolds.problem.flat_rows import FlatRows
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.problem.problem import Problem

_MAX_HALVINGS = 60
_REMEMBERED_ENTRIES = 4000
_HASHED_BYTES = 128
# An optimizer may be about to stop once its gradient is this small.
_SMALL_GRADIENT = 1e-5
# A curve this slow is on its bound.
_AT_REST = 1e-7
# A slope of this share of the gradient is worth following.
_DOWNHILL = 1e-4
# A start may miss its rows by this many times the tolerance.
_LOOSE = 1e3
# It may miss its base and its bounds by this share of its size.
_OFF = 1e-6


class _Key:
    """A point's bytes. Only some are hashed, for all of them would cost as much as a projection."""

    __slots__ = ("_hash", "data")

    def __init__(self, x: Array) -> None:
        self.data = x.tobytes()
        self._hash = hash(self.data[:: len(self.data) // _HASHED_BYTES | 1])

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and self.data == other.data


class TangentSpaces:
    """The tangent spaces of the set of a `problem`, whose constraints were first called at `x`."""

    def __init__(self, problem: Problem, x: Array) -> None:
        self.problem, constraints = problem, problem.constraints
        self.form = constraints.form
        self.tangents = problem.tangents if problem.metric is None else problem.metric.tangents
        #: With a metric: the problem of the equalities alone, and its space beside each of `at`.
        self._equalities: Problem | None = None
        self._metric_spaces: WeakKeyDictionary[TangentSpace, MetricTangentSpace] = (
            WeakKeyDictionary()
        )
        #: The tangent space at a point in general position, once one is known.
        self.generic: TangentSpace | None = None
        #: The last result of `feasible_point`.
        self.last_feasible: Array | None = None
        self._geometry: Geometry | None = None
        # Derivative-free optimizers juggle many points, but only on small problems.
        entries = constraints.variables * (constraints.rows + 1)
        self._capacity = min(max(_REMEMBERED_ENTRIES // entries, 3), 64)
        self._spaces: OrderedDict[_Key, TangentSpace] = OrderedDict()
        self._last_checked: TangentSpace | None = None
        self._last_retracted, self._was_small = (b"", x), False
        # The witness is a point in general position, so any change of the data shows in its values.
        bounds = constraints.bounds
        x = bounds.clip(x)
        self._witness = bounds.clip(x + 1e-4 * bounds.inward(x, np.abs(x) + 1, 0))
        if (seen := self._values_at(self._witness)) is None:
            self._witness, seen = x, self._values_at(x)
        self._witness_values = self._digest(seen)

    def in_metric(self, x: Array) -> TangentSpace:
        """Return the tangent space in the manifold's metric, which may be the user's."""
        space, problem = self.at(x), self.problem
        if problem.metric is None:
            return space
        if space not in self._metric_spaces:
            x, is_first = space.iterate.x, self._equalities is None
            equalities = self._equalities or replace(
                problem, constraints=problem.constraints.equalities(x), flat_rows=FlatRows()
            )
            plain = TangentSpace.of_manifold(Iterate(equalities, x))
            metric_space = MetricTangentSpace(plain, problem.metric, space.iterate)
            if is_first:
                metric_space.require_metric()
            self._equalities, self._metric_spaces[space] = equalities, metric_space
        return self._metric_spaces[space]

    def at(self, x: Array) -> TangentSpace:
        """Return the tangent space along the curves."""
        if (space := self._spaces.get(key := _Key(x))) is not None:
            self._spaces.move_to_end(key)
            return space
        is_retracted = key.data == self._last_retracted[0]  # then its values are known
        bounds = self.problem.constraints.bounds
        inside = self._last_retracted[1] if is_retracted else bounds.clip(x)
        iterate = Iterate(self.problem, inside)
        if not iterate.is_finite:
            raise InputError(
                "The constraints or their Jacobian are NaN or inf at this point. "
                "Use a point where they are differentiable, or add bounds that keep x there."
            )
        space = self._last_checked = self._spaces[key] = TangentSpace.of_manifold(iterate)
        if len(self._spaces) > self._capacity:
            self._spaces.popitem(last=False)
        return space

    def is_stale(self, x: Array, *, may_begin_run: bool = False) -> bool:
        """Say whether the data in the constraints have changed since anything here was computed.

        It compares the values at the witness. Data may also act only near x, so it compares those
        at x too, unless that was the last point checked and no run can begin there.
        """
        values = self._values_at(self._witness)
        if self._digest(values) != self._witness_values:
            return True
        space = self._spaces.get(_Key(x))
        if space is None or (space is self._last_checked and not may_begin_run):
            return False
        self._last_checked, iterate = space, space.iterate
        values = self._values_at(iterate.x)
        return values is None or bool((np.abs(values - iterate.values) > iterate.rounding).any())

    def known_point(self) -> Array | None:
        """Return any feasible point that has been found or used."""
        used = (space.iterate.x for space in self._spaces.values() if space.iterate.is_feasible)
        return next(used, self.last_feasible)

    def geodesics(self, x: Array) -> Geometry:
        """Return the geodesics of the part of the set near x. Parts may differ in rank."""
        known = self._geometry
        if known is None or (
            known.has_redundant_rows and self.at(x).factorization.rank != known.rank
        ):
            generic = general_position(self.problem, feasible_point(self.problem, x, "The point"))
            iterate = generic.iterate
            iterate.constraints.verify(iterate.x, np.ones(iterate.constraints.rows))
            if self.problem.metric is not None:
                self.in_metric(iterate.x)
            known = self._geometry = Geometry(iterate.at(iterate.x), generic.factorization.rank)
        return known

    def read_tangent(self, vector: Any, name: str = "tangent_vector") -> Array:
        """Flatten a user's tangent vector. A variable that is fixed has no part in it."""
        numbers, bounds = self.tangents.numbers(vector, name), self.problem.constraints.bounds
        if bounds.has_fixed:
            numbers[: bounds.lower.size] *= bounds.free_speed
        return numbers

    def read_ambient(self, space: TangentSpace, vector: Any) -> Array:
        """Flatten what `projection` takes: a tangent vector, or one of the base's ambient space."""
        n, base = self.form.size, self.problem.base
        has_slacks = self.tangents.size > n
        if self.tangents.fits(vector) if has_slacks else base.is_euclidean:
            return self.read_tangent(vector, "vector")
        if len(base.factors) == 1 and (factor := base.factors[0]).point_form.size == n:
            # Its ambient vectors need not look like its points, as on FixedRankEmbedded.
            tangent = factor.manifold.projection(space.point, vector)
            numbers = factor.tangent_form.vector(tangent, "vector")
        else:
            numbers = space.iterate.base_point.nearest_tangent(self.form.numbers(vector, "vector"))
        return space.curves.speed * padded(numbers, slice(n), self.tangents.size)

    def retract(self, x: Array, step: Array, retraction: Retraction) -> Array:
        """Return the feasible point that a step from x leads to. A step that fails is halved.

        One that is NaN, as TrustRegions takes at a zero gradient, leads to x itself.
        """
        space = self.in_metric(x)
        for _ in range(_MAX_HALVINGS if all_finite(step) else 0):
            if (end := space.retract(step, retraction)) is not None:
                self._last_retracted = end.tobytes(), end
                return end
            step = step / 2
        self.require_feasible(x)
        return space.iterate.x

    def gradient(self, x: Array, euclidean_gradient: Array) -> ProjectedGradient:
        """Return the Riemannian gradient for one of Pymanopt's optimizers, which test nothing.

        So the start is checked here, and so is any point at which the optimizer may stop.
        """
        projected = self.in_metric(x).gradient(euclidean_gradient)
        is_small = norm(projected.vector) <= _SMALL_GRADIENT * max(norm(euclidean_gradient), 1)
        is_start = x.tobytes() != self._last_retracted[0]
        may_stop = is_small and not self._was_small
        self._was_small, iterate = is_small, projected.iterate
        if may_stop and not iterate.constraints.verify(iterate.x, iterate.multipliers):
            self._spaces.clear()  # an automatic derivative was wrong, and has been replaced
            return self.gradient(x, euclidean_gradient)
        if is_start:
            self.require_feasible(x)
        if is_start or may_stop:
            _require_free_to_descend(projected)
        return projected

    def require_feasible(self, x: Array) -> None:
        """Raise InputError unless Pymanopt's optimizers can start from x."""
        iterate = self.at(x).iterate
        off = max(max_norm(iterate.x - x), distance_from_base(self.problem.base, iterate.x))
        if off > _OFF * max(1.0, max_norm(x)) or not iterate.tolerates(iterate.excess / _LOOSE):
            raise InputError(
                "This point is infeasible, and Pymanopt's optimizers need a feasible start. "
                "Start them from manifold.feasible_point(x0), or use LFPSQP."
            )

    def _digest(self, values: Array | None) -> bytes | None:
        """Return the bytes of the values at the witness, and of the metric there."""
        if values is None or (metric := self.problem.metric) is None:
            return None if values is None else values.tobytes()
        probe = random_probes(self._witness.size)[0]
        try:
            return values.tobytes() + metric.times(self._witness, probe).tobytes()
        except (ArithmeticError, ValueError):  # the witness may be outside its domain
            return values.tobytes()

    def _values_at(self, x: Array) -> Array | None:
        try:
            return self.problem.constraints.plain_values(x)
        except (ArithmeticError, ValueError):  # outside its domain, or now of another size
            return None


def _require_free_to_descend(projected: ProjectedGradient) -> None:
    """Raise if the cost falls off a bound that the point is on. No tangent vector leads there."""
    curves, iterate = projected.space.curves, projected.iterate
    if not (is_at_rest := curves.speed[curves.bounded] < _AT_REST).any():
        return
    size = _DOWNHILL * max_norm(iterate.gradient * iterate.variable_scale)
    if not (is_at_rest & (projected.space.bend(iterate) < 0)).any():
        return
    # Where bounds are degenerate, only the projection on their cone tells which of them hold.
    on_cone = settle(iterate, is_thorough=True).vector[curves.bounded]
    if max_norm(on_cone * is_at_rest) > size:
        raise InputError(
            "This point is on a bound that the cost falls away from, and Pymanopt's optimizers "
            "cannot leave a bound. Start them from manifold.feasible_point(x0), or use LFPSQP."
        )
