"""Make Pymanopt's Product forward `embedding` to its implicit factors.

Pymanopt 2.2 passes a product's tangent vectors to the Hessian unembedded. With inequalities that is
a wrong shape, and with bounds alone a silently wrong Hessian. A subclass would leave the plain
Product wrong, so the missing method is supplied. Other products behave as before.
"""

from typing import Any

from pymanopt.manifolds import Product

from implicit_manifolds.manifold.definition import SetDefinition


def _embedding(self: Product, point: Any, tangent_vector: Any) -> Any:
    if not any(isinstance(factor, SetDefinition) for factor in self.manifolds):
        return tangent_vector
    pieces = zip(self.manifolds, point, tangent_vector, strict=True)
    return [factor.embedding(own, vector) for factor, own, vector in pieces]


def forward_embedding() -> None:
    if "embedding" not in vars(Product):
        setattr(Product, "embedding", _embedding)  # noqa: B010
