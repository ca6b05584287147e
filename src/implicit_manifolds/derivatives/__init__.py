"""Values and derivatives of users' functions, on flat float arrays.

`function.Function` is the entry point. Its `calls` give plain values, and a `source` gives each
derivative. There are four kinds of source, and `choice` puts them in order.

- `given`: the user's own derivatives.
- `recorded`: a graph that the recorder has made of the user's code.
- `traced`: autograd, JAX or PyTorch, each through its `backend`.
- `differenced`: finite differences.

The middle two are `automatic`, and are dropped as soon as `verification` finds them wrong.
"""
