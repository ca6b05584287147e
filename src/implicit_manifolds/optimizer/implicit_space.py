"""A cost on one ImplicitManifold."""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import SR1, HessianUpdateStrategy

from implicit_manifolds.arrays import Array, dense
from implicit_manifolds.derivatives.function import DIFFERENCES, Definition, Function
from implicit_manifolds.derivatives.hessian import Hessian
from implicit_manifolds.errors import InputError
from implicit_manifolds.geometry.lagrangian import Lagrangian
from implicit_manifolds.geometry.linearization import Linearization
from implicit_manifolds.optimizer.factor import Factor
from implicit_manifolds.optimizer.implicit_model import ImplicitModel, Services
from implicit_manifolds.optimizer.model import Model, Progress, Space
from implicit_manifolds.optimizer.preconditioning import Preconditioning
from implicit_manifolds.optimizer.secant import Secant
from implicit_manifolds.optimizer.status import not_finite
from implicit_manifolds.validation import require_dense_fits

_MAX_SECANT_SIZE = 1000
_ONE = np.ones(1)


@dataclass(frozen=True)
class Objective:
    """A cost, and how to get the derivatives that its definition lacks.

    `gradient_calls_cost` says that the gradient may be called only where the cost may.
    """

    definition: Definition
    backend: str = "auto"
    strategy: HessianUpdateStrategy | None = None
    preconditioner: Callable[..., Any] | None = None
    gradient_calls_cost: bool = False


class ImplicitSpace(Space):
    def __init__(self, factor: Factor, objective: Objective, progress: Progress) -> None:
        self._factor, self._objective, self.progress = factor, objective, progress
        self._function: Function
        self._services: Services
        self._secant: Secant | None = None
        self._is_bound = False

    def start(self, deadline: float) -> Model:
        failures = []
        for here in self._factor.starts(deadline):
            if (model := self._first_model(here)) is not None:
                return model
            failures.append(not_finite(here.x, self._function.first_value.item()))
        raise failures[0]

    def cost(self, point: Array) -> float:
        return float(self._function.value(point)[0])

    def model(self, point: Array, cost: float) -> Model | None:
        return self._model(self._factor.linearize(point), cost)

    def rescale(self, point: Array) -> bool:
        return self._factor.rescale(point)

    def user_point(self, point: Array) -> Array:
        return self._factor.manifold._shaped(point)

    def coordinates(self, point: Array) -> Array:
        return point

    def violation(self, point: Array) -> float:
        return self._factor.system.violation(point)

    def derivatives(self) -> dict[str, str]:
        if not self._is_bound:
            return {}
        secant, cost = self._secant, self._function
        described = {cost.name: cost.describe(secant is not None and secant.covers_cost)}
        for function in self._factor.system.functions:
            described[function.name] = function.describe(
                secant is not None and secant.covers_constraints
            )
        return described

    def _first_model(self, here: Linearization) -> Model | None:
        self._is_bound = False
        self._function = self._bind_cost(here.x)
        if self._function.size != 1:
            raise InputError(
                f"{self._function.name} must return one number, but its result has shape "
                f"{self._function.shape}. Sum it, or pick an entry."
            )
        cost = float(self._function.first_value.item())
        if not math.isfinite(cost):
            return None
        self._services = self._make_services()
        self._is_bound = True
        return self._model(here, cost)

    def _model(self, here: Linearization, cost: float) -> Model | None:
        if not here.is_finite:
            return None
        self.progress.counts.gradients += 1
        gradient = dense(self._function.jacobian(here.x))[0]
        if not np.isfinite(gradient).all():
            return None
        lagrangian = self._factor.settle(here, gradient, strictly=self.progress.was_cut_short)
        model = ImplicitModel(lagrangian, cost, self._services)
        return model if math.isfinite(model.gradient_norm) else None

    def _bind_cost(self, x: Array) -> Function:
        objective, system = self._objective, self._factor.system
        domain, tolerance = system.setting.domain, self._factor.feasible_set.tolerance
        if objective.gradient_calls_cost:
            domain = dataclasses.replace(domain, admits=lambda y: system.violation(y) <= tolerance)
        setting = dataclasses.replace(
            system.setting,
            domain=domain,
            neighbours=self._factor.neighbours,
            backend=objective.backend,
            on_call=self.progress.counts.add_cost,
        )
        return Function(objective.definition, setting, x)

    def _make_services(self) -> Services:
        self._secant = self._make_secant()
        own, factor = self._objective.preconditioner, self._factor
        exact = functools.partial(_lagrangian_hessian, self._function, None)
        by_secant = functools.partial(_lagrangian_hessian, self._function, self._secant)
        return Services(
            self.progress,
            factor.retract,
            exact,
            exact if self._secant is None else by_secant,
            Preconditioning(self.progress),
            None if own is None else lambda frame: factor.metric_change(frame).preconditioner(own),
        )

    def _make_secant(self) -> Secant | None:
        """Differences of differences would cost 2n calls a product, so a secant stands in."""
        system, strategy = self._factor.system, self._objective.strategy
        size = system.variables
        if strategy is not None:
            require_dense_fits(size, size, system.setting.dense_limit, "The Hessian update")
        elif size > _MAX_SECANT_SIZE or 8 * size * size > system.setting.dense_limit:
            return None
        cost = strategy is not None or _is_rough(self._function)
        constraints = any(map(_is_rough, system.functions))
        if not (cost or constraints):
            return None
        return Secant(strategy or SR1(), size, cost=cost, constraints=constraints)


def _is_rough(function: Function) -> bool:
    return function.jacobian_source == function.hessian_source == DIFFERENCES


def _lagrangian_hessian(cost: Function, secant: Secant | None, lagrangian: Lagrangian) -> Hessian:
    total = Hessian() if secant is None else secant.hessian(lagrangian)
    if secant is None or not secant.covers_cost:
        total += cost.hessian(lagrangian.frame.linearization.x, _ONE)
    if secant is None or not secant.covers_constraints:
        total += lagrangian.constraint_hessian
    return total
