"""What a run has come to: its best point, the evidence there, and a message."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array, Mask
from implicit_manifolds.geometry.active import ActiveConstraints
from implicit_manifolds.problem import tolerances
from implicit_manifolds.problem.constraints import Constraints
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.problem.multipliers import bound_multipliers
from implicit_manifolds.problem.problem import Problem
from implicit_manifolds.problem.semidefinite import Matrices
from implicit_manifolds.solver.last_model import LastModel
from implicit_manifolds.solver.status import (
    AT_KINK,
    IN_HULL,
    INEXACT,
    NOISY,
    NOISY_ROWS,
    SHORT_STEP,
    STALL_ADVICE,
    TIGHT_TOLERANCE,
    USE_PSD,
    Diagnosis,
    StartError,
    Status,
)
from implicit_manifolds.solver.steps.choice import StepChoice
from implicit_manifolds.solver.steps.cost import Cost, Counts
from implicit_manifolds.solver.steps.model import StepModel
from implicit_manifolds.solver.steps.warm_state import WarmState
from implicit_manifolds.solver.termination import State
from implicit_manifolds.solver.witness import Witness


@dataclass(frozen=True)
class Evidence:
    """The KKT conditions at a run's last point. Arrays are flat, and NaN where nothing is known."""

    iterate: Iterate
    gradient: Array
    on_bounds: Array
    #: The Lagrangian's gradient without the bounds' terms.
    residual: Array
    #: The rows' values, and their multipliers.
    values: Array
    multipliers: Array
    #: The model at the point, which has its KKT error and its gradient's norm.
    model: StepModel
    #: The variables and then the rows that are at a limit.
    active: Mask
    #: The dual matrices of each semidefinite constraint.
    duals: dict[Matrices, Any] = field(default_factory=dict)


@dataclass
class Ending:
    """The outcome of a run, which each front door puts into its own form."""

    problem: Problem
    status: Status
    message: str
    x: Array
    cost: float
    counts: Counts
    derivatives: dict[str, str]
    violation: float
    iterations: int = 0
    step_size: float = 0.0
    warm_state: WarmState | None = None
    #: None if the gradient at the point is not known.
    evidence: Evidence | None = None
    seconds: float = 0.0
    #: The reports of all iterates, field by field, if a log was asked for.
    log: dict[str, list[Any]] | None = None


def failed_start(problem: Problem, counts: Counts, error: StartError) -> Ending:
    """Report a run that found no point to begin from."""
    assert problem.objective is not None
    derivatives = {problem.objective.definition.name: "not differentiated"}
    return Ending(
        problem,
        error.status,
        str(error),
        error.point,
        error.cost,
        counts,
        derivatives,
        problem.constraints.violation(error.point),
    )


def conclude(problem: Problem, state: State, choice: StepChoice, status: Status) -> Ending:
    """Report a run that has begun. If it has not converged, it ends at its lowest point."""
    model: StepModel | None = state.model
    message = _explain(state, status)
    x, cost = state.model.point, state.model.cost
    if status is not Status.CONVERGED:
        best = state.lowest if state.lowest.cost < cost - state.model.noise else state.model
        model, x, cost = best, best.point, best.cost
        trial_point, trial_cost = choice.context.cost.lowest_trial
        if trial_cost < cost - best.noise:
            x, cost = trial_point, trial_cost
            is_urgent = status in (Status.INTERRUPTED, Status.MAX_TIME)
            model = None if is_urgent else choice.after_step(state.model, x, cost)
    is_stuck = status in (Status.STALLED, Status.MAX_ITERATIONS, Status.MAX_TIME)
    if is_stuck and _has_eigenvalue_inequality(problem.constraints):
        message = f"{message} {USE_PSD}"
    warm = choice.warm_state(state.model.iterate)
    witness = Witness(state.model) if status is Status.CONVERGED else None
    ending = Ending(
        problem,
        status,
        message,
        x,
        cost,
        choice.context.counts,
        _derivatives(problem, choice),
        problem.constraints.violation(x),
        state.iteration,
        state.step_size,
        warm,
    )
    if model is not None:
        has_kink = model.is_certified and state.diagnosis is not None
        last = LastModel(model, choice, ActiveConstraints(model.optimality), has_kink, witness)
        warm.answer = last if status is Status.CONVERGED else None
        ending.evidence = _evidence(model, last.constraints.active)
    return ending


def _has_eigenvalue_inequality(constraints: Constraints) -> bool:
    return any(
        piece.function.source.has_eigenvalues and constraints.limits[piece.rows].has_curves
        for piece in constraints.pieces
    )


def _evidence(model: StepModel, active: Mask) -> Evidence:
    """Collect the KKT conditions at a model's point.

    Differences cannot tell the slope in a fixed variable or across a kept equality, so those
    entries are NaN.
    """
    iterate, constraints = model.iterate, model.iterate.constraints
    gradient, on_bounds = iterate.gradient, bound_multipliers(constraints, iterate.residual)
    if constraints.bounds.has_fixed:
        is_by_differences = model.context.cost.is_by_differences
        gradient = np.where(constraints.bounds.fixed & is_by_differences, np.nan, gradient)
        is_unknown = is_by_differences or constraints.is_by_differences
        on_bounds = np.where(constraints.bounds.fixed & is_unknown, np.nan, on_bounds)
    multipliers = measured_multipliers(iterate.multipliers, constraints, model.context.cost)
    residual = iterate.residual[: iterate.x.size]
    return Evidence(
        iterate, gradient, on_bounds, residual, iterate.values, multipliers, model, active
    )


def measured_multipliers(multipliers: Array, constraints: Constraints, cost: Cost) -> Array:
    """Return the multipliers, with NaN for each equality that differences did not cross."""
    return np.where(constraints.kept & cost.is_by_differences, np.nan, multipliers)


def _explain(state: State, status: Status) -> str:
    """Return the message for a run that ends with this status."""
    model, diagnosis = state.model, state.diagnosis
    cost, constraints = model.context.cost, model.iterate.constraints
    if status is Status.CONVERGED:
        return _explain_success(model, diagnosis)
    if status is not Status.STALLED:
        return status.message
    if diagnosis is not None:
        return f"Stalled. {diagnosis.message}"
    if max(model.error, model.context.tolerance) < tolerances.KKT:
        return TIGHT_TOLERANCE.format(model.kkt_error)
    if cost.differences is not None and cost.differences.is_step_too_short:
        return f"{status.message} {SHORT_STEP}"
    is_given = any(f.has_given_derivatives for f in (cost.function, *constraints.functions))
    is_given &= cost.objective.counts_calls  # or else they are those of a lifted problem
    return status.message + STALL_ADVICE * (is_given or bool(cost.objective.riemannian_gradient))


def _explain_success(model: StepModel, diagnosis: Diagnosis | None) -> str:
    """Return the message of a success, which names the evidence that it rests on."""
    cost, constraints = model.context.cost, model.iterate.constraints
    if model.is_inexact:
        return INEXACT
    if model.is_certified:
        return AT_KINK.format(diagnosis.kinked) if diagnosis else IN_HULL
    if cost.differences is not None and (cost.is_noisy or model.kkt_error > tolerances.ACCEPTABLE):
        return NOISY.format(cost.noise)
    noise = constraints.measured_noise()
    if noise is not None:
        return NOISY_ROWS.format(noise.max())
    is_rounded = model.kkt_error > max(tolerances.ACCEPTABLE, model.context.tolerance)
    if is_rounded:
        return NOISY.format(model.optimality.measured.hidden_gain)
    return Status.CONVERGED.message


def _derivatives(problem: Problem, choice: StepChoice) -> dict[str, str]:
    """Describe the source of each function's derivatives, by the function's name."""
    secant, cost = choice.hessians.secant, choice.context.cost
    row_sources = problem.constraints.describe(
        by_secant=secant is not None and secant.covers_constraints
    )
    return {
        cost.function.name: cost.describe(secant is not None and secant.covers_cost)
    } | row_sources
