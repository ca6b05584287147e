from collections.abc import Sequence
from typing import Any

from pymanopt.manifolds.manifold import Manifold

class Product(Manifold):
    manifolds: tuple[Manifold, ...]
    def __init__(self, manifolds: Sequence[Manifold]) -> None: ...

class _ProductTangentVector(list[Any]): ...
