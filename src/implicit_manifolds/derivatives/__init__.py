"""Values and derivatives of users' functions, on flat float arrays.

`function.Function` is the one door: it takes each derivative from the user, from an autodiff
backend or from finite differences, and says which.
"""
