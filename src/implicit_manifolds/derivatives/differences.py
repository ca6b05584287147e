"""Derivatives from function values.

`gradient` serves the cost: its steps fit each variable and the measured noise, and keep to the
constraints. `jacobian` serves the constraints, which may be called anywhere within the bounds.
Both are rough at n calls, or precise at up to 2n. `stencils` has what they share.
"""

from implicit_manifolds.common.arrays import EPSILON

SCHEMES = ("2-point", "3-point", "cs")
#: The best steps for a function of unit scale that is computed to rounding.
FORWARD_STEP: float = EPSILON ** (1 / 2)
CENTRAL_STEP = EPSILON ** (1 / 3)
