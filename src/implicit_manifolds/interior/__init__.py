"""Primal-dual steps strictly inside the box of w = (x, s), for the barrier and for phase 1.

`faces` lists the finite bounds, `newton` solves for a step, and `correction` takes its end back
onto the set with the same factors.
"""
