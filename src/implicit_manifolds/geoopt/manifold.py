"""geoopt's interface to the set c(x) = 0."""

from collections.abc import Callable, Sequence
from typing import Any, Self

from implicit_manifolds.common.extras import import_extra
from implicit_manifolds.common.naming import published
from implicit_manifolds.common.validation import number_in, read_shape, require_callable
from implicit_manifolds.errors import InputError
from implicit_manifolds.geoopt import geodesics, newton
from implicit_manifolds.geoopt.linearization import Equations
from implicit_manifolds.geoopt.metric import Metric
from implicit_manifolds.geoopt.row_scales import RowScales
from implicit_manifolds.geoopt.tangent_space import ROUNDINGS, TangentSpace
from implicit_manifolds.geoopt.tensors import (
    Tensor,
    layout_of,
    norm,
    plain_modes,
    require_tensor,
    shape_fault,
    torch,
)

_geoopt: Any = import_extra("geoopt", "geoopt")
_Base: Any = _geoopt.Manifold
_WeakTensorKeys: Any = import_extra("torch.utils.weak", "geoopt").WeakTensorKeyDictionary

_USER_FUNCTIONS = ("c", "metric")


@published("geoopt")
class Manifold(_Base):  # type: ignore[misc]
    """The real or complex tensors x with c(x) = 0, for geoopt's optimizers.

    A tensor may hold many points along leading axes, if `torch.func.vmap` can map the functions.
    Results keep its dtype and device. Half precision is computed in float32, and so is everything
    under autocast. Below, J is the Jacobian of c, and P = I - J⁺ J.

    Args:
        shape: The shape of one point.
        c: The equalities of one point, written in PyTorch. It returns a tensor, or a list of
            tensors of any shapes. Rows may repeat, and be in any units.
        tolerance: How far a point may be from the set, as a share of its norm. The default is eight
            roundings of the dtype.
        metric: `f(x, v)` giving G(x) v for one point, for the inner product Re Σ conj(u) G(x) v.
            G is symmetric, and need be positive only on tangent vectors.

    Raises:
        InputError: If neither `c` nor `metric` is given. Any method raises it for a tensor of
            integers or of another shape, and for a metric that is not symmetric or not positive.
    """

    name, reversible = "Implicit", False

    def __init__(
        self,
        shape: int | Sequence[int],
        *,
        c: Callable[[Tensor], Any] | None = None,
        tolerance: float | None = None,
        metric: Callable[[Tensor, Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__()
        require_callable(c, "c")
        require_callable(metric, "metric")
        if c is None and metric is None:
            raise InputError("Give c, metric or both. With neither, use geoopt.Euclidean.")
        self.shape, self.c, self.metric = read_shape(shape), c, metric
        self.ndim = len(self.shape)
        self.tolerance = None if tolerance is None else number_in(tolerance, "tolerance", 0, 1)
        self._memory = _Memory()

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        del state["_memory"]
        for name in _USER_FUNCTIONS:
            if "<" in getattr(state.get(name), "__qualname__", ""):  # pickle cannot name a lambda
                state[name] = import_extra("cloudpickle", "geoopt").dumps(state[name])
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = {name: value for name, value in state.items() if name != "_latest"}
        for name in _USER_FUNCTIONS:
            if isinstance(state.get(name), bytes):
                state[name] = import_extra("cloudpickle", "geoopt").loads(state[name])
        super().__setstate__(state | {"_memory": _Memory()})
        if not hasattr(self, "metric"):  # it was stored by release 0.1.0
            self.metric = None

    def extra_repr(self) -> str:
        """Return the shape, and the number of real rows once c has been called."""
        rows = "" if self.c is None or not self._memory.rows else f", rows={self._memory.rows}"
        return f"shape={self.shape}{rows}" + ("" if self.metric is None else ", with a metric")

    def inner(self, x: Tensor, u: Tensor, v: Tensor = None, *, keepdim: bool = False) -> Tensor:
        """Return Re Σ conj(u) G(x) v for each point. Without `v`, it is the squared norm of u."""
        v = u if v is None else v
        if self.metric is not None:
            with _Batch(self, x=x, v=v) as batch:
                v = batch.layout.write(Metric(self.metric, batch.layout).times(*batch.rows))
        return (u.conj() * v).real.sum(tuple(range(-self.ndim, 0)), keepdim=keepdim)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        """Return P u, the tangent vector at x that is nearest to u in the metric.

        Raises:
            SolveError: If the rows or the metric are too ill-conditioned for the dtype.
        """
        with _Batch(self, x=x, u=u) as batch:
            return batch.layout.write(batch.project(batch.space(), batch.rows[1]))

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        """Return the Riemannian gradient g of a Euclidean one u: the tangent with P G g = P u.

        Raises:
            SolveError: As `proju` does.
        """
        with _Batch(self, x=x, u=u) as batch:
            space, forces = batch.space(), batch.rows[1]
            metric = batch.metric_on(space)
            gradients = space.project(forces) if metric is None else metric.raised(space, forces)
            return batch.layout.write(gradients)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """Return `proju(y, v)`, which carries a tangent vector from x to a nearby y."""
        return self.proju(y, v)

    def projx(self, x: Tensor) -> Tensor:
        """Return a point near x that meets every row, by Gauss-Newton steps x ← x - J⁺ c(x).

        Raises:
            InfeasibleError: If no such point is found.
            InputError: If x has a NaN.
        """
        with _Batch(self, x=x) as batch:
            return batch.layout.write(batch.nearby().points)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        """Return x + u, moved onto the set. A step that cannot be corrected is halved.

        Raises:
            InputError: If x or the step u has a NaN.
            InfeasibleError: If x is off the set, and no point of the set is found near it.
        """
        with _Batch(self, x=x, u=u) as batch:
            return batch.layout.write(batch.retract().points)

    def retr_transp(self, x: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """Return y = `retr(x, u)` and `transp(x, y, v)`, which share one linearisation at y."""
        with _Batch(self, x=x, u=u, v=v) as batch:
            space, write = batch.retract(), batch.layout.write
            return write(space.points), write(batch.project(space, batch.rows[2]))

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        """Return the end of the geodesic that leaves x with velocity u, after unit time.

        It is good to about √ε of its length, for the rounding ε of the dtype.

        Raises:
            InputError: If x or u has a NaN.
            SolveError: If the geodesic meets a singular point, or turns thousands of times.
        """
        with _Batch(self, x=x, u=u) as batch:
            newton.require_finite(*batch.rows)
            space = batch.space()
            velocities, metric = batch.project(space, batch.rows[1]), batch.metric_on(space)
            return batch.layout.write(geodesics.exp(space, velocities, metric, batch.tolerance))

    def random(self, *size: Any, dtype: Any = None, device: Any = None, **_: Any) -> Tensor:
        """Return `projx` of normal noise of this whole `size`. It is not uniform on the set."""
        shape = tuple(size[0]) if size and not isinstance(size[0], int) else size or self.shape
        points = self.projx(torch.randn(shape, dtype=dtype, device=device))
        return _geoopt.ManifoldTensor(points, manifold=self)

    def _check_shape(self, shape: Any, name: str) -> tuple[bool, str | None]:
        fault = shape_fault(tuple(shape), name, self.shape)
        return fault is None, fault

    def _check_point_on_manifold(
        self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        """Each row must be within a distance of atol + rtol |x|, beyond what `projx` may leave."""
        with _Batch(self, x=x) as batch:
            space = TangentSpace(batch.equations, batch.rows[0], None)
            share = rtol + 4 * batch.tolerance + batch.layout.stored_epsilon
            if space.meets_rows(atol + share * space.sizes, 4 * ROUNDINGS).all():
                return True, None
            return False, f"c(x) is as large as {space.linear.values.abs().max():.3g}"

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        """The normal part must be within atol + rtol |u|, beyond what `proju` may leave."""
        with _Batch(self, x=x, u=u) as batch:
            vectors = batch.rows[1]
            normals = norm(vectors - batch.space().project(vectors))
            share = rtol + ROUNDINGS * batch.layout.stored_epsilon
            if (normals <= atol + share * norm(vectors)).all():
                return True, None
            return False, f"u has a normal part as long as {normals.max():.3g}"


class _Memory:
    """What a manifold has measured. Nothing in it is used without a check that it still holds."""

    def __init__(self) -> None:
        #: The rows' scales at each tensor that is alive, for several parameters may share a set.
        self.scales = _WeakTensorKeys()
        self.latest: RowScales | None = None
        self.rows = 0
        #: The last metric that was found to be symmetric.
        self.symmetric: object = None


class _Batch:
    """One call of a manifold, as a context without autocast, inference mode or autograd.

    Its `rows` are the points x, and then any vectors, which broadcast against each other.
    """

    def __init__(self, manifold: Manifold, **tensors: Tensor) -> None:
        x = self._x = tensors["x"]
        for name, tensor in tensors.items():
            require_tensor(tensor, name, manifold.shape)
            if tensor.dtype.is_complex and not x.dtype.is_complex:
                raise InputError(f"{name} is complex, but x is real. Give x a complex dtype.")
        self._tensors = list(tensors.values())
        if any(tensor.shape != x.shape for tensor in self._tensors):
            self._tensors = torch.broadcast_tensors(*self._tensors)
        is_inferring = torch.is_inference_mode_enabled()
        self.layout = layout_of(manifold.shape, self._tensors[0].shape, x.dtype, is_inferring)
        self.equations = Equations(manifold.c, self.layout)
        self.tolerance = manifold.tolerance or ROUNDINGS * self.layout.epsilon
        self._memory, self._metric = manifold._memory, manifold.metric
        self._scales = self._memory.scales.get(x, self._memory.latest)

    def __enter__(self) -> Self:
        self._modes = plain_modes(self._x.device)
        for mode in self._modes:
            mode.__enter__()
        self.rows = [self.layout.read(tensor) for tensor in self._tensors]
        return self

    def __exit__(self, *error: object) -> None:
        for mode in reversed(self._modes):
            mode.__exit__(*error)

    def space(self) -> TangentSpace:
        """Return the tangent spaces at the points."""
        points = self.rows[0]
        if self.layout.is_half:  # so far off the set, redundant rows would raise the rank
            return self._remembered(self._retracted(points, 0 * points))
        return self._remembered(TangentSpace(self.equations, points, self._scales))

    def nearby(self) -> TangentSpace:
        """Return the tangent spaces at points of the set near the points."""
        space = newton.project(self.equations, self.rows[0].clone(), self.tolerance)
        self._memory.rows = space.linear.rows
        return space

    def retract(self) -> TangentSpace:
        """Return the tangent spaces where the first vectors lead."""
        return self._remembered(self._retracted(self.rows[0], self.rows[1]))

    def project(self, space: TangentSpace, vectors: Tensor) -> Tensor:
        """Return the tangent parts of vectors, in the metric."""
        metric = self.metric_on(space)
        return space.project(vectors) if metric is None else metric.project(space, vectors)

    def metric_on(self, space: TangentSpace) -> Metric | None:
        """Return the user's metric, if there is one. Its symmetry is tested at its first use."""
        if self._metric is None:
            return None
        metric = Metric(self._metric, self.layout)
        if self._memory.symmetric is not self._metric:
            metric.require_symmetric(space)
            self._memory.symmetric = self._metric
        return metric

    def _retracted(self, points: Tensor, steps: Tensor) -> TangentSpace:
        return newton.retract(self.equations, points, steps, self._scales, self.tolerance)

    def _remembered(self, space: TangentSpace) -> TangentSpace:
        self._memory.rows = space.linear.rows
        if space.scales is not self._scales and space.scales.witness is not None:
            self._memory.scales[self._x] = self._memory.latest = space.scales
        return space
