"""Values and derivatives of users' functions, on flat float arrays.

`function.Function` is the one door. It takes each derivative from the user, from a `source` that
`choice` picks, or from `differences`, and says which. The default source is `recorded`: a `graph`
that `recording` has made of the user's code. The others are the libraries of `autodiff`.
"""
