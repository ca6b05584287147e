"""Factorisations and solves. This layer knows matrices, and nothing of manifolds."""
