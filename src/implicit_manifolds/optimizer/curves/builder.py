"""The models on the curves of one set, with what they hand on from point to point."""

from collections.abc import Callable
from typing import Any

from implicit_manifolds.common.arrays import Array, LinearMap
from implicit_manifolds.derivatives.hessian import Hessian
from implicit_manifolds.geometry.frame import Frame
from implicit_manifolds.geometry.lagrangian import Balance
from implicit_manifolds.geometry.linearization import Linearization
from implicit_manifolds.optimizer.constrained.terrain import Terrain
from implicit_manifolds.optimizer.curves import release
from implicit_manifolds.optimizer.curves.model import CurveModel, Services
from implicit_manifolds.optimizer.newton.preconditioning import Preconditioning


class CurveBuilder:
    """`preconditioner` is the user's own, if there is one."""

    def __init__(self, terrain: Terrain, preconditioner: Callable[..., Any] | None = None) -> None:
        self._terrain, self._own = terrain, preconditioner
        self._preconditioning = Preconditioning(terrain.context)

    def model(
        self,
        here: Linearization,
        cost: float,
        gradient: Array,
        hessian: Callable[[Balance], Hessian],
        for_steps: Callable[[Balance], Hessian],
    ) -> CurveModel:
        terrain, own = self._terrain, self._own

        def on_frame(frame: Frame) -> LinearMap:
            assert own is not None
            return terrain.metric_change(frame).preconditioner(own)

        lagrangian = release.settle(here, gradient, terrain.context)
        services = Services(
            terrain.context,
            terrain.retract,
            hessian,
            for_steps,
            self._preconditioning,
            None if own is None else on_frame,
        )
        return CurveModel(lagrangian, cost, services)
