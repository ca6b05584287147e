"""Turn a Hessian that is known by its products into a matrix, where few products suffice."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array, LinearMap, Matrix, max_norm, times, unit_vector
from implicit_manifolds.derivatives.hessian import Hessian
from implicit_manifolds.derivatives.sparsity.patterns import PatternTracker, detect_pattern

# Detection takes about this many products for each entry of a typical row.
_PRODUCTS_AN_ENTRY = 20


class _LateError(Exception):
    pass


class HessianRecovery:
    """For the Hessians of one run. `count` is told of every product.

    Up to `few` variables get a product each. Finding a pattern may take `budget` products, unless
    there is one in the `memory`.
    """

    def __init__(
        self,
        size: int,
        deadline: float,
        count: Callable[[], None] = lambda: None,
        few: int = 100,
        budget: int = 1000,
        memory: dict[Any, Any] | None = None,
    ) -> None:
        self._size, self._deadline, self._count = size, deadline, count
        self._few, self._budget = few, budget
        self._memory, self._key = {} if memory is None else memory, ("Hessian", size)
        self._has_failed = False

    def __call__(self, hessian: Hessian) -> Hessian:
        """The same operator. It still has products only if they are too dense to recover."""
        if not hessian.products:
            return hessian
        implicit = Hessian(products=hessian.products)

        def product(vector: Array) -> Array:
            self._count()
            return implicit(vector)

        def timed_product(vector: Array) -> Array:
            if time.time() > self._deadline:
                raise _LateError
            return product(vector)

        try:
            matrix = None if self._has_failed else self._matrix(timed_product)
        except _LateError:
            matrix = None
        self._has_failed = matrix is None
        if matrix is None:
            return Hessian(hessian.diagonal, hessian.matrices, (product,))
        return Hessian(hessian.diagonal, (*hessian.matrices, matrix))

    def _matrix(self, product: LinearMap) -> Matrix | None:
        """The last one, if one product shows that it has not changed."""
        probe, key = np.cos(np.arange(self._size, dtype=float)), (*self._key, "last")
        image, last = product(probe), self._memory.get(key)
        if last is None or not max_norm(times(last, probe) - image) <= 1e-12 * max_norm(image):
            # Products may be differences, and a Newton step needs only a few digits of them.
            last = self._memory[key] = self._new_matrix(product, 1e-6 * max_norm(image))
        return last

    def _new_matrix(self, product: LinearMap, noise: float) -> Matrix | None:
        size = self._size
        if size <= self._few:
            columns = np.array([product(unit_vector(size, index)) for index in range(size)])
            return np.asarray((columns + columns.T) / 2)

        def pullback(seeds: Array) -> Array:
            return product(seeds[0])[None]

        if self._key not in self._memory:
            entries = np.count_nonzero(product(unit_vector(size, size // 2)))
            if _PRODUCTS_AN_ENTRY * entries > self._budget:
                return None
            if (pattern := detect_pattern(pullback, (size, size), self._budget)) is None:
                return None
            self._memory[self._key] = PatternTracker(pattern)
        tracker: PatternTracker = self._memory[self._key]
        return tracker.matrix(pullback, lambda: product, 1e-3, noise)
