"""The set near one point: its tangent space, and the ways back onto it.

`Curves` turn the box on w = (x, s) into one smooth coordinate t for each entry. The `TangentSpace`
is the null space of the Jacobian in t. `retractions` correct a step along the curves, and
`restoration` corrects a straight one. Both are routes of the one corrector.
"""
