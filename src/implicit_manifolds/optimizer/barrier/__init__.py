"""Steps for many inequalities: a primal-dual barrier that stays on the manifold.

`path` chooses the barrier's weight and the step, and `model` shows one iterate to the loop.
"""
