"""The inverse of the Riemannian Hessian on Pymanopt's manifolds and on products."""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import scipy.linalg
from pymanopt.manifolds.product import Product, _ProductTangentVector
from scipy.sparse.linalg import LinearOperator

from implicit_manifolds.common.arrays import Array, Indices, entry_name, unit_vector
from implicit_manifolds.common.caching import cached_property
from implicit_manifolds.constraints.multipliers import Multipliers
from implicit_manifolds.errors import NoHessianError, SensitivityError
from implicit_manifolds.linalg.inverse import definite_root
from implicit_manifolds.linalg.projected_cg import CgLimits, projected_cg
from implicit_manifolds.optimizer.active import ActiveConstraints, split_variables
from implicit_manifolds.optimizer.answer import (
    LARGEST_DENSE_INVERSE,
    Answer,
    has_vanishing_curvature,
)
from implicit_manifolds.optimizer.implicit.curves import CurveModel
from implicit_manifolds.optimizer.implicit.trust_region import tangent_basis
from implicit_manifolds.optimizer.implicit.warm_start import WarmState
from implicit_manifolds.optimizer.model import Model, Point, Vector
from implicit_manifolds.optimizer.problem_cost import ProblemParts, coordinates, leaves
from implicit_manifolds.variables.packing import Packing


class _BuiltinFactor:
    """`embed` gives the flat dx of a tangent vector, and `adjoint` is its adjoint in the metric."""

    def __init__(self, manifold: Any, point: Point) -> None:
        self.manifold, self.point, self._packing = manifold, point, Packing.of(leaves(point))
        self.constraints = ActiveConstraints.none(coordinates(point), self._name)

    def shaped(self, flat: Array) -> Any:
        return self._packing.unpack(flat.copy())[0]

    def flat(self, vector: Any) -> Array:
        return self._packing.pack([vector])

    def own_point(self, flat: Array) -> Point:
        return self.shaped(flat)

    def embed(self, vector: Vector) -> Array:
        return self.flat(self.manifold.embedding(self.point, vector))

    def adjoint(self, force: Array) -> Vector:
        return self.manifold.euclidean_to_riemannian_gradient(self.point, self.shaped(force))

    def moved(self, move: Array) -> Array:
        step = self.manifold.projection(self.point, self.shaped(move))
        return self.flat(self.manifold.retraction(self.point, step))

    @cached_property
    def basis(self) -> list[Vector]:
        return [self.adjoint(unit_vector(self.constraints.variables, i)) for i in self._pivots]

    def products(self, vector: Vector) -> Array:
        """With each vector of the basis."""
        return np.take(self.embed(vector), self._pivots)

    @cached_property
    def _pivots(self) -> Indices:
        """The coordinates whose gradients span the tangent space best."""
        gram = [self.embed(self.adjoint(row)) for row in np.eye(self.constraints.variables)]
        order = scipy.linalg.qr(np.array(gram), mode="r", pivoting=True)[1]
        return np.asarray(order[: int(self.manifold.dim)], np.intp)

    def _name(self, index: int) -> str:
        part, entry = divmod(index, np.size(self.point))
        return entry_name("x", entry, np.shape(self.point)) + ".imag" * part


class _ImplicitFactor:
    def __init__(self, model: CurveModel) -> None:
        self._model, self.constraints = model, ActiveConstraints.of(model)
        self.shaped, self.embed = model.form.shaped, model.embed

    def flat(self, vector: Any) -> Array:
        return self._model.form.vector(vector, "The gradient")

    def own_point(self, flat: Array) -> Point:
        return flat

    def adjoint(self, force: Array) -> Vector:
        return self._model.project(self._model.pull(force, 0 * self._model.gradient))

    def moved(self, move: Array) -> Array:
        return self.constraints.x + move

    @cached_property
    def basis(self) -> Any:
        return tangent_basis(self._model.frame).T

    def products(self, vector: Vector) -> Array:
        return np.asarray(self.basis @ vector)


class RiemannianAnswer(Answer):
    """`space` is a BuiltinSpace or a ProductSpace."""

    def __init__(self, space: Any, parts: ProblemParts, model: Model) -> None:
        self._space, self.model = space, model
        self._is_product = isinstance(parts.problem.manifold, Product)
        models = getattr(model, "parts", [None] * len(space.manifolds))
        self.implicit_models = [m if isinstance(m, CurveModel) else None for m in models]
        pieces = zip(space.manifolds, self._split(model.point), models, strict=True)
        self._factors: list[_BuiltinFactor | _ImplicitFactor] = [
            _ImplicitFactor(m) if isinstance(m, CurveModel) else _BuiltinFactor(manifold, point)
            for manifold, point, m in pieces
        ]
        self.factors = [factor.constraints for factor in self._factors]

    def shaped(self, x: Array) -> Any:
        return self._whole([factor.shaped(own) for factor, own in self._pieces(x)], list)

    def first_order(self, space: Any, x: Array) -> tuple[float, Array | None]:
        cost = space.bind_cost(self._whole([f.own_point(own) for f, own in self._pieces(x)], list))
        pairs = zip(self._factors, self._split(cost.gradient(self.shaped(x))), strict=True)
        gradient = np.concatenate([factor.flat(own) for factor, own in pairs])
        return cost.first_value, gradient if np.isfinite(gradient).all() else None

    def moved(self, move: Array) -> Array:
        return np.concatenate([factor.moved(own) for factor, own in self._pieces(move)])

    def require_same_manifolds(self, space: Any) -> None:
        """Pymanopt's interface does not say how a manifold moves with its data."""
        for factor, manifold in zip(self._factors, space.manifolds, strict=True):
            if isinstance(factor, _BuiltinFactor):
                force = np.random.default_rng(0).normal(size=factor.constraints.variables)
                other = _BuiltinFactor(manifold, factor.point)
                if not np.allclose(factor.adjoint(force), other.adjoint(force), 1e-11, 1e-11):
                    raise SensitivityError(
                        f"p changes the built-in manifold '{manifold}'. Write it by its equations, "
                        "as an ImplicitManifold."
                    )

    def embed(self, vector: Vector) -> Array:
        pairs = zip(self._factors, self._split(vector), strict=True)
        return np.concatenate([factor.embed(own) for factor, own in pairs])

    def _plain_cost(self) -> float:
        return float(self._space.cost(self.model.point))

    def _invert(self) -> Any:
        constraints, model = self.constraints, self.model
        if any(
            isinstance(f, _BuiltinFactor) and f.manifold.point_layout != 1 for f in self._factors
        ):
            raise NoHessianError(
                "There is no hess_inv on a manifold whose point is a factorisation, because the "
                "factors are not unique. Write the set by its equations, as an ImplicitManifold."
            )
        if (weak := constraints.active & ~constraints.held).any():
            raise constraints.weakly_active(int(np.argmax(weak)))
        is_large = constraints.variables > LARGEST_DENSE_INVERSE
        inverse, solve = (_IterativeInverse(self), self.solve) if is_large else self._dense()
        point = model.retract(solve(model.gradient) * -0.5)
        ahead = (None if point is None else self._space.model(point, model.cost)) or model
        for target in (model.gradient, self.adjoint(self._flattest_force(inverse))):
            move = solve(target)
            if has_vanishing_curvature(_curvature(model, move), _curvature(ahead, move)):
                raise constraints.singular(self.embed(move))
        return inverse

    def solve(self, target: Vector) -> Vector:
        """The tangent vector whose product with the Hessian is `target`."""
        accuracy = 1e-10 * self.model.norm(target)
        limits = CgLimits(accuracy, accuracy, 0, 10 * self.model.dimension + 10, math.inf)
        found = projected_cg(self.model, target * -1.0, math.inf, limits)
        if found.negative is not None or found.iterations == limits.max_iterations:
            flat = found.step if found.negative is None else found.negative
            raise self.constraints.singular(self.embed(flat))
        return found.step

    def _dense(self) -> tuple[Any, Callable[[Vector], Vector]]:
        """The inverse, and a `solve` from the same factors."""
        zero, basis = self.model.gradient * 0.0, []
        for index, factor in enumerate(self._factors):
            before, after = self._split(zero)[:index], self._split(zero)[index + 1 :]
            basis += [self._whole([*before, vector, *after]) for vector in factor.basis]
        columns = np.reshape([self.embed(v) for v in basis], (-1, self.constraints.variables)).T
        reduced = [self._products(self.model.hessian(vector)) for vector in basis]
        root, flat = definite_root(np.reshape(reduced, (len(basis), len(basis))))
        if flat is not None:
            raise self.constraints.singular(columns @ flat)

        def solve(target: Vector) -> Vector:
            shares = (root @ (self._products(target) @ root)).tolist()
            return sum((v * share for v, share in zip(basis, shares, strict=True)), zero)

        moves = columns @ root
        return moves @ moves.T, solve

    def _products(self, vector: Vector) -> Array:
        pairs = zip(self._factors, self._split(vector), strict=True)
        return np.concatenate([factor.products(own) for factor, own in pairs])

    def adjoint(self, force: Array) -> Vector:
        return self._whole([factor.adjoint(own) for factor, own in self._pieces(force)])

    def _pieces(self, flat: Array) -> list[tuple[Any, Array]]:
        return list(zip(self._factors, split_variables(self.factors, flat), strict=True))

    def _split(self, whole: Any) -> list[Any]:
        return list(whole) if self._is_product else [whole]

    def _whole(self, pieces: list[Any], kind: Any = _ProductTangentVector) -> Any:
        return kind(pieces) if self._is_product else pieces[0]


class _IterativeInverse(LinearOperator):
    """Each product is a run of CG. It needs the user's functions, so a pickle has no use for it."""

    is_transient = True

    def __init__(self, answer: RiemannianAnswer) -> None:
        cast(Any, super()).__init__(np.float64, (answer.constraints.variables,) * 2)
        self._answer = answer

    def todense(self) -> Array:
        return np.column_stack([self._matvec(column) for column in np.eye(self.shape[0])])

    def _matvec(self, vector: Array) -> Array:
        return self._answer.embed(self._answer.solve(self._answer.adjoint(np.ravel(vector))))

    def _adjoint(self) -> "_IterativeInverse":
        return self


def _curvature(model: Model, vector: Vector) -> float:
    tangent = model.project(vector)
    return model.inner(tangent, model.hessian(tangent))


def riemannian_evidence(
    space: Any, parts: ProblemParts, model: Model, *, is_converged: bool
) -> dict[str, Any]:
    """The result's `active`, and a `warm_state` that holds the answer."""
    answer, state = RiemannianAnswer(space, parts, model), WarmState()
    state.answer = answer if is_converged else None
    active = [
        own and Multipliers.flags(own.primal_dual.linearization.system, factor.active)
        for own, factor in zip(answer.implicit_models, answer.factors, strict=True)
    ]
    return {"warm_state": state, "active": active if any(active) else None}
