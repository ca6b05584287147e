"""Newton's equation under bounds and inequalities, for the optimizer and for phase 1."""
