"""Begin from an earlier result.

The predictor follows the change of the constraints to a feasible point, by the move that the
earlier quadratic model likes best. From there, Newton steps hold the same bounds and mend that
choice.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import TINY, Array, max_norm, times
from implicit_manifolds.constraints.multipliers import Multipliers
from implicit_manifolds.constraints.system import System
from implicit_manifolds.derivatives.hessian import Hessian
from implicit_manifolds.errors import InputError, TimeLimitError
from implicit_manifolds.geometry.curves import BoundSlacks
from implicit_manifolds.geometry.frame import PrimalDual
from implicit_manifolds.geometry.linearization import Linearization
from implicit_manifolds.newton.active_set import ActiveSet, Binding
from implicit_manifolds.newton.kkt_choice import choose_kkt
from implicit_manifolds.optimizer.implicit.model import IDLE, ConstrainedModel
from implicit_manifolds.optimizer.implicit.scaled_set import ScaledSet
from implicit_manifolds.optimizer.model import Context, Step
from implicit_manifolds.optimizer.status import TOO_LATE, StartError, Status
from implicit_manifolds.variables.form import Form


class WarmState:
    """Each part is only a first guess to the next run, which checks it or corrects it."""

    def __init__(self) -> None:
        #: The dense quasi-Newton matrix, or else the steps and changes of the limited-memory one.
        self.secant: Array | None = None
        self.pairs: list[tuple[Array, Array]] = []
        #: The steps that finite differences of the cost had settled on.
        self.difference_steps: Array | None = None
        #: The last Hessian of the Lagrangian, and analysis such as patterns and orderings.
        self.hessian: Hessian | None = None
        self.memory: dict[Any, Any] = {}
        #: The Answer of a run that converged, from which `hess_inv` is worked out.
        self.answer: Any = None

    def __repr__(self) -> str:
        return "<for warm_start>"

    def __getstate__(self) -> dict[str, Any]:
        """Pickles hold plain arrays alone. The rest is found again."""
        return vars(self) | {"hessian": None, "memory": {}, "answer": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"pairs" if name == "lessons" else name: v for name, v in state.items()})


@dataclass(frozen=True)
class EarlierMultipliers:
    """The multipliers of the rows and of the variables' bounds, and the gradient they balance."""

    rows: Array
    bounds: Array
    gradient: Array

    @property
    def size(self) -> float:
        return max_norm(self.gradient)


class Earlier:
    def __init__(self, result: Any) -> None:
        is_scipy = isinstance(result, Mapping) and "x" in result
        if not (is_scipy or hasattr(result, "point")):
            raise InputError(
                f"warm_start must be the result of an earlier run, not {type(result).__name__}. "
                "To give only a point, pass it as the start."
            )
        self.point = result["x"] if is_scipy else result.point
        self._gradient = getattr(result, "jac" if is_scipy else "euclidean_gradient", None)
        # SciPy's own solvers have multipliers too, in another order and with other signs.
        self._multipliers = (
            getattr(result, "multipliers", None) if hasattr(result, "kkt_error") else None
        )
        self.warm_state: WarmState = getattr(result, "warm_state", None) or WarmState()

    @staticmethod
    def mismatch(detail: str) -> InputError:
        return InputError(
            f"warm_start is from a problem of another shape: {detail} Pass a result of the same "
            "problem, with only its data changed, or leave warm_start out."
        )

    def flat_point(self, form: Form) -> Array:
        try:
            return form.flat(self.point, "its point")
        except InputError as error:
            raise self.mismatch(str(error)) from None

    def duals(self, system: System) -> EarlierMultipliers | None:
        """None if the earlier run found no multipliers."""
        if (given := self._multipliers) is None or self._gradient is None:
            return None
        if isinstance(given, Multipliers):
            parts = [part for part in (given.c, given.d) if np.size(part)]
            on_bounds = system.form.vector(given.bounds, "warm_start's multipliers")
        else:
            parts, count = [part for part in given if np.size(part)], len(system.members)
            has_bounds = len(given) == count + 1 and np.size(given[-1]) == system.variables
            on_bounds = np.array(parts.pop()) if has_bounds else np.zeros(system.variables)
        halves = [np.ravel([p.real, p.imag] if np.iscomplexobj(p) else p) for p in parts]
        spans = [member.rows for member in system.members if member.rows.stop > member.rows.start]
        theirs, ours = [each.size for each in halves], [span.stop - span.start for span in spans]
        if theirs != ours:
            raise self.mismatch(f"its constraints have {theirs} rows, and not {ours}.")
        rows = np.zeros(system.rows)
        for span, values in zip(spans, halves, strict=True):
            rows[span] = values
        if np.isnan(gradient := system.form.vector(self._gradient, "warm_start's gradient")).all():
            return None
        return EarlierMultipliers(*map(np.nan_to_num, (rows, on_bounds, gradient)))


_MAX_LINEARIZATIONS = 5


@dataclass(frozen=True)
class Guess:
    """The rows' multipliers, and the dual on each entry of w: zero where no bound holds it."""

    multipliers: Array
    duals: Array


def warm_starts(
    scaled_set: ScaledSet, earlier: Earlier | None
) -> Iterator[tuple[Array, Guess | None]]:
    """Feasible points to begin from. Those of a cold run come last, with no guess."""
    if earlier is not None and (duals := earlier.duals(scaled_set.system)) is not None:
        try:
            here = scaled_set.linearize(scaled_set.system.bounds.clip(scaled_set.x0))
        except TimeLimitError:
            raise StartError(Status.MAX_TIME, TOO_LATE, scaled_set.x0) from None
        warm_state = earlier.warm_state
        hessian = (
            warm_state.hessian if warm_state.secant is None else Hessian(None, (warm_state.secant,))
        )
        if here.is_finite and here.admits(here.values):
            yield scaled_set.begin_at(here.x), _first_guess(here, duals)
        elif here.is_finite and (found := _predict(here, duals, hessian)) is not None:
            yield scaled_set.begin_at(found[0]), found[1]
    for x in scaled_set.starts():
        yield x, None


def _first_guess(here: Linearization, duals: EarlierMultipliers) -> Guess:
    pushes = np.concatenate([duals.bounds, duals.rows * here.plain_row_lengths])
    is_held = np.abs(pushes) > IDLE * duals.size
    return Guess(duals.rows, np.concatenate([duals.bounds, duals.rows]) * is_held)


def _predict(
    here: Linearization, duals: EarlierMultipliers, hessian: Hessian | None
) -> tuple[Array, Guess] | None:
    """None if the data have changed too much."""
    feasible_set = here.feasible_set
    size, n = max(duals.size, TINY**0.25), here.x.size
    plain = Hessian(size / (here.variable_scale**2 + TINY**0.25))
    guess, gradient = _first_guess(here, duals), duals.gradient
    metrics = [plain] if hessian is None else [hessian, plain]
    for _ in range(_MAX_LINEARIZATIONS):
        while True:
            program = ActiveSet(
                here, choose_kkt(here, metrics[0], feasible_set.deadline).solver, size
            )
            if (found := program.solve(metrics[0], gradient, guess.duals)) is not None:
                break
            if not (metrics := metrics[1:]):
                return None
        guess = Guess(found.multipliers, found.duals)
        if (x := program.land(found.step, found.sides)) is not None:
            return x, guess
        here = feasible_set.linearize(here.system.bounds.clip(here.x + found.step))
        if not here.is_finite:
            break
        # The cost may not be called here. This gradient is the one that the duals would balance.
        gradient = -here.pull_back(guess.multipliers)[:n] - found.duals[:n]
    return None


class ActiveSetModel(ConstrainedModel):
    """Vectors are changes of x."""

    patience = 5

    def __init__(
        self,
        primal_dual: PrimalDual,
        cost: float,
        context: Context,
        program: ActiveSet,
        binding: Binding,
    ) -> None:
        here = primal_dual.linearization
        super().__init__(
            primal_dual, BoundSlacks(here.system.box, here.w, here.scale), cost, context
        )
        self._program, self._binding = program, binding
        # The same slope along a step as the cost's own gradient has, with less rounding.
        duals = times(primal_dual.multipliers * here.system.limits.fixed, here.jacobian)
        self.gradient = primal_dual.euclidean_gradient + duals

    def moved_to(self, primal_dual: PrimalDual, cost: float) -> "ActiveSetModel":
        """At the end of the step, with no further step of its own."""
        binding = replace(self._binding, step=0 * self.point, curvature=0.0)
        return ActiveSetModel(primal_dual, cost, self.context, self._program, binding)

    @property
    def own_step(self) -> Step:
        return Step(self._binding.step, self._binding.curvature)

    def retract(self, step: Array) -> Array | None:
        return self._program.land(step, self._binding.sides)

    @property
    def is_convex(self) -> bool:
        """The inertia has shown that, unless it took an idle bound as held."""
        here, binding = self.primal_dual.linearization, self._binding
        scale = np.concatenate([here.variable_scale, here.row_scale])
        is_idle = np.abs(binding.duals) * scale <= IDLE * self.gradient_size
        is_idle &= (binding.sides != 0) & ~here.system.box.fixed
        return not (is_idle.any() or self._program.is_shifted)
