"""A program's minimiser as a differentiable function, for PyTorch and for JAX."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from implicit_manifolds.common.extras import import_extra
from implicit_manifolds.common.naming import published
from implicit_manifolds.errors import InputError
from implicit_manifolds.interfaces.sensitivity import Program, Solved

# The most answers that a JAX layer keeps for their backward passes.
_MAX_PENDING = 1024


def _minimiser(solved: Solved) -> Any:
    x = solved.answer.shaped(solved.answer.iterate.x)
    if isinstance(x, list) or np.iscomplexobj(x):
        raise InputError("A layer's program must have one real array of variables.")
    return x


@published()
def torch_layer(program: Program) -> Callable[[Any], Any]:
    """From a tensor p to the minimiser of `program(p)`, which gets p as a NumPy array."""
    torch = import_extra("torch", "torch")

    class Minimiser(torch.autograd.Function):  # type: ignore[misc,name-defined]
        @staticmethod
        def forward(context: Any, p: Any) -> Any:
            context.solved = Solved(program, p.detach().cpu().double().numpy())
            return torch.from_numpy(_minimiser(context.solved)).to(p)

        @staticmethod
        @torch.autograd.function.once_differentiable  # type: ignore[untyped-decorator]
        def backward(context: Any, weights: Any) -> Any:
            with torch.enable_grad():  # the program may itself use PyTorch
                pulled = context.solved.pull(weights.cpu().double().numpy())
            return torch.as_tensor(pulled).to(weights)

    def layer(p: Any) -> Any:
        p = torch.as_tensor(p)
        return Minimiser.apply(p if p.is_floating_point() else p.double())

    return layer


@published()
def jax_layer(program: Program) -> Callable[[Any], Any]:
    """The same for JAX, under `jit`, `grad` and `vmap`. The solver runs on the host."""
    jax = import_extra("jax", "jax")

    def shape_at(p: Any) -> tuple[int, ...]:
        """A trace has no values, so the program is built once for a p of ones."""
        problem = program(np.ones(p.shape) if p.shape else 1.0)
        if isinstance(problem, dict):
            return (np.size(problem["x0"]),)
        from implicit_manifolds.manifold.builtin import BuiltinSet

        shape = getattr(manifold := problem.manifold, "shape", None)
        return shape if isinstance(shape, tuple) else BuiltinSet(manifold).form.inner_shape

    # Only arrays pass through JAX, so an answer waits here for its backward pass.
    pending: dict[bytes, Solved] = {}

    def forward(p: Any, *, is_kept: bool) -> Any:
        solved = Solved(program, np.asarray(p, float))
        if is_kept:
            pending[solved.p.tobytes()] = solved
            if len(pending) > _MAX_PENDING:
                pending.pop(next(iter(pending)), None)
        return _minimiser(solved).astype(p.dtype)

    def backward(p: Any, x: Any, weights: Any) -> Any:
        data = np.asarray(p, float)
        solved = pending.pop(data.tobytes(), None) or Solved(program, data, np.asarray(x, float))
        return solved.pull(np.asarray(weights, float)).astype(p.dtype)

    on_host = functools.partial(jax.pure_callback, vmap_method="sequential")

    def minimiser(p: Any, is_kept: bool = False) -> Any:
        with jax.ensure_compile_time_eval():
            shape = jax.ShapeDtypeStruct(shape_at(p), p.dtype)
        return on_host(functools.partial(forward, is_kept=is_kept), shape, p)

    def pulled(saved: Any, weights: Any) -> Any:
        p = saved[0]
        return (on_host(backward, jax.ShapeDtypeStruct(p.shape, p.dtype), *saved, weights),)

    layer = jax.custom_vjp(lambda p: minimiser(p))
    layer.defvjp(lambda p: ((x := minimiser(p, is_kept=True)), (p, x)), pulled)
    return lambda p: layer(jax.numpy.asarray(p) * 1.0)
