"""The front doors. Each builds a `Problem`, has the solver run it, and shapes the `Ending`."""
