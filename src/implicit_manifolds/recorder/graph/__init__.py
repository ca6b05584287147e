"""Expression graphs, and their values and derivatives.

A `tape` lists nodes, each of them one real number: a weighted sum, a product, one of the
`operations`, or an entry of one of the dense `blocks`. The `schedule` sorts them so that alike
nodes run as one array operation, and an `evaluation` runs that at one point or at many. The partial
derivatives form a triangular matrix, and a derivative is a substitution with it: by `sweeps`, or
through the fixed patterns of `sparse`. `function` chooses between those.
"""
