"""Autograd's backward pass at one point, as a short program that is linear in its seed.

A backward pass computes its constants anew for each seed. One that is repeated, as in conjugate
gradients, is traced once instead. The constants are then known, and successive factors are merged.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from autograd.core import VJPNode, VSpace, sparse_add
from autograd.numpy.numpy_vjps import untake
from autograd.tracer import isbox, new_box, notrace_primitives

from implicit_manifolds.common.arrays import Array, norm
from implicit_manifolds.errors import reraise_interruption

# Tracing costs about this many passes, so it waits until as many have been asked for.
_PLAIN_PASSES = 4
# Above autograd's own levels, so that no box of theirs takes ours for a constant.
_LEVEL = 1e9

#: A sum of the program's values, each given by its place, with a constant factor.
Terms = dict[int, Any]


class RepeatedPass:
    """Calls the linear map `backward`, and soon replays it instead, if the replay agrees."""

    def __init__(self, backward: Callable[[Any], Any]) -> None:
        self._backward, self._passes = backward, 0

    def __call__(self, seed: Array) -> Any:
        found, self._passes = self._backward(seed), self._passes + 1
        if self._passes == _PLAIN_PASSES:
            try:
                program = _Program(self._backward, seed.shape)
                if norm(np.abs(program(seed) - found).ravel()) < 1e-10 * norm(abs(found).ravel()):
                    self._backward = program
            except Exception as error:  # a rule that cannot be traced keeps its plain pass
                reraise_interruption(error)
        return found


class _Program:
    """Value 0 is the seed, and each step makes the next value from some before it."""

    def __init__(self, backward: Callable[[Any], Any], shape: tuple[int, ...]) -> None:
        self._steps: list[tuple[Callable[..., Any], list[int]]] = []
        seed = np.cos(np.arange(np.prod(shape))).reshape(shape)  # some rules skip a zero
        end = backward(new_box(seed, _LEVEL, _Node.new_root(self)))
        self._result = end._node.place if isbox(end) else self.append(lambda: end, [])
        last_uses = {place: i for i, (_, places) in enumerate(self._steps) for place in places}
        self._expired: list[list[int]] = [[] for _ in self._steps]
        for place, step in last_uses.items():
            self._expired[step] += [place] * (place != self._result)

    def append(self, function: Callable[..., Any], places: list[int]) -> int:
        self._steps.append((function, places))
        return len(self._steps)

    def __call__(self, seed: Array) -> Any:
        values: list[Any] = [seed]
        for (function, places), expired in zip(self._steps, self._expired, strict=True):
            values.append(function(*[values[place] for place in places]))
            for place in expired:  # memory that is reused at once is still in the cache
                values[place] = None
        return values[self._result] if self._result else seed.copy()


class _Node:
    """A traced value as `terms`, which are added up only when an operation needs the sum."""

    def __init__(
        self, value: Any, fun: Any, args: Any, kwargs: Any, argnums: Any, parents: Any
    ) -> None:
        self.program: _Program = parents[0].program
        terms = None if kwargs else _combined(fun.fun, args, argnums, parents, value)
        if terms is None:
            step = _scatter(*args[1:]) if fun is untake else _call(fun.fun, args, kwargs, argnums)
            terms = {self.program.append(step, [parent.place for parent in parents]): 1.0}
        self.terms: Terms = terms

    @classmethod
    def new_root(cls, program: _Program) -> "_Node":
        root = cls.__new__(cls)
        root.program, root.terms = program, {0: 1.0}
        return root

    @property
    def place(self) -> int:
        factors, places = list(self.terms.values()), list(self.terms)
        if len(factors) > 1 or not _is_one(factors[0]):
            step = functools.partial(_sum, [None if _is_one(f) else f for f in factors])
            self.terms = {self.program.append(step, places): 1.0}
        return next(iter(self.terms))

    def times(self, constant: Any) -> Terms:
        if len(self.terms) > 1:
            return {self.place: constant}
        return {place: factor * constant for place, factor in self.terms.items()}


notrace_primitives[_Node] = notrace_primitives[VJPNode]
_ADDITIONS: Any = (np.add, VSpace.add.fun, VSpace.mut_add.fun, sparse_add.fun)


def _combined(function: Any, args: Any, argnums: Any, parents: Any, value: Any) -> Terms | None:
    """Return the terms of a sum or of a constant multiple; of anything else, None."""
    first: _Node = parents[0]
    constants = [each for i, each in enumerate(args) if i not in argnums]
    if function is np.negative:
        return first.times(-1.0)
    if function is np.multiply and constants:
        return first.times(np.asarray(constants[0]))
    if function is np.divide and argnums == (0,):
        return first.times(1 / np.asarray(constants[0]))
    if function not in _ADDITIONS:
        return None
    if len(parents) == 2:
        terms = dict(first.terms)
        for place, factor in parents[1].terms.items():
            terms[place] = terms.get(place, 0.0) + factor
        return terms
    # In a linear map, a constant term is zero. Autograd adds one to broadcast.
    is_broadcast = function is np.add and np.shape(args[argnums[0]]) != np.shape(value)
    return first.times(np.ones(np.shape(value))) if is_broadcast else first.terms


def _is_one(factor: Any) -> bool:
    return bool(np.ndim(factor) == 0 and factor == 1)


def _sum(factors: list[Any], *values: Any) -> Any:
    terms = (v if f is None else f * v for f, v in zip(factors, values, strict=True))
    total, is_own = next(terms), factors[0] is not None
    for term in terms:
        fits = is_own and np.shape(term) == total.shape != () and term.dtype == total.dtype
        total, is_own = np.add(total, term, out=total if fits else None), True
    return total


def _call(function: Any, args: Any, kwargs: Any, argnums: Any) -> Callable[..., Any]:
    constants = [None if i in argnums else each for i, each in enumerate(args)]

    def call(*values: Any) -> Any:
        filled = constants.copy()
        for i, value in zip(argnums, values, strict=True):
            filled[i] = value
        return function(*filled, **kwargs)

    return call


def _scatter(index: Any, space: Any) -> Callable[[Any], Any]:
    """Return the transpose of indexing. NumPy's `add.at` is quick in one dimension only."""
    size = int(np.prod(space.shape))
    targets = np.ravel(np.arange(size).reshape(space.shape)[index])

    def scatter(values: Any) -> Any:
        total = np.zeros(size, space.dtype)
        np.add.at(total, targets, np.ravel(values))
        return total.reshape(space.shape)

    return scatter
