"""Phase 1: from any start to a feasible point, without the cost.

`search` orders the attempts, each of which takes the primal-dual steps of `attempt`. If all fail,
`conflict` names the constraints that cannot hold together.
"""
