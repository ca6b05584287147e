"""Remedies that change the kind of step."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from implicit_manifolds.common.arrays import max_norm
from implicit_manifolds.linalg.product_rows import ProductJacobian
from implicit_manifolds.problem import tolerances
from implicit_manifolds.problem.iterate import Iterate
from implicit_manifolds.problem.sizes import natural_sizes
from implicit_manifolds.solver.remedies.bundle import BundleMethod
from implicit_manifolds.solver.remedies.diagnosis import find_kink, vanishing_gradient
from implicit_manifolds.solver.remedies.remedy import Finding, Run
from implicit_manifolds.solver.remedies.subgradients import deflected_subgradients
from implicit_manifolds.solver.status import Diagnosis
from implicit_manifolds.solver.steps.quasi_newton import LARGEST_DENSE
from implicit_manifolds.solver.termination import Situation


def begin_barrier(run: Run) -> Finding:
    """Change to the barrier from a start that was too near a bound for it."""
    return run.choice.to_first_barrier(run.model)


def take_descent_steps(run: Run) -> Finding:
    """Leave the barrier, or Newton's quadratic programs, for the steps that always descend."""
    return run.choice.to_descent(run.model)


def take_barrier_steps(run: Run) -> Finding:
    """Change to the barrier. A run that is only slow does so only if that is cheap."""
    if run.state.diagnosis:
        return None
    if run.state.situation is not Situation.SLOW:
        return run.choice.to_barrier(run.model)
    # A kink is the likelier cause, if there can be one. The barrier would only crawl beside it.
    functions = (run.cost.function, *run.model.iterate.constraints.functions)
    is_smooth = not any(function.source.has_kinks for function in functions)
    return run.choice.to_cheap_barrier(run.model) if is_smooth else None


def rescale(run: Run) -> Finding:
    """Measure the variables' sizes, for one that is far smaller than assumed makes steps tiny."""
    model, iterate = run.model, run.model.iterate
    was_rescaled = np.isfinite(iterate.problem.size_limits.get("rows", np.inf)).any()
    if run.state.diagnosis or (was_rescaled and not model.has_collapsed_radius):
        return None
    sizes = natural_sizes(Iterate(replace(iterate.problem, size_limits={}), iterate.x))
    rescaled = iterate.with_size_limit("rows", sizes)
    if not max_norm(np.log10(rescaled.sizes / iterate.sizes)) > 1:
        return None
    return run.choice.restarted(model, rescaled)


def name_vanishing_gradient(run: Run) -> Finding:
    """Name a row whose gradient vanishes. The KKT error then stays large, whatever the steps."""
    if run.state.diagnosis or run.model.kkt_error <= tolerances.NOISIEST:
        return None
    jacobian = run.model.iterate.jacobian
    if isinstance(jacobian, ProductJacobian) and jacobian.rows.offset.any():
        return None  # a product that is not zero has a gradient, however stiff its metric
    return vanishing_gradient(run.model.iterate)


# Kinks that are not lifted


def pass_kink(run: Run) -> Iterator[Finding]:
    """Look for a kink, and go on past it with the gradients from both of its sides."""
    if (kink := find_kink(run.model)) is not None:
        yield kink
        yield from _with_many_gradients(run, kink)


def sample_gradients(run: Run) -> Iterator[Finding]:
    """Seek zero in the hull of nearby gradients, where rounding keeps each one's KKT error up."""
    if not run.state.diagnosis:
        yield from _with_many_gradients(run, None)


def _with_many_gradients(run: Run, kink: Diagnosis | None) -> Iterator[Finding]:
    """Run the bundle method if its dense programs are affordable, and else a cheaper one."""
    model, iterate, hessians = run.model, run.model.iterate, run.choice.hessians
    is_cost_kinked = kink is not None and kink.kinked_rows is None
    if model.is_provisional:
        return
    if iterate.x.size <= LARGEST_DENSE and iterate.problem.base.is_euclidean:
        # A secant takes a kink of the cost for a huge curvature.
        metric = None if is_cost_kinked and hessians.secant else hessians.convex_matrix(iterate)
        method = BundleMethod(model, metric, None if kink is None else kink.kinked_rows)
        yield from method.run(run.choice.precise_model, has_kink=kink is not None)
    elif is_cost_kinked:
        yield from deflected_subgradients(run.choice, model)
