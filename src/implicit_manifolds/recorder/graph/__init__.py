"""Expression graphs, and their values and derivatives.

A `tape` lists nodes, each of them one real number: a weighted sum, a product, one of the
`operations`, or an entry of one of the dense `blocks`. The `schedule` sorts them so that alike
nodes run as one array operation, and an `evaluation` runs that at one point or at many.

The partial derivatives Lᵢⱼ = ∂(node i)/∂(node j) form a strictly lower triangular matrix. Tangents
are (I − L)⁻¹ seed, and adjoints are (I − Lᵀ)⁻¹ seed. They are found by `sweeps`, or through the
fixed patterns of `sparse`; `function` chooses between those.

`kinks` and `epigraph` replace maxima and norms by new variables. `products` detects rows that are
linear in Xᵀ M X, and `liveness` the products of which little is used. `expressions` builds a graph
without recording.
"""
