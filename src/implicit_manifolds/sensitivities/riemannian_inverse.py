"""The inverse of the Riemannian Hessian, where the base is curved."""

from typing import Any, cast

import numpy as np
import scipy.linalg

from implicit_manifolds.common.arrays import Array, LinearMap, unit_vector
from implicit_manifolds.errors import NoHessianError
from implicit_manifolds.geometry.active import ActiveConstraints, has_vanishing_curvature
from implicit_manifolds.linalg.inverse import IterativeInverse, definite_root, solve_definite
from implicit_manifolds.solver.steps.choice import StepChoice
from implicit_manifolds.solver.steps.curves import Model
from implicit_manifolds.solver.steps.model import StepModel

#: Up to this many variables, `hess_inv` is a dense array.
LARGEST_DENSE_INVERSE = 2000


class RiemannianInversion:
    """Inverts the Riemannian Hessian of the Lagrangian, on the tangent space at the answer."""

    def __init__(self, last: StepModel, choice: StepChoice, constraints: ActiveConstraints) -> None:
        self._model, self._choice, self._constraints = cast(Model, last), choice, constraints
        self._base_point = last.iterate.base_point

    def invert(self) -> Any:
        """Return the inverse as an array or an operator. Raises SensitivityError if singular."""
        constraints, model = self._constraints, self._model
        if any(factor.manifold.point_layout != 1 for factor in model.iterate.problem.base.factors):
            raise NoHessianError(
                "There is no hess_inv on a manifold whose point is a factorisation, because the "
                "factors are not unique. Write the set by its equations, as an ImplicitManifold."
            )
        if (weak := constraints.active & ~constraints.held).any():
            raise constraints.weakly_active(int(np.argmax(weak)))
        inverse: Any = IterativeInverse(self._by_iterations, constraints.variables)
        solve: LinearMap = self._solve
        if constraints.variables <= LARGEST_DENSE_INVERSE:
            inverse, solve = self._dense()
        point = model.retract(solve(model.gradient) * -0.5)
        ahead = None if point is None else self._choice.precise_model(model, point, model.cost)
        for target in (model.gradient, self._adjoint(constraints.flattest_force(inverse))):
            move = solve(target)
            if has_vanishing_curvature(*(_curvature(m, move) for m in (model, ahead or model))):
                raise constraints.singular(model.space.embed(move))
        return inverse

    def newton_move(self, gradient: Array) -> Array:
        """Return the dx along the set that changes the Riemannian gradient by `gradient`."""
        target = self._model.project(self._model.space.scaled(gradient))
        return self._model.space.embed(self._solve(target))

    def _by_iterations(self, force: Array) -> Array:
        return self._model.space.embed(self._solve(self._adjoint(force)))

    def _solve(self, target: Array) -> Array:
        """Return the tangent vector whose product with the Hessian is `target`."""
        model = self._model
        solution, flat = solve_definite(model, target, model.dimension)
        if flat is not None:
            raise self._constraints.singular(model.space.embed(flat))
        return solution

    def _dense(self) -> tuple[Array, LinearMap]:
        """Return the inverse, and a solve from the same factors.

        The basis is the gradients of some coordinates, so an inner product with it is a look-up.
        """
        model, size = self._model, self._model.gradient.size
        gradients = np.array([self._gradient(unit_vector(size, index)) for index in range(size)])
        gram = np.array([self._base_point.embed(vector) for vector in gradients])
        order = scipy.linalg.qr(gram, mode="r", pivoting=True)[1]
        pivots = order[: model.dimension - model.space.factorization.rank]
        basis = gradients[pivots]
        columns = np.reshape([model.space.embed(v) for v in basis], (-1, model.point.size)).T
        reduced = [self._base_point.embed(model.hessian(vector))[pivots] for vector in basis]
        root, flat = definite_root(np.reshape(reduced, (len(basis), len(basis))))
        if flat is not None:
            raise self._constraints.singular(columns @ flat)
        moves = columns @ root
        return moves @ moves.T, lambda v: root @ (self._base_point.embed(v)[pivots] @ root) @ basis

    def _gradient(self, force: Array) -> Array:
        """Return the Riemannian gradient of x ↦ force · x, projected on the free moves."""
        is_moving = self._model.space.curves.speed > 0
        return self._model.space.factorization.project(self._base_point.adjoint(force) * is_moving)

    def _adjoint(self, force: Array) -> Array:
        """Return the tangent vector whose inner products are those of a force on x."""
        return self._gradient(self._model.space.scaled(force))


def _curvature(model: Any, vector: Array) -> float:
    """Return ⟨v, H v⟩ for the tangent part v of a vector."""
    tangent = model.project(vector)
    return float(model.inner(tangent, model.hessian(tangent)))
