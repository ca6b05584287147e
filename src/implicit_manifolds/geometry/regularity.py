"""Tell a simple zero of the rows from a singular one, such as the tip of a cone or u² = 0."""

import numpy as np

from implicit_manifolds.common.arrays import TINY, norm
from implicit_manifolds.geometry.tangent_space import TangentSpace

# The test moves along a normal by this many times the distance to the set.
_DISTANCES = 100.0
# The move is at least this share of |x|, so that rounding does not swamp it.
_SHORTEST = 1e-7


def is_regular(space: TangentSpace) -> bool:
    """Say whether the rows are linear along a normal, over many times the distance to the set.

    That is Kantorovich's condition for a simple zero. It fails for u² = 0, however small u is.
    """
    iterate, min_norm = space.iterate, space.factorization.min_norm
    signs = np.random.default_rng(0).choice([-1.0, 1.0], space.miss.size)
    normal = min_norm(signs * (np.abs(space.miss) + iterate.noise + TINY**0.25 * iterate.row_scale))
    if not (distance := norm(normal)):
        return True
    move = normal * max(_DISTANCES, _SHORTEST * norm(iterate.x) / distance)
    full_change, half_change = (
        space.miss_after(share * move)[1] - space.miss for share in (1.0, 0.5)
    )
    return not norm(min_norm(full_change - 2 * half_change)) > 0.25 * norm(min_norm(full_change))
