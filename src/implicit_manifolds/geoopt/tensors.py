"""The user's tensors and functions on *batches*: real matrices with one flat point in each line."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

from implicit_manifolds.common.arrays import Shape
from implicit_manifolds.common.extras import import_extra
from implicit_manifolds.errors import InputError

torch: Any = import_extra("torch", "geoopt")
_FunctionMode: Any = torch.overrides.TorchFunctionMode

Tensor = Any

# With a seed that users like, a probe could be the very noise that they drew their point from.
_SEED = 0x9E3779B9
_WIDER = {
    torch.float16: torch.float32,
    torch.bfloat16: torch.float32,
    torch.complex32: torch.complex64,
}


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Return the inner products of two batches' vectors, as a column."""
    return (a * b).sum(1, True)


def norm(vectors: Tensor) -> Tensor:
    """Return the lengths of a batch's vectors, as a column."""
    return torch.linalg.vector_norm(vectors, 2, 1, True)


def magnitudes(vectors: Tensor) -> Tensor:
    """Return each vector's largest entry, or 1 for zero. Over that, its square cannot overflow."""
    largest = vectors.abs().amax(1, keepdim=True)
    return torch.where(largest > 0, largest, 1.0)


def probes(count: int, like: Tensor) -> Tensor:
    """Return fixed random unit vectors for a batch. They leave the user's generator alone."""
    generator = torch.Generator(like.device).manual_seed(_SEED)
    vectors = like.new_empty(count, like.shape[1]).normal_(generator=generator)
    return (vectors / norm(vectors))[:, None].expand(count, *like.shape)


class Layout:
    """Converts tensors of one `tensor_shape` and `dtype` to batches and back. A point has `shape`.

    A complex entry becomes two real ones, and half precision becomes float32.
    """

    def __init__(self, shape: Shape, tensor_shape: Shape, dtype: Any, is_inferring: bool) -> None:
        self._tensor_shape, self._stored_dtype = tensor_shape, dtype
        self._dtype, self._is_complex = _WIDER.get(dtype, dtype), dtype.is_complex
        self.count = math.prod(tensor_shape[: len(tensor_shape) - len(shape)])
        if not self.count:
            raise InputError(f"x has shape {tuple(tensor_shape)}, and so holds no point. Skip it.")
        self._argument_shape = shape if self.count == 1 else (self.count, *shape)
        #: The relative rounding of the user's tensors, and that of the batches.
        self.stored_epsilon: float = torch.finfo(dtype).eps
        self.epsilon: float = torch.finfo(self._dtype).eps
        self.tiny: float = torch.finfo(self._dtype).tiny
        #: The shortest length whose square does not underflow.
        self.least_length: float = self.tiny**0.5
        self.is_half: bool = self._dtype != dtype
        self._converts_operands = self.is_half or is_inferring

    def read(self, tensor: Tensor) -> Tensor:
        """Return a user's tensor as a batch, without its history."""
        tensor = tensor.detach()
        if type(tensor) is not torch.Tensor:
            tensor = tensor.as_subclass(torch.Tensor)
        return self.flatten(tensor.clone() if tensor.is_inference() else tensor)

    def write(self, batch: Tensor) -> Tensor:
        """Return a batch in the user's shape and dtype."""
        return cast(self._shaped(batch, self._tensor_shape), self._stored_dtype)

    def flatten(self, tensor: Tensor) -> Tensor:
        """Return a tensor with the entries of all points as a batch."""
        tensor = cast(tensor, self._dtype)
        return (_real_pairs(tensor) if self._is_complex else tensor).reshape(self.count, -1)

    def arguments(self, batch: Tensor) -> Tensor:
        """Return a batch as the argument of a `mapped` function."""
        return self._shaped(batch, self._argument_shape)

    def mapped(self, function: Callable[..., Tensor]) -> Callable[..., Tensor]:
        """Return a function of one point as one of all points."""
        whole = function if self.count == 1 else torch.func.vmap(function)
        return _OrdinaryTensors()(whole) if self._converts_operands else whole

    def _shaped(self, batch: Tensor, shape: Shape) -> Tensor:
        if self._is_complex:
            return torch.view_as_complex(batch.contiguous().view(*shape, 2))
        return batch.reshape(*shape) if shape else batch.reshape(())


#: A training loop meets the same few layouts in every step.
layout_of = functools.lru_cache(64)(Layout)


def cast(tensor: Tensor, dtype: Any) -> Tensor:
    """Return `tensor.to(dtype)`, which takes as long as a small product even if it does nothing."""
    return tensor if tensor.dtype is dtype else tensor.to(dtype)


def plain_modes(device: Any) -> list[Any]:
    """Return contexts that turn off TF32, autocast, inference mode and autograd, if need be."""
    modes: list[Any] = [] if _has_exact_products() else [_exact_products()]
    if torch.is_autocast_enabled(device.type):
        modes.append(torch.autocast(device.type, enabled=False))
    if is_inferring := torch.is_inference_mode_enabled():
        modes.append(torch.inference_mode(False))  # which turns autograd on
    if is_inferring or torch.is_grad_enabled():
        modes.append(torch.no_grad())
    return modes


def _has_exact_products() -> bool:
    """Say whether products of float32 matrices keep all their digits."""
    try:
        return bool(torch.get_float32_matmul_precision() == "highest")
    except RuntimeError:  # it refuses to answer once `fp32_precision` has been set
        return False


@contextlib.contextmanager
def _exact_products() -> Iterator[None]:
    """Turn TF32 off, through whichever of PyTorch's two interfaces turned it on."""
    try:
        precision = torch.get_float32_matmul_precision()
        change, exact = torch.set_float32_matmul_precision, "highest"
    except RuntimeError:
        precision = torch.backends.cuda.matmul.fp32_precision
        change = functools.partial(setattr, torch.backends.cuda.matmul, "fp32_precision")
        exact = "ieee"
    change(exact)
    try:
        yield
    finally:
        change(precision)


def require_tensor(value: Any, name: str, shape: Shape) -> None:
    """Raise InputError unless this is a real or complex tensor of points or vectors."""
    if not isinstance(value, torch.Tensor):
        kind = type(value).__name__
        raise InputError(f"{name} must be a tensor, not {kind}. Convert it with torch.as_tensor.")
    if not (value.dtype.is_floating_point or value.dtype.is_complex):
        raise InputError(
            f"{name} has dtype {value.dtype}, but must be floating-point or complex. "
            f"Convert it with {name}.float()."
        )
    if (fault := shape_fault(value.shape, name, shape)) is not None:
        raise InputError(f"{fault}. Give the manifold the shape of one point.")


def shape_fault(given: Any, name: str, shape: Shape) -> str | None:
    """Say what is wrong with a tensor's shape, unless it ends in that of a point."""
    if given[len(given) - len(shape) :] == shape:
        return None
    return f"{name} has shape {tuple(given)}, but it must end in {shape}"


def joined(pieces: Any) -> Tensor:
    """Return what c gave for one point as one real tensor: a tensor, or nested lists of them."""
    if isinstance(pieces, torch.Tensor):
        return _real_pairs(pieces) if pieces.is_complex() else pieces
    if isinstance(pieces, list | tuple) and pieces:
        return torch.cat([joined(piece).reshape(-1) for piece in pieces])
    raise InputError(
        f"c must return a tensor or a list of tensors, not {pieces!r:.40}. Write it in PyTorch."
    )


def _real_pairs(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj())


class _OrdinaryTensors(_FunctionMode):  # type: ignore[misc]
    """Hands each operation float32 for half tensors, and copies of those from inference mode.

    The data in a user's function may be of either kind, and autograd could not mix them with ours.
    """

    def __call__(self, function: Callable[..., Tensor]) -> Callable[..., Tensor]:
        def wrapped(*arguments: Tensor) -> Tensor:
            with self:
                return function(*arguments)

        return wrapped

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        keywords = {name: _ordinary(value) for name, value in (kwargs or {}).items()}
        return function(*_ordinary(args), **keywords)


def _ordinary(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_ordinary, value))
    if not isinstance(value, torch.Tensor):
        return value
    if value.dtype in _WIDER:
        return value.to(_WIDER[value.dtype])
    return value.clone() if value.is_inference() else value
