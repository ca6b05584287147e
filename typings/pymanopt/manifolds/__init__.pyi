from typing import Any

from pymanopt.manifolds.manifold import Manifold
from pymanopt.manifolds.product import Product as Product

class PoincareBall(Manifold):
    def conformal_factor(self, point: Any) -> Any: ...

class UnitaryGroup(Manifold): ...
