"""Run plain Python once on symbolic numbers, and keep what it did as a graph.

`recorder` is the door. It runs a copy of the function, from `sandbox`, in which `libraries` stands
in for what does not dispatch, such as `math.sqrt` and `np.zeros`. `reach` lists what the copy may
use of libraries, and `data`, `lazy` and `handlers` copy its arrays, containers and code. It
computes with `scalars` and `arrays`. `dispatch` sends NumPy's calls on those to the rules in
`elementwise`, `functions`, `linear_algebra` and `scientific`, which are written on the node makers
of `primitives`.
"""
