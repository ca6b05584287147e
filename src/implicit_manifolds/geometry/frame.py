"""All that is known of the geometry at one point."""

from dataclasses import dataclass
from typing import Any

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.geometry.linearization import Linearization
from implicit_manifolds.geometry.unit_curves import Curves, UnitCurves
from implicit_manifolds.linalg.gram.interface import Factorization


@dataclass(frozen=True, eq=False)
class Frame:
    """A point, the curves through it, and the factorised Jacobian along them.

    `is_exact` is true of the manifold's own frames. In LFPSQP's, a retraction may return any
    feasible point that is close enough to keep Newton's method fast.
    """

    linearization: Linearization
    curves: Curves
    factorization: Factorization
    is_exact: bool

    @property
    def point(self) -> Any:
        """The point, in the user's shape."""
        return self.linearization.system.form.shaped(self.linearization.x)

    def trial_point(self, step: Array) -> Any:
        """Where a step leads before any correction: inside the bounds, but off the constraints."""
        return self.linearization.system.form.shaped(
            self.curves.move(step)[: self.linearization.x.size]
        )

    def residual(self, step: Array) -> tuple[Array, Array, Array]:
        """x, s and g(x) - s after a step."""
        w = self.curves.move(step)
        x, slack = w[: self.linearization.x.size], w[self.linearization.x.size :]
        return x, slack, self.linearization.system.values(x) - slack


def unit_frame(linearization: Linearization) -> Frame:
    """The frame of the manifold's own metric."""
    curves = UnitCurves(linearization.system.box, linearization.w)
    return Frame(linearization, curves, linearization.factorize(curves.speed), is_exact=True)
