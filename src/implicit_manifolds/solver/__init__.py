"""LFPSQP. Begin with `loop`, which is the paper's algorithm 2.1.

`solver` reads the user's options, and `start` finds a feasible point. The loop then has `advance`
take steps, `termination` say how the run is getting on, and `remedies` try something else where it
is stuck or seems solved. `ending` reports the outcome.
"""
