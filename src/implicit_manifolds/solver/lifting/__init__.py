"""Make a problem smooth by adding variables, as the paper does for bounds.

`cones` writes a semidefinite matrix as Y Yᴴ, and `kinks` gives abs, max and norms a variable each.
Both supply `smooth` functions of the user's variables and of their own new ones. `lifted` makes
those the pieces of a problem like any other, which the one solver then solves.
"""
