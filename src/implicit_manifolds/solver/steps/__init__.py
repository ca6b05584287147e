"""The kinds of step, behind the one interface of `model`.

A run steps along the paper's `curves`, or by `sqp`, by a `barrier`, or on the `active_set` of a
warm start. `choice` picks the kind at each iterate. On the curves, a direction proposes the step.
For every kind, a line search chooses the length.
"""
