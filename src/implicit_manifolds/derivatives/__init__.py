"""Values and derivatives of users' functions, on flat float arrays.

`function.Function` is the one door: it takes each derivative from the user, from `autodiff` or from
`differences`, and says which. `tracing` is what lets autograd follow plain NumPy.
"""
