"""Phase 1: from any start to a feasible point, without the cost.

`phase_one` orders the attempts. Each is by `primal_dual` steps or by `levenberg_marquardt`.
"""
