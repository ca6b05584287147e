"""Make Pymanopt's Product forward `embedding` to its implicit factors.

Pymanopt 2.2 passes a product's tangent vectors to the Hessian unembedded. With inequalities that is
a wrong shape, and with bounds alone a silently wrong Hessian. A subclass would leave the plain
Product wrong, so the missing method is supplied. Other products behave as before.
"""

from typing import Any

from pymanopt.manifolds import Product


def forward_embedding(kind: type) -> None:
    """Supply the method, for products that have a factor of this kind."""

    def embedding(self: Product, point: Any, tangent_vector: Any) -> Any:
        if not any(isinstance(factor, kind) for factor in self.manifolds):
            return tangent_vector
        parts = zip(self.manifolds, point, tangent_vector, strict=True)
        return [factor.embedding(at, vector) for factor, at, vector in parts]

    if "embedding" not in vars(Product):
        setattr(Product, "embedding", embedding)  # noqa: B010
