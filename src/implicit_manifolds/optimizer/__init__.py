"""LFPSQP. Begin with `loop`, which is the paper's algorithm 2.1.

A `Space` adapts one kind of problem, and gives a `Model` of the cost at each point. A direction
proposes a step from the model, a line search chooses its length along the retraction, and the
`Referee` says when to stop. `solver` chooses these parts from the user's options.
"""
