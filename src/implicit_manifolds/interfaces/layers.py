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
    """Return the answer x, which must be one real array."""
    x = solved.answer.shaped(solved.answer.iterate.x)
    if isinstance(x, list) or np.iscomplexobj(x):
        raise InputError("A layer's program must have one real array of variables.")
    return x


@published()
def torch_layer(program: Program) -> Callable[[Any], Any]:
    """Return the minimiser x*(p) of `program(p)` as a function that PyTorch can differentiate.

    The backward pass maps w to (dx*/dp)ᵀ w by a solve with the KKT matrix at x*. There are no
    second derivatives.

    Args:
        program: From p, a NumPy array or a float, to the arguments of `minimize` as a dict, or to a
            pymanopt.Problem. Its variables must be one real array.

    Returns:
        A function from a tensor p to the tensor x*(p), on the device of p.

    Raises:
        ImportError: PyTorch is not installed.
        InputError: From the layer, if p or the program is unusable.
        SolveError: From the layer, if a run fails.
        SensitivityError: From the backward pass, if the derivative does not exist.
    """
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
    """Return the minimiser x*(p) of `program(p)` as a function that JAX can differentiate.

    The backward pass maps w to (dx*/dp)ᵀ w by a solve with the KKT matrix at x*. There are no
    second derivatives. The solver runs on the host, so JAX may wrap its errors in one of its own.
    To learn the shape of x*, the program is also built with a p of ones.

    Args:
        program: From p, a NumPy array or a float, to the arguments of `minimize` as a dict, or to a
            pymanopt.Problem. Its variables must be one real array.

    Returns:
        A function from an array p to the array x*(p), which works under `jit`, `grad` and `vmap`.

    Raises:
        ImportError: JAX is not installed.
        InputError: From the layer, if p or the program is unusable.
        SolveError: From the layer, if a run fails.
        SensitivityError: From the backward pass, if the derivative does not exist.
    """
    jax = import_extra("jax", "jax")

    def shape_at(p: Any) -> tuple[int, ...]:
        """Return the shape of x. A trace has no values, so the program gets a p of ones."""
        problem = program(np.ones(p.shape) if p.shape else 1.0)
        if isinstance(problem, dict):
            return (np.size(problem["x0"]),)
        from implicit_manifolds.manifold.builtin import BuiltinSet

        manifold = problem.manifold
        shape = getattr(manifold, "shape", None)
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

    def forward_rule(p: Any) -> Any:
        x = minimiser(p, is_kept=True)
        return x, (p, x)

    def backward_rule(saved: Any, weights: Any) -> Any:
        p = saved[0]
        return (on_host(backward, jax.ShapeDtypeStruct(p.shape, p.dtype), *saved, weights),)

    layer = jax.custom_vjp(lambda p: minimiser(p))
    layer.defvjp(forward_rule, backward_rule)
    return lambda p: layer(jax.numpy.asarray(p) * 1.0)  # integers become floats
