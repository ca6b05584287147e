from collections.abc import Callable
from typing import Any

from pymanopt.autodiff import Function
from pymanopt.manifolds.manifold import Manifold

class Problem:
    manifold: Manifold
    preconditioner: Callable[[Any, Any], Any]
    _original_cost: Function
    _euclidean_gradient: Callable[[Any], Any] | None
    _euclidean_hessian: Callable[[Any, Any], Any] | None
    _riemannian_gradient: Callable[[Any], Any] | None
    _riemannian_hessian: Callable[[Any, Any], Any] | None
    def __init__(
        self,
        manifold: Manifold,
        cost: Function,
        *,
        euclidean_gradient: Function | None = None,
        riemannian_gradient: Function | None = None,
        euclidean_hessian: Function | None = None,
        riemannian_hessian: Function | None = None,
        preconditioner: Callable[[Any, Any], Any] | None = None,
    ) -> None: ...
    @property
    def cost(self) -> Callable[[Any], Any]: ...
    @property
    def euclidean_gradient(self) -> Callable[[Any], Any]: ...
    @property
    def riemannian_gradient(self) -> Callable[[Any], Any]: ...
    @property
    def euclidean_hessian(self) -> Callable[[Any, Any], Any]: ...
    @property
    def riemannian_hessian(self) -> Callable[[Any, Any], Any]: ...
