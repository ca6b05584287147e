"""All remedies, in the order in which they are tried.

Derivatives are put right first, since all else rests on them. Other steps follow, the cheaper ones
first. The `excuse` remedies pass a stalled run on as solved, and `confirm` has the last word.
"""

import functools

from implicit_manifolds.solver.remedies import confirmation, curvature, derivatives, steps
from implicit_manifolds.solver.remedies.remedy import Remedy
from implicit_manifolds.solver.termination import Situation

_REMEDIES = (
    Remedy(Situation.STARTING, steps.begin_barrier),
    Remedy(Situation.STARTING | Situation.ENDING, curvature.leave_ridge, is_repeated=True),
    Remedy(Situation.STUCK, confirmation.excuse_long_creep, is_repeated=True),
    Remedy(Situation.ENDING, derivatives.sharpen_differences, is_repeated=True),
    Remedy(Situation.HALTED, derivatives.measure_noise_here, is_repeated=True),
    Remedy(Situation.HALTED, derivatives.follow_trend, is_repeated=True),
    Remedy(Situation.HALTED, derivatives.verify, is_repeated=True),
    Remedy(Situation.STUCK, steps.take_descent_steps, is_repeated=True),
    Remedy(Situation.STUCK, derivatives.take_exact_hessians),
    Remedy(Situation.STUCK, steps.pass_kink),
    Remedy(Situation.STUCK, steps.rescale),
    Remedy(Situation.STUCK, steps.name_vanishing_gradient),
    Remedy(Situation.SLOW, derivatives.restart_secant),
    Remedy(Situation.STALLED, derivatives.measure_secant),
    Remedy(Situation.STALLED, steps.sample_gradients),
    Remedy(Situation.STUCK, steps.take_barrier_steps),
    Remedy(Situation.STALLED, confirmation.excuse_differences, is_repeated=True),
    Remedy(Situation.STALLED, confirmation.excuse_inexact_gradient, is_repeated=True),
    Remedy(Situation.ENDING, curvature.leave_stationary_point, is_repeated=True),
    Remedy(Situation.SOLVED, confirmation.confirm, is_repeated=True),
)


@functools.cache
def remedies_for(situation: Situation) -> list[Remedy]:
    """Return the remedies for a situation, in order."""
    return [remedy for remedy in _REMEDIES if situation in remedy.when]
