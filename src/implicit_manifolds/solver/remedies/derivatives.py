"""Remedies that refine the derivatives, or what is known of the noise in them."""

import math
from collections.abc import Iterator

import numpy as np

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.problem import tolerances
from implicit_manifolds.solver.jumps import SLIGHT_JUMP, jump_nearby
from implicit_manifolds.solver.remedies.remedy import Finding, Run
from implicit_manifolds.solver.remedies.trend import TrendSearch
from implicit_manifolds.solver.steps.model import FinalModel

# A cost that is down to this share of its fall has no lower piece to jump to.
_SPENT = 1e-9


def sharpen_differences(run: Run) -> Finding:
    """Replace rough differences, and slopes that were skipped, by precise ones."""
    model, iterate, differences = run.model, run.model.iterate, run.cost.differences
    if isinstance(model, FinalModel):  # no single gradient can better its evidence
        return None
    has_rough_rows = iterate.is_rough and iterate.constraints.is_by_differences
    if differences is not None and differences.is_precise and not has_rough_rows:
        if not differences.stale.any():
            return None
        differences.skipped = ~differences.stale
    elif differences is None and not has_rough_rows:
        return None
    return run.choice.precise_model(model, model.point, model.cost)


def measure_noise_here(run: Run) -> Finding:
    """Measure the noise again if that was done elsewhere, for a steep start can pass for noise."""
    model, differences = run.model, run.cost.differences
    if differences is None or model.kkt_error <= tolerances.ACCEPTABLE or model.is_inexact:
        return None
    if not differences.forget_distant_noise(model.point, model.cost):
        return None
    return run.choice.precise_model(model, model.point, model.cost)


def follow_trend(run: Run) -> Iterator[Finding]:
    """Minimise the cost's trend, where noise or jumps may hide a lower point from differences."""
    model, cost, choice = run.model, run.cost, run.choice
    if cost.differences is None or model.axes is None or model.context.is_late:
        return
    has_moved = cost.probed_at - model.cost > SLIGHT_JUMP * abs(model.cost)
    is_spent = abs(model.cost) <= _SPENT * (model.context.scale.first_cost - model.cost)
    if has_moved and not is_spent and not cost.jump:
        cost.jump = jump_nearby(cost.probe, model.iterate)
        cost.probed_at = model.cost

    def sample(target: Array) -> tuple[Array, float] | None:
        point = model.retract(target - model.point)
        value = math.nan if point is None else cost.probe(point)
        return None if point is None or not math.isfinite(value) else (point, value)

    while (axes := model.axes) is not None and cost.needs_trend(model.optimality):
        search = TrendSearch(sample, (model.point, model.cost))
        trend = cost.adopt((yield from search.run(axes, cost.noise)))
        cost.differences.forget_distant_noise(trend.point, trend.cost)
        following = choice.precise_model(model, trend.point, trend.cost) or choice.restarted(model)
        yield following
        if following is None:
            return
        model = following


def verify(run: Run) -> Iterator[Finding]:
    """Compare automatic derivatives with plain calls. A wrong source gives way to the next."""
    while not (model := run.model).is_certified:
        iterate, scale = model.iterate, model.optimality.gradient_size
        is_right = run.cost.verify(iterate, scale)
        verify_rows, x = iterate.constraints.verify, iterate.x
        is_right &= verify_rows(x, iterate.multipliers, scale, iterate.residual[: x.size])
        if model.kkt_error > tolerances.ACCEPTABLE:  # a stall may be the fault of any row
            weights = np.random.default_rng(1).uniform(1, 2, iterate.multipliers.size)
            is_right &= verify_rows(x, weights)
        if is_right or (restarted := run.choice.restarted(model)) is None:
            return
        yield restarted


def take_exact_hessians(run: Run) -> Finding:
    """Drop a quasi-Newton matrix that only stood in for exact Hessians."""
    return run.choice.restarted(run.model) if run.choice.hessians.is_optional else None


def restart_secant(run: Run) -> Finding:
    """Begin the quasi-Newton matrix again, from the curvature that differences measure here."""
    is_due = run.cost.differences is not None and run.choice.hessians.secant is not None
    return run.choice.restarted(run.model) if is_due and not run.state.diagnosis else None


def measure_secant(run: Run) -> Finding:
    """Set the quasi-Newton matrix to a Hessian by differences."""
    return None if run.state.diagnosis else run.choice.with_measured_secant(run.model)
