"""The tangent space at one iterate: its frame, a gradient projected on it, and users' vectors."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.geometry.curves import Curves, UnitCurves
from implicit_manifolds.linalg.dense_gram import Factorization
from implicit_manifolds.problem.constraints import Constraints
from implicit_manifolds.problem.iterate import Iterate


@dataclass(frozen=True, eq=False)
class Frame:
    """A point, the curves through it, and the factorised Jacobian along them.

    `is_exact` is true of the manifold's own frames. In LFPSQP's, a retraction may return any
    feasible point that is close enough to keep Newton's method fast.
    """

    iterate: Iterate
    curves: Curves
    factorization: Factorization
    is_exact: bool

    @property
    def point(self) -> Any:
        """The point, in the user's shape."""
        return self.iterate.constraints.form.shaped(self.iterate.x)

    def trial_point(self, step: Array) -> Any:
        """Return where a step leads before any correction: inside the bounds, but off the rows."""
        return self.iterate.constraints.form.shaped(self.move(step)[: self.iterate.x.size])

    def move(self, step: Array) -> Array:
        """Return w at the end of a step, which is on the base and inside the box."""
        w, here = self.curves.move(step), self.iterate
        return here.tangent_space.retract(step, w) if here.problem.base.is_curved else w

    def residual(self, step: Array) -> tuple[Array, Array, Array]:
        """Return x, s and g(x) - s after a step."""
        w = self.move(step)
        x, slack = w[: self.iterate.x.size], w[self.iterate.x.size :]
        return x, slack, self.iterate.constraints.values(x) - slack


def unit_frame(here: Iterate) -> Frame:
    """Return the frame of the manifold's own metric."""
    curves = UnitCurves(here.constraints.box, here.w)
    return Frame(here, curves, here.factorize(curves.speed), is_exact=True)


class ProjectedGradient(NamedTuple):
    """A tangent `vector`, and the `iterate` with the least-squares multipliers that leave it."""

    frame: Frame
    iterate: Iterate
    vector: Array


def project_gradient(frame: Frame, here: Iterate) -> ProjectedGradient:
    """Project the gradient of `here`, which is the frame's iterate with a cost."""
    force = np.concatenate([here.gradient, np.zeros(here.constraints.rows)])
    if here.problem.base.is_curved:
        force = here.tangent_space.gradient(force)
    vector, normal = frame.factorization.split(frame.curves.speed * force)
    return ProjectedGradient(frame, here.with_multipliers(-normal), vector)


class TangentLayout:
    """Users' vectors have no entry for an equality: n + p numbers, in the point's form."""

    def __init__(self, constraints: Constraints) -> None:
        self._form, self._variables = constraints.form, constraints.variables
        self._slacks = constraints.variables + np.flatnonzero(~constraints.limits.fixed)
        self._fixed = np.flatnonzero(constraints.bounds.fixed)
        self.full_size = constraints.variables + constraints.rows
        self.size = self._variables + self._slacks.size

    def expand(self, vector: Any, name: str = "tangent_vector") -> Array:
        return self.expanded(self.numbers(vector, name))

    def numbers(self, vector: Any, name: str) -> Array:
        return self._form.tangent_numbers(vector, name, self.size)

    def expanded(self, numbers: Array) -> Array:
        """Add the equalities' entries to the numbers of vectors, along a last axis."""
        full = np.zeros((*numbers.shape[:-1], self.full_size))
        full[..., : self._variables] = numbers[..., : self._variables]
        full[..., self._slacks] = numbers[..., self._variables :]
        full[..., self._fixed] = 0.0
        return full

    def compress(self, full: Array) -> Any:
        return self._form.tangent(self.compressed(full))

    def compressed(self, full: Array) -> Array:
        own = full[..., : self._variables]
        return np.concatenate([own, full[..., self._slacks]], -1) if self._slacks.size else own

    def noise(self, rng: np.random.Generator) -> Any:
        """Return standard normal numbers, in the form of a tangent vector."""
        return self._form.tangent(rng.normal(size=self.size))

    def is_only_like_point(self, vector: Any) -> bool:
        return bool(self._slacks.size) and self._form.is_like_point(vector)
