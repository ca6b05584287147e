"""Solves with A Aᵀ, for projections on the null space of a scaled Jacobian A.

`choice` picks among `svd`, `sparse` and `iterative`, which all fit `interface`.
"""
