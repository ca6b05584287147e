"""Plain NumPy code on autograd's tape.

`Traced` is the array that a user's function receives. It sends each NumPy call to a rule in
`elementwise`, `functions` or `linear_algebra`, which are written on the few operations of
`primitives`. A call without a rule raises, and the caller goes to differences. `Tape` records one
call and weighs it, and turns whatever the function held on to into a `Kept` number.
"""
