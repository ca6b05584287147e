"""A cost on one implicit set.

`phases` builds the model at each point: for steps along the `curves`, `barrier` steps, `sqp` steps
or those of a `warm_start`. `space` shows it to the loop, with the table of remedies.
"""
