"""Begin from an earlier result.

`earlier` reads it, and `legacy` is what a run leaves in it for the next. `predictor` follows the
change of the constraints to a feasible point. From there `model` takes steps that hold the same
bounds, and mend that choice as needed.
"""
