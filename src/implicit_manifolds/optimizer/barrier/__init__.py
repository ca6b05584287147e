"""Steps for many inequalities: a primal-dual barrier that stays on the manifold.

`path` plans each step, with μ from `weight` and δ from `damping`. `model` shows one iterate to the
loop.
"""
