"""A set c(x) = 0 as a manifold of geoopt, written in PyTorch alone."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from implicit_manifolds.common.extras import import_extra
from implicit_manifolds.common.validation import number_in, read_shape, require_callable
from implicit_manifolds.errors import InfeasibleError, InputError
from implicit_manifolds.linalg.conjugate_residuals import conjugate_residuals

torch: Any = import_extra("torch", "geoopt")
_Base: Any = import_extra("geoopt", "geoopt").Manifold

Tensor = Any

# With up to this many rows a Jacobian is formed. With more, only its products are.
_FEW_ROWS = 4
_MAX_SOLVE_ITERATIONS = 200
# Newton's method gets so many steps after a training step, and so many from any point.
_NEAR_STEPS, _FAR_STEPS = 12, 100
_MAX_HALVINGS = 20
_EXP_STEPS = 16
# By default a point is on the set within this many roundings of its size.
_ROUNDINGS = 8


class _Normals:
    """The rows and their Jacobian J at a batch of points. Tensors have a row for each point."""

    def __init__(self, rows: Callable[[Tensor], Tensor], x: Tensor) -> None:
        with torch.enable_grad():
            self.x = x.detach().requires_grad_()
            self._values = rows(self.x)
        self.values = self._values.detach()
        self._push: Any = None
        self._jacobian: list[Tensor] | None = None
        if (count := self.values.shape[1]) <= _FEW_ROWS:
            seeds = torch.eye(count, dtype=x.dtype, device=x.device)
            self._jacobian = [self._pull(seed.expand_as(self.values)) for seed in seeds]

    def times(self, vector: Tensor) -> Tensor:
        if self._jacobian is not None:
            return torch.cat([_dot(row, vector) for row in self._jacobian], 1)
        if self._push is None:  # Jᵀ y is linear in y, and its derivative is J
            with torch.enable_grad():
                seed = torch.zeros_like(self.values, requires_grad=True)
                self._push = self._pull(seed, create_graph=True), seed
        return torch.autograd.grad(*self._push, vector, retain_graph=True)[0]

    def shortest(self, rhs: Tensor, accuracy: float, size: Tensor | float = 0.0) -> Tensor:
        """Return the shortest v with J v = rhs, to this share of rhs or of J times `size`."""
        tiny = torch.finfo(rhs.dtype).tiny
        if self._jacobian is not None and len(self._jacobian) == 1:
            (row,) = self._jacobian
            return row * (rhs / _dot(row, row).clamp_min(tiny))
        if self._jacobian is not None:
            jacobian = torch.stack(self._jacobian, 1)
            gram = jacobian @ jacobian.mT
            diagonal = gram.diagonal(dim1=1, dim2=2)
            diagonal += 10 * torch.finfo(rhs.dtype).eps * diagonal + tiny  # rows may repeat
            return (torch.linalg.solve_ex(gram, rhs)[0][:, None] @ jacobian)[:, 0]
        return self._by_iterations(rhs, accuracy, size, tiny)

    def _by_iterations(self, rhs: Tensor, accuracy: float, size: Any, tiny: float) -> Tensor:
        """Run conjugate residuals on J Jᵀ, to which repeated rows do no harm."""
        normal = self._pull(rhs)
        product, energy = self.times(normal), _dot(normal, normal)
        eigenvalue = _dot(product, product) / (energy + tiny)
        goal = accuracy**2 * torch.maximum(energy, (eigenvalue * size) ** 2)
        is_live = energy > 0

        def search(residual: Tensor) -> list[Tensor] | None:
            nonlocal is_live
            if residual is rhs:
                return [normal, product]
            if not (is_live := is_live & (eigenvalue * _dot(residual, residual) > goal)).any():
                return None
            pulled = self._pull(residual)
            # Rounding that no move can remove stays in the residual, but does not show here.
            if not (is_live := is_live & (_dot(pulled, pulled) > goal)).any():
                return None
            return [pulled, self.times(pulled)]

        def dot(a: Tensor, b: Tensor) -> Tensor:
            return is_live * _dot(a, b)  # a point that is done takes no more steps

        steps = conjugate_residuals(search, rhs, dot=dot, tiny=tiny)
        return deque(itertools.islice(steps, _MAX_SOLVE_ITERATIONS), maxlen=1)[0][0][0]

    def _pull(self, weights: Tensor, *, create_graph: bool = False) -> Tensor:
        return torch.autograd.grad(self._values, self.x, weights, True, create_graph)[0]


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(1, keepdim=True)


class Manifold(_Base):  # type: ignore[misc]
    """The tensors x of this `shape` with c(x) = 0. Further leading axes hold many such points.

    Args:
        shape: The shape of one point.
        c: The equalities of one point, written in PyTorch. It may return any tensor, or a list.
        tolerance: How far a point may be from the set, as a share of its norm. The default is a
            few roundings of the tensor's dtype.
    """

    name, reversible = "Implicit", False

    def __init__(
        self,
        shape: int | Sequence[int],
        *,
        c: Callable[[Tensor], Any],
        tolerance: float | None = None,
    ) -> None:
        super().__init__()
        require_callable(c, "c")
        self.shape, self.c = read_shape(shape), c
        self.ndim = len(self.shape)
        self.tolerance = None if tolerance is None else number_in(tolerance, "tolerance", 0, 1)
        self._latest: _Normals | None = None

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__() | {"_latest": None}
        if "<" in getattr(self.c, "__qualname__", ""):  # a lambda, which pickle cannot find by name
            state["c"] = import_extra("cloudpickle", "geoopt").dumps(self.c)
        return dict(state)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if isinstance(state.get("c"), bytes):
            state = state | {"c": import_extra("cloudpickle", "geoopt").loads(state["c"])}
        super().__setstate__(state)

    def extra_repr(self) -> str:
        return f"shape={self.shape}"

    def inner(self, x: Tensor, u: Tensor, v: Tensor = None, *, keepdim: bool = False) -> Tensor:
        return (u * (u if v is None else v)).sum(tuple(range(-self.ndim, 0)), keepdim=keepdim)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        x, u = torch.broadcast_tensors(x, u)
        normals, vector = self._normals(self._flat(x)), self._flat(u)
        size = 0.0 if normals.values.shape[1] <= _FEW_ROWS else _dot(vector, vector).sqrt()
        normal = normals.shortest(normals.times(vector), self._tolerance(x), size)
        return (vector - normal).reshape(u.shape)

    egrad2rgrad = proju

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self.proju(y, v)

    def projx(self, x: Tensor) -> Tensor:
        """Return a point of the set near x. Raises InfeasibleError if none is found."""
        found, is_on = self._corrected(self._flat(x).clone(), _FAR_STEPS)
        if not is_on.all():
            raise InfeasibleError("projx found no point with c(x) = 0. Check c, or start nearer.")
        return found.reshape(x.shape)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        """Return the point that a step leads to. A step that cannot be corrected is halved."""
        x, u = torch.broadcast_tensors(x, u)
        start, step = self._flat(x), self._flat(u)
        found, is_on = self._corrected(start + step, _NEAR_STEPS)
        for _ in range(_MAX_HALVINGS):
            if is_on.all():
                return found.reshape(x.shape)
            step = torch.where(is_on, step, step / 2)
            found, is_on = self._corrected(torch.where(is_on, found, start + step), _NEAR_STEPS)
        return torch.where(is_on, found, start).reshape(x.shape)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        """Follow the geodesic roughly, by short retractions at a constant speed."""
        speed, tiny = self.norm(x, u, keepdim=True), torch.finfo(u.dtype).tiny
        for _ in range(_EXP_STEPS):
            x = self.retr(x, u / _EXP_STEPS)
            u = self.proju(x, u)
            u = u * (speed / self.norm(x, u, keepdim=True).clamp_min(tiny))
        return x

    def random(self, *size: Any, dtype: Any = None, device: Any = None, **_: Any) -> Tensor:
        """Return projected normal noise, which is not uniform on the set."""
        shape = tuple(size[0]) if size and not isinstance(size[0], int) else size or self.shape
        points = self.projx(torch.randn(shape, dtype=dtype, device=device))
        return import_extra("geoopt", "geoopt").ManifoldTensor(points, manifold=self)

    def _check_shape(self, shape: Any, name: str) -> tuple[bool, str | None]:
        if tuple(shape[-self.ndim :]) == self.shape:
            return True, None
        return False, f"{name} has shape {tuple(shape)}, but it must end in {self.shape}"

    def _check_point_on_manifold(self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5) -> Any:
        worst = float(self._rows(self._flat(x)).abs().max())
        return (True, None) if worst <= atol + rtol else (False, f"c(x) is as large as {worst:.3g}")

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> Any:
        is_tangent = torch.allclose(self.proju(x, u), u, rtol, atol)
        return (True, None) if is_tangent else (False, "u is not tangent at x")

    def _tolerance(self, x: Tensor) -> float:
        return self.tolerance or _ROUNDINGS * float(torch.finfo(x.dtype).eps)

    def _flat(self, x: Tensor) -> Tensor:
        if (fault := self._check_shape(x.shape, "The tensor")[1]) is not None:
            raise InputError(f"{fault}. Give the manifold the shape of one point.")
        return x.detach().as_subclass(torch.Tensor).reshape(-1, math.prod(self.shape))

    def _rows(self, points: Tensor) -> Tensor:
        def of_one(x: Tensor) -> Tensor:
            found = self.c(x.reshape(self.shape))
            parts = found if isinstance(found, list | tuple) else [found]
            flat = [part.reshape(-1) for part in parts]
            return (flat[0] if len(flat) == 1 else torch.cat(flat)).to(x.dtype)

        return of_one(points[0])[None] if len(points) == 1 else torch.func.vmap(of_one)(points)

    def _normals(self, points: Tensor) -> _Normals:
        """A step ends where the next begins, so the latest ones are often right."""
        last = self._latest
        is_alike = last is not None and (last.x.dtype, last.x.device) == (
            points.dtype,
            points.device,
        )
        if last is None or not (is_alike and torch.equal(last.x, points)):
            last = self._latest = _Normals(self._rows, points.clone())
        return last

    def _corrected(self, points: Tensor, most: int) -> tuple[Tensor, Tensor]:
        """Take Gauss-Newton steps. Return the points, and which of them are on the set."""
        tolerance = self._tolerance(points)
        for _ in range(most):
            normals = self._latest = _Normals(self._rows, points)
            move, size = normals.shortest(normals.values, 0.01), _dot(points, points)
            squared = _dot(move, move)
            # A zero move is no proof where the Jacobian vanishes.
            is_on = (squared <= tolerance**2 * size) & (
                (squared > 0) | ~normals.values.any(1, True)
            )
            if is_on.all():
                break
            points = points - move * (size / squared).sqrt().nan_to_num(1.0).clamp(0.1, 1.0)
        return normals.x.detach().clone(), is_on
