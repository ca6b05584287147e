"""Read a pymanopt.Problem, and choose the space that runs it.

This is the one module that looks at Problem's private attributes. Its public operators embed their
argument in the manifold's own metric and trace the cost anew for every product, and LFPSQP can
afford neither.
"""

import inspect
from collections.abc import Callable
from typing import Any

from pymanopt import Problem
from pymanopt.autodiff import Function
from pymanopt.manifolds import Product

from implicit_manifolds.derivatives.function import Definition
from implicit_manifolds.errors import InputError
from implicit_manifolds.manifold import ImplicitManifold
from implicit_manifolds.optimizer.builtin_space import BuiltinSpace
from implicit_manifolds.optimizer.factor import Factor
from implicit_manifolds.optimizer.implicit_space import ImplicitSpace, Objective
from implicit_manifolds.optimizer.model import Progress, Space
from implicit_manifolds.optimizer.product_space import ProductSpace

_BACKENDS = {"Autograd": "auto", "NumPy": "auto", "Jax": "jax", "PyTorch": "torch"}


def require_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise InputError(
            f"problem must be a pymanopt.Problem, not {type(problem).__name__}. "
            "For a plain function, use implicit_manifolds.minimize."
        )


def choose_space(problem: Problem, initial_point: Any, progress: Progress) -> Space:
    require_problem(problem)
    manifold, preconditioner = problem.manifold, _given_preconditioner(problem)
    factors = manifold.manifolds if isinstance(manifold, Product) else (manifold,)
    implicit = [factor for factor in factors if isinstance(factor, ImplicitManifold)]
    if implicit and _given(problem._riemannian_gradient) and _backend(problem) == "NumPy":
        raise InputError(
            "On an ImplicitManifold, LFPSQP needs euclidean_gradient in place of "
            "riemannian_gradient: the multipliers come from its normal part."
        )
    if isinstance(manifold, ImplicitManifold):
        objective = _objective(problem, preconditioner)
        return ImplicitSpace(Factor(manifold, initial_point), objective, progress)
    if implicit:
        return ProductSpace(
            problem, _ambient_hessian(problem), preconditioner, initial_point, progress
        )
    return BuiltinSpace(problem, preconditioner, initial_point, progress)


def _objective(problem: Problem, preconditioner: Callable[..., Any] | None) -> Objective:
    cost, backend = problem._original_cost, _BACKENDS.get(_backend(problem))
    gradient, hessian = _given(problem._euclidean_gradient), _given(problem._euclidean_hessian)
    function: Callable[..., Any] = cost._original_function
    if backend is None:  # a backend that only Pymanopt knows
        function, gradient = cost, gradient or cost.get_gradient_operator()
        hessian = hessian or cost.get_hessian_operator()
    product = None if hessian is None else lambda x, _, vector: hessian(x, vector)
    definition = Definition("cost", function, gradient, hessian_product=product)
    if gradient is not None and _backend(problem) == "NumPy":
        backend = "differences"
    return Objective(definition, backend or "differences", preconditioner=preconditioner)


def _ambient_hessian(problem: Problem) -> Callable[..., Any] | None:
    """The Euclidean Hessian before Pymanopt wraps it in `embedding`; None if there is none."""
    try:
        unwrapped: Callable[..., Any] = vars(problem.euclidean_hessian)["__wrapped__"]
    except NotImplementedError:
        return None
    return unwrapped


def _backend(problem: Problem) -> str:
    return str(problem._original_cost._backend)


def _given(operator: Any) -> Callable[..., Any] | None:
    """The user's own function behind an operator; None if Problem derived the operator itself."""
    function = None if operator is None else inspect.unwrap(operator)
    return function if isinstance(function, Function) else None


def _given_preconditioner(problem: Problem) -> Callable[..., Any] | None:
    is_default = getattr(problem.preconditioner, "__module__", None) == Problem.__module__
    return None if is_default else problem.preconditioner
