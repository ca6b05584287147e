"""A set c(x) = 0 as a manifold of geoopt, written in PyTorch alone, so that it runs on any device.

`tensors` turns a user's tensors into real batches of flat points. `linearization` gives products
with the Jacobian there, and `row_scales` the units of its rows. `tangent_space` projects with both,
`newton` returns points to the set, and `metric` and `geodesics` build on those.
"""

from implicit_manifolds.geoopt.manifold import Manifold

__all__ = ["Manifold"]
