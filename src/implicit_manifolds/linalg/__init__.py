"""Factorisations and solves: matrices only, with no word of manifolds."""
