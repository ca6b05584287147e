"""The feasible set near one iterate, and the ways back onto it.

`Curves` turn the box on w = (x, s) into one smooth coordinate t for each entry. A `Frame` joins an
iterate and its curves with a factorisation of the Jacobian in t. `retractions` correct a step along
the curves, and `restoration` corrects a straight one. Both are routes of the one corrector.

Vectors here have an entry for each variable and each row. Those of fixed entries stay zero.
"""
