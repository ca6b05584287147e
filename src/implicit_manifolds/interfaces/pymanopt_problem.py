"""Read a pymanopt.Problem.

This is the one module that looks at Problem's private attributes. Its public operators embed their
argument in the manifold's own metric, trace the cost anew for every product and never check the
trace, and LFPSQP can afford none of that.
"""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pymanopt
from pymanopt.autodiff import Function as Decorated
from pymanopt.manifolds import Product
from pymanopt.manifolds.product import _ProductTangentVector

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.common.sampling import generator
from implicit_manifolds.derivatives.definition import Definition
from implicit_manifolds.errors import InputError
from implicit_manifolds.geometry.user_metric import ProductRetraction
from implicit_manifolds.manifold.bases import Factor
from implicit_manifolds.manifold.builtin import BuiltinSet, onto_base
from implicit_manifolds.manifold.implicit import ImplicitManifold, definition_of
from implicit_manifolds.problem.problem import Objective, Problem
from implicit_manifolds.problem.product import product_of
from implicit_manifolds.solver.start import Start
from implicit_manifolds.solver.warm_start import EarlierResult

_BACKENDS = {"Autograd": "auto", "NumPy": "auto", "Jax": "jax", "PyTorch": "torch"}


def factors_of(manifold: Any) -> list[Any]:
    """Return the factors of a product, or else a list of the manifold alone."""
    return list(manifold.manifolds) if isinstance(manifold, Product) else [manifold]


def require_problem(problem: Any) -> None:
    if not isinstance(problem, pymanopt.Problem):
        raise InputError(
            f"problem must be a pymanopt.Problem, not {type(problem).__name__}. "
            "For a plain function, use implicit_manifolds.minimize."
        )


def cost_function(problem: pymanopt.Problem) -> Callable[..., Any]:
    """Return the user's cost, without Pymanopt's decorator."""
    function: Callable[..., Any] = problem._original_cost._original_function
    return function


def read_problem(given: pymanopt.Problem, start: Any, deadline: float) -> tuple[Problem, Start]:
    """Build our problem and its start. `start` is a point, an EarlierResult or None."""
    require_problem(given)
    earlier = start if isinstance(start, EarlierResult) else None
    point = start if earlier is None else earlier.point
    manifolds = factors_of(given.manifold)
    objective = _objective(given)
    is_product = isinstance(given.manifold, Product)
    points = [point] * len(manifolds) if point is None or not is_product else point
    if not hasattr(points, "__len__") or len(points) != len(manifolds):
        detail = f"must be a list with a point for each of {len(manifolds)} factors."
        if earlier:
            raise EarlierResult.mismatch(f"its point {detail}")
        raise InputError(f"initial_point {detail}")
    pairs = zip(manifolds, points, strict=True)
    factors, starts = zip(*(_factor(*pair, earlier, deadline) for pair in pairs), strict=True)
    problem = product_of(factors, _ProductTangentVector) if is_product else factors[0]
    if is_product and any(factor.hooks.retraction for factor in factors):
        problem = replace(
            problem, hooks=replace(problem.hooks, retraction=ProductRetraction(factors))
        )
    base = replace(problem.base, takes_riemannian_gradients=bool(objective.riemannian_gradient))
    is_given = all(factor_point is not None for factor_point in points)
    problem = replace(problem, base=base, objective=objective)
    return problem, Start(np.concatenate(starts), is_given, earlier)


def _factor(
    manifold: Any, point: Any, earlier: EarlierResult | None, deadline: float
) -> tuple[Problem, Array]:
    """Return one factor's set, and its flat start."""
    if not isinstance(manifold, ImplicitManifold):
        point = manifold.random_point() if point is None else point
        builtin = BuiltinSet(manifold, point)
        x = _flat_start(builtin, point, earlier)
        return builtin.problem(x, deadline), x
    definition = definition_of(manifold)
    if point is None:
        x = definition.random_start(generator(None))
    else:
        x = _flat_start(definition, point, earlier)
    is_only_factor = earlier is not None and point is earlier.point
    memory = earlier.warm_state.memory if earlier and is_only_factor else {}
    return definition.problem(x, deadline, memory), x


def _flat_start(factor: Factor, point: Any, earlier: EarlierResult | None) -> Array:
    form, name = factor.form, "initial_point"
    x = form.flat(point, name) if earlier is None else earlier.flat_point(form, point)
    return onto_base(factor.base, x, name)


def _objective(problem: pymanopt.Problem) -> Objective:
    """Return what the user gave the Problem, as opposed to what it would derive."""
    cost, function = problem._original_cost, cost_function(problem)
    gradient, hessian = _given(problem._euclidean_gradient), _given(problem._euclidean_hessian)
    is_plain = str(cost._backend) == "NumPy"
    backend = _BACKENDS.get(str(cost._backend))
    if backend is None:  # one that only Pymanopt knows
        function, gradient = cost, gradient or cost.get_gradient_operator()
        hessian = hessian or cost.get_hessian_operator()
    # We call product(*point, weights, *vector), and Pymanopt's Hessian takes no weights.
    count = problem.manifold.num_values
    product = None if hessian is None else lambda *at: hessian(*at[:count], *at[count + 1 :])
    is_default = getattr(problem.preconditioner, "__module__", None) == pymanopt.Problem.__module__
    objective = Objective(
        Definition("cost", function, gradient, hessian_product=product),
        "differences" if backend is None or (is_plain and gradient is not None) else backend,
        preconditioner=None if is_default else problem.preconditioner,
        allows_quasi_newton=is_plain,
    )
    has_gradient = _given(problem._riemannian_gradient) is not None
    if any(isinstance(factor, ImplicitManifold) for factor in factors_of(problem.manifold)):
        if has_gradient and is_plain:
            raise InputError(
                "On an ImplicitManifold, LFPSQP needs euclidean_gradient in place of "
                "riemannian_gradient: the multipliers come from its normal part."
            )
        return objective
    has_hessian = _given(problem._riemannian_hessian) is not None
    return replace(
        objective,
        riemannian_gradient=problem.riemannian_gradient if has_gradient else None,
        riemannian_hessian=problem.riemannian_hessian if has_hessian else None,
    )


def _given(operator: Any) -> Callable[..., Any] | None:
    """Return the user's own function behind an operator, or None if Problem derived it."""
    function = None if operator is None else inspect.unwrap(operator)
    return function if isinstance(function, Decorated) else None
