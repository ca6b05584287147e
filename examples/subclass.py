"""A subclass with its own Jacobian and retraction: the ellipsoid xᵀ B x = 1."""

import numpy as np
import pymanopt
import scipy.linalg
from pymanopt.optimizers import TrustRegions

from implicit_manifolds import LFPSQP, ImplicitManifold, check_manifold


class Ellipsoid(ImplicitManifold):
    def __init__(self, matrix):
        super().__init__(len(matrix))
        self.matrix = matrix

    def c(self, point):
        return point @ self.matrix @ point - 1

    def c_jacobian(self, point):
        return 2 * self.matrix @ point

    def retraction(self, point, tangent_vector):
        # Rescaling alone is of first order; bending along the normal first makes it second.
        normal = self.matrix @ point
        bend = tangent_vector @ self.matrix @ tangent_vector / (2 * normal @ normal)
        moved = point + tangent_vector - bend * normal
        return moved / np.sqrt(moved @ self.matrix @ moved)


rng = np.random.default_rng(0)
stiffness, mass = (root @ root.T for root in rng.normal(size=(2, 20, 40)))
ellipsoid = Ellipsoid(mass)
assert check_manifold(ellipsoid)


@pymanopt.function.autograd(ellipsoid)
def cost(x):
    return x @ stiffness @ x


lowest = scipy.linalg.eigvalsh(stiffness, mass)[0]
for optimizer in (LFPSQP(verbosity=0), TrustRegions(verbosity=0)):
    result = optimizer.run(
        pymanopt.Problem(ellipsoid, cost), initial_point=ellipsoid.random_point(0)
    )
    print(f"{optimizer}: {result.cost:.12f}; the lowest generalised eigenvalue is {lowest:.12f}")
    assert abs(result.cost - lowest) < 1e-9
