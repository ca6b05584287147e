"""LFPSQP. Begin with `loop`, which is the paper's algorithm 2.1.

A `Space` adapts one kind of problem, and gives a `Model` of the cost at each point. A direction
proposes a step from the model, and a line search chooses its length along the retraction.
`termination` says how the run is getting on. `solver` chooses these parts from the user's options.
"""
