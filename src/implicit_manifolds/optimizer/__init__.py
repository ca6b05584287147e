"""LFPSQP.

A `Space` adapts one kind of problem, and gives a `Model` of the cost at each point. A direction
proposes a step from the model, a line search chooses its length along the retraction, and `Run`
repeats that until a stopping rule ends it.
"""
