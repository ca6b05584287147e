"""All remedies, in the order in which they are tried."""

from implicit_manifolds.solver.remedies import confirmation, curvature, derivatives, steps
from implicit_manifolds.solver.remedies.remedy import Remedy
from implicit_manifolds.solver.termination import Situation

REMEDIES = (
    Remedy(Situation.STARTING, steps.begin_barrier),
    Remedy(Situation.STARTING | Situation.ENDING, curvature.leave_ridge, is_check=True),
    Remedy(Situation.STUCK, confirmation.excuse_long_creep, is_check=True),
    Remedy(Situation.ENDING, derivatives.sharpen_differences, is_check=True),
    Remedy(Situation.HALTED, derivatives.measure_noise_here, is_check=True),
    Remedy(Situation.HALTED, derivatives.follow_trend, is_check=True),
    Remedy(Situation.HALTED, derivatives.verify, is_check=True),
    Remedy(Situation.STUCK, steps.take_descent_steps, is_check=True),
    Remedy(Situation.STUCK, derivatives.take_exact_hessians),
    Remedy(Situation.STUCK, steps.pass_kink),
    Remedy(Situation.STUCK, steps.rescale),
    Remedy(Situation.STUCK, steps.give_up_without_multipliers),
    Remedy(Situation.SLOW, derivatives.restart_secant),
    Remedy(Situation.STALLED, derivatives.measure_secant),
    Remedy(Situation.STALLED, steps.sample_gradients),
    Remedy(Situation.STUCK, steps.take_barrier_steps),
    Remedy(Situation.STALLED, confirmation.excuse_differences, is_check=True),
    Remedy(Situation.STALLED, confirmation.excuse_inexact_gradient, is_check=True),
    Remedy(Situation.ENDING, curvature.leave_stationary_point, is_check=True),
    Remedy(Situation.SOLVED, confirmation.confirm, is_check=True),
)
