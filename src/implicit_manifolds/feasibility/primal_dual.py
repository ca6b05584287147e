"""Phase 1 by primal-dual steps: towards g(x) = s, held off the bounds by a barrier."""

import numpy as np

from implicit_manifolds.arrays import Array, norm
from implicit_manifolds.derivatives.hessian import Hessian
from implicit_manifolds.feasibility.watch import Outcome, Watch
from implicit_manifolds.geometry.linearization import FeasibleSet, Linearization
from implicit_manifolds.interior.correction import correct
from implicit_manifolds.interior.faces import Faces, InteriorPoint, longest_step
from implicit_manifolds.interior.newton import NewtonSystem
from implicit_manifolds.interior.routing import choose_route

_MAX_ITERATIONS = 200
_PUSH = 0.01
_TO_BOUNDARY = 0.99
_DAMPING = 1e-4
LEAST = 1e-4
FORGET = 0.3
KEEP = 0.1
REACH = 1
POW = 1
_RESET = 0.5
DEBUG = 0
Q = 100
CAP = 0.1
UP = 10
DOWN = 0.3
GROW = 3
SHRINK = 0.3


def enter(feasible_set: FeasibleSet, x: Array, watch: Watch) -> Outcome:
    system = feasible_set.system
    faces, n = Faces(system.box), x.size
    x = system.bounds.push_inside(x, np.maximum(np.abs(x), 1.0), _PUSH)
    here = feasible_set.linearize(x)
    if not here.is_finite:
        return Outcome(x, False)
    newton = NewtonSystem(faces, n, choose_route(here, Hessian(), watch.deadline).solver)
    unit = np.maximum(here.row_scale, 1e-8 * system.limits.excess(here.values))
    unit = np.where(unit > 0, unit, 1.0)
    w = np.concatenate([x, system.limits.push_inside(here.values, unit, _PUSH)])
    gaps = faces.gaps(w)
    cap = CAP * np.concatenate([here.variable_scale, np.minimum(unit, system.limits.width)])[faces.index]
    point = InteriorPoint(here, w, gaps, cap / (gaps + cap) / gaps, np.zeros(system.rows))
    errors: list[float] = []
    damping, urgency = _DAMPING, Q
    total = 0.0
    for _ in range(_MAX_ITERATIONS):
        here = point.here
        if (system.limits.towards(point.w[n:], _RESET).excess(here.values) <= 0.1 * here.tolerance).all():
            return Outcome(here.x, True)
        unit = np.maximum(here.row_scale, FORGET * unit)
        error = norm(point.miss / unit)
        errors.append(total)
        if watch.is_late or (len(errors) > 10 and total > errors[-11] - 0.1):
            break
        penalty = urgency * (faces.count + system.rows) / error**2
        targets = cap / (point.gaps + cap)
        prox = min(1.0, penalty) + damping * penalty * min(np.abs(point.miss / unit).max(), 1.0) ** POW
        newton.load(point, Hessian(), prox, unit**2 / penalty)
        newton.factorize(prox)
        change = newton.step(np.zeros(w.size), targets)
        length = longest_step(point.gaps, change.gaps, _TO_BOUNDARY)
        predicted = norm(change.multipliers * unit) / penalty
        if length == 1 and predicted < 0.01 * error and error < 1 and (found := correct(system, newton, point.w + change.w, 0.1 * here.tolerance, here.tolerance)):
            return Outcome(found[0], True)
        first = length
        inner = system.box.towards(point.w, KEEP)
        length = min(1.0, length * REACH)
        while length > 1e-6 * first:
            w = (inner if length > first else system.box).clip(point.w + length * change.w)
            x = w[:n].copy()
            values = system.values(x)
            inside = system.limits.towards(w[n:], _RESET).excess(values) == 0
            w[n:] = np.where(inside, values, w[n:])
            reached = norm((values - w[n:]) / unit)
            gaps = faces.gaps(w)
            if penalty * (reached**2 - error**2) / 2 + np.log((1 + cap / gaps) / (1 + cap / point.gaps)).sum() < 0:
                break
            length = max(length / 2, first) if length > first else length / 2
        else:
            break
        total += np.log(reached / error + 1e-300)
        here = feasible_set.linearize(x)
        if not here.is_finite:
            break
        watch.record(here)
        dual_length = longest_step(point.duals, change.duals, _TO_BOUNDARY)
        if DEBUG:
            print(f"P1 {len(errors):3} err {error:.2e} pred {predicted/error:.1e} max {first:.2e} a {length:.2e} az {dual_length:.2e} gap {point.gaps.min(initial=9):.1e} |x| {abs(x).max():.1e} damp {damping:.0e} urg {urgency:.0e}")
        linear = norm((point.miss + point.here.push_forward(w - point.w)) / unit)
        ratio = (error - reached) / (error - linear) if linear < error else 1.0
        if length < first or ratio < 0.25:
            damping = max(UP * damping, LEAST)
        elif ratio > 0.75:
            damping *= DOWN if abs(ratio - 1) > 1e-6 else 1e-3
        if length >= first:
            urgency = urgency * GROW if first == 1 else max(urgency * SHRINK, 1) if first < 0.1 else urgency
        point = InteriorPoint(here, w, gaps, point.duals + dual_length * change.duals, point.multipliers)
    if DEBUG: print("P1 gave up")
    return Outcome(point.here.x, point.here.admits(point.here.values))
