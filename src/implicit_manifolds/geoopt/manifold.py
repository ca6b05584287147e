"""geoopt's interface to the set c(x) = 0."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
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
_IS_CLOUDPICKLING = ContextVar("is_cloudpickling", default=False)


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
        self._cache = _Cache()

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        del state["_cache"]
        return state | {name: _storable(state[name]) for name in _USER_FUNCTIONS if name in state}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = state | {"_cache": _Cache()}
        for name in _USER_FUNCTIONS:
            if isinstance(state.get(name), bytes):
                state[name] = import_extra("cloudpickle", "geoopt").loads(state[name])
        # Release 0.1.0 stored an empty `_latest`, and no metric.
        state.pop("_latest", None)
        super().__setstate__(state)
        if not hasattr(self, "metric"):
            self.metric = None

    def extra_repr(self) -> str:
        """Return the shape, and the number of real rows once c has been called."""
        rows = (
            "" if self.c is None or not self._cache.row_count else f", rows={self._cache.row_count}"
        )
        return f"shape={self.shape}{rows}" + ("" if self.metric is None else ", with a metric")

    def inner(self, x: Tensor, u: Tensor, v: Tensor = None, *, keepdim: bool = False) -> Tensor:
        """Return Re Σ conj(u) G(x) v for each point. Gradients flow through it.

        Args:
            x: The points.
            u, v: Tangent vectors there. The default v is u.
            keepdim: Whether the axes of a point stay, with length one.
        """
        v = u if v is None else v
        require_tensor(u, "u", self.shape)
        require_tensor(v, "v", self.shape)
        if self.metric is not None:
            require_tensor(x, "x", self.shape)
            x, v = (each.as_subclass(torch.Tensor) for each in torch.broadcast_tensors(x, v))
            layout = layout_of(self.shape, x.shape, x.dtype, False)
            with torch.autocast(x.device.type, enabled=False):
                lowered = Metric(self.metric, layout).times(layout.flatten(x), layout.flatten(v))
            v = layout.write(lowered)
        terms = (u.conj() * v).real
        return terms.sum(tuple(range(-self.ndim, 0)), keepdim=keepdim) if self.ndim else terms

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        """Return the tangent vector at x that is nearest to u. Without a metric, that is P u.

        Raises:
            SolveError: If the rows or the metric are too ill-conditioned for the dtype.
        """
        with _Call(self, x=x, u=u) as call:
            return call.layout.write(call.project(call.tangent_space(), call.vectors[0]))

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        """Return the Riemannian gradient g of a Euclidean one u: the tangent with P G g = P u.

        Raises:
            SolveError: As `proju` does.
        """
        with _Call(self, x=x, u=u) as call:
            space, covectors = call.tangent_space(), call.vectors[0]
            metric = call.metric_on(space)
            gradients = (
                space.project(covectors) if metric is None else metric.sharp(space, covectors)
            )
            return call.layout.write(gradients)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """Return `proju(y, v)`, which carries a tangent vector v from x to a nearby y.

        Raises:
            SolveError: As `proju` does.
        """
        return self.proju(y, v)

    def projx(self, x: Tensor) -> Tensor:
        """Return a point near x that meets every row, by Gauss-Newton steps x ← x - J⁺ c(x).

        Raises:
            InfeasibleError: If no such point is found.
            InputError: If x has a NaN.
        """
        with _Call(self, x=x) as call:
            return call.layout.write(call.project_points().points)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        """Return x + u, moved onto the set. A step that cannot be corrected is halved.

        With a metric, a step that is long beside the metric's curvature follows `expmap`.

        Raises:
            InputError: If x or the step u has a NaN.
            InfeasibleError: If x is off the set, and no point of the set is found near it.
        """
        with _Call(self, x=x, u=u) as call:
            return call.layout.write(call.retract().points)

    def retr_transp(self, x: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """Return y = `retr(x, u)` and `transp(x, y, v)`, which share one linearisation at y."""
        with _Call(self, x=x, u=u, v=v) as call:
            space, write = call.retract(), call.layout.write
            return write(space.points), write(call.project(space, call.vectors[1]))

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        """Return the end of the geodesic that leaves x with velocity u, after unit time.

        It is good to about √ε of its length, for the rounding ε of the dtype.

        Raises:
            InputError: If x or u has a NaN.
            SolveError: If the geodesic meets a singular point, or turns thousands of times.
        """
        with _Call(self, x=x, u=u) as call:
            newton.require_finite(call.points, *call.vectors)
            space = call.tangent_space()
            velocities, metric = call.project(space, call.vectors[0]), call.metric_on(space)
            return call.layout.write(geodesics.exp(space, velocities, metric, call.tolerance))

    def random(self, *size: Any, dtype: Any = None, device: Any = None, **_: Any) -> Tensor:
        """Return `projx` of normal noise, which is not uniform on the set.

        Args:
            size: The shape of the whole tensor. The default is that of one point.
            dtype, device: Those of the result. The defaults are PyTorch's.

        Raises:
            InfeasibleError: If no point of the set is found.
        """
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
        with _Call(self, x=x) as call:
            space = TangentSpace(call.equations, call.points, None)
            share = rtol + 4 * call.tolerance + call.layout.stored_epsilon
            if space.meets_rows(share, 4 * ROUNDINGS, atol).all():
                return True, None
            return False, f"c(x) is as large as {space.linear.values.abs().max():.3g}"

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        """The normal part must be within atol + rtol |u|, beyond what `proju` may leave."""
        with _Call(self, x=x, u=u) as call:
            vectors = call.vectors[0]
            normals = norm(vectors - call.tangent_space().project(vectors))
            share = rtol + ROUNDINGS * call.layout.stored_epsilon
            if (normals <= atol + share * norm(vectors)).all():
                return True, None
            return False, f"u has a normal part as long as {normals.max():.3g}"


def _storable(function: Any) -> Any:
    """Return a lambda or a local function as bytes, for pickle cannot find it by its name."""
    name = getattr(getattr(function, "func", function), "__qualname__", "")
    # A function may refer to a module that holds this manifold. Cloudpickle follows that itself.
    if "<" not in name or _IS_CLOUDPICKLING.get():
        return function
    token = _IS_CLOUDPICKLING.set(True)
    try:
        return import_extra("cloudpickle", "geoopt").dumps(function)
    finally:
        _IS_CLOUDPICKLING.reset(token)


class _Cache:
    """What a manifold has measured. Nothing in it is used without a check that it still holds."""

    def __init__(self) -> None:
        #: The rows' scales at each tensor that is alive, for several parameters may share a set.
        self.scales = _WeakTensorKeys()
        self.latest: RowScales | None = None
        self.row_count = 0
        #: The last metric that was found to be symmetric.
        self.symmetric: object = None


class _Call:
    """One call of a manifold, as a context without autocast, inference mode or autograd.

    It has the batch of the `points` x, and those of any `vectors`, broadcast against each other.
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
        self._cache, self._metric = manifold._cache, manifold.metric
        self._scales = self._cache.scales.get(x, self._cache.latest)

    def __enter__(self) -> Self:
        self._modes = plain_modes(self._x.device)
        for mode in self._modes:
            mode.__enter__()
        try:
            self.points, *self.vectors = [self.layout.read(tensor) for tensor in self._tensors]
        except BaseException:
            self.__exit__(None, None, None)
            raise
        return self

    def __exit__(self, *error: object) -> None:
        for mode in reversed(self._modes):
            mode.__exit__(*error)

    def tangent_space(self) -> TangentSpace:
        """Return the tangent spaces at the points."""
        points = self.points
        if self.layout.is_half:  # so far off the set, redundant rows would raise the rank
            return self._remembered(
                newton.project(self.equations, points, self._scales, self.tolerance)
            )
        return self._remembered(TangentSpace(self.equations, points, self._scales))

    def project_points(self) -> TangentSpace:
        """Return the tangent spaces at points of the set near the points."""
        points = self.points.clone()  # a result must not be a view of the user's tensor
        return self._remembered(newton.project(self.equations, points, None, self.tolerance))

    def retract(self) -> TangentSpace:
        """Return the tangent spaces where the first vectors lead."""
        points, steps, scales = self.points, self.vectors[0], self._scales
        if self._metric is not None:
            space = self.tangent_space()
            metric, tangents, scales = self.metric_on(space), space.project(steps), space.scales
            # A long step could cross the edge of the metric's domain. No geodesic does.
            if geodesics.bends_much(space, tangents, metric):
                points = geodesics.exp(space, tangents, metric, self.tolerance)
                return TangentSpace(self.equations, points, scales)
        space = newton.retract(self.equations, points, steps, scales, self.tolerance)
        return self._remembered(space)

    def project(self, space: TangentSpace, vectors: Tensor) -> Tensor:
        """Return the tangent parts of vectors, in the metric."""
        metric = self.metric_on(space)
        return space.project(vectors) if metric is None else metric.project(space, vectors)

    def metric_on(self, space: TangentSpace) -> Metric | None:
        """Return the user's metric, if there is one. Its symmetry is tested at its first use."""
        if self._metric is None:
            return None
        metric = Metric(self._metric, self.layout)
        if self._cache.symmetric is not self._metric:
            metric.require_symmetric(space)
            self._cache.symmetric = self._metric
        return metric

    def _remembered(self, space: TangentSpace) -> TangentSpace:
        self._cache.row_count = space.linear.row_count
        if space.scales is not self._scales and space.scales.witness is not None:
            self._cache.scales[self._x] = self._cache.latest = space.scales
        return space
