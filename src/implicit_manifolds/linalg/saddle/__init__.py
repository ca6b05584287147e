"""Solvers for the saddle-point matrix [[H, Jᵀ], [J, -D]] of Newton's method under constraints."""
