"""The feasible set near one point, and the ways back onto it.

A `Linearization` holds the constraints' values and Jacobian at x. `Curves` turn the box on
w = (x, s) into one smooth coordinate t for each entry. A `Frame` joins the two with a factorisation
of the Jacobian in t. Retractions start from a frame.

Vectors here have an entry for each variable and each row. Those of fixed entries stay zero.
"""
