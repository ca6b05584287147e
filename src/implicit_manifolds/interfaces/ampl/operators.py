"""The operators of an .nl file, by their opcodes."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from implicit_manifolds.recorder import Expressions

#: A value, in the form that `Expressions` describes.
Terms = list[Any]
#: Each opcode's count of operands, and its function of them.
Table = dict[int, tuple[int, Callable[..., Terms]]]
ONE = Expressions.ONE
#: The count of operands of an operator whose next line gives it.
LISTED = -1

_UNARY = {
    13: np.floor,
    14: np.ceil,
    15: np.absolute,
    37: np.tanh,
    38: np.tan,
    39: np.sqrt,
    40: np.sinh,
    41: np.sin,
    42: np.log10,
    43: np.log,
    44: np.exp,
    45: np.cosh,
    46: np.cos,
    47: np.arctanh,
    49: np.arctan,
    50: np.arcsinh,
    51: np.arcsin,
    52: np.arccosh,
    53: np.arccos,
    77: np.square,
    79: special.expit,
}
_BINARY = {22: np.less, 23: np.less_equal, 24: np.equal, 48: np.arctan2}
#: The operators that jump: mod, floor, ceil, the comparisons, div, round and trunc.
STAIRCASES = frozenset({4, 13, 14, 22, 23, 24, 28, 29, 30, 55, 57, 58})
#: The names of the operators that are not supported.
REFUSED = {
    56: "precision",
    59: "count",
    60: "numberof",
    61: "numberof",
    62: "atleast",
    63: "atmost",
    65: "a symbolic if",
    66: "exactly",
    67: "not atleast",
    68: "not atmost",
    69: "not exactly",
    72: "implies",
    73: "iff",
    74: "alldiff",
    75: "not alldiff",
}


class Operators:
    """The `plain` operators on one tape, and the `exact` ones, which round as AMPL does."""

    def __init__(self, build: Expressions) -> None:
        call, bind = build.call, functools.partial
        self.plain: Table = {
            0: (2, build.add),
            1: (2, build.subtract),
            2: (2, build.multiply),
            3: (2, build.divide),
            4: (2, build.remainder),
            5: (2, build.power),
            6: (2, lambda a, b: call(np.maximum, build.subtract(a, b), [ONE, 0.0])),  # less
            11: (LISTED, lambda *args: build.negative(build.largest(*map(build.negative, args)))),
            12: (LISTED, build.largest),
            16: (1, build.negative),
            20: (2, build.any_of),
            21: (2, build.all_of),
            28: (2, lambda a, b: call(np.less_equal, b, a)),  # >=
            29: (2, lambda a, b: call(np.less, b, a)),  # >
            30: (2, lambda a, b: build.is_zero(call(np.equal, a, b))),  # !=
            34: (1, build.is_zero),
            35: (3, build.choose),
            54: (LISTED, lambda *args: functools.reduce(build.add, args)),
            55: (2, lambda a, b: call(np.trunc, build.exact_divide(a, b))),  # div
            57: (2, bind(build.to_places, np.rint)),  # round
            58: (2, bind(build.to_places, np.trunc)),
            64: (LISTED, build.piecewise_linear),
            70: (LISTED, build.all_of),
            71: (LISTED, build.any_of),
            76: (2, build.power),
            78: (2, build.power),
            80: (2, build.signed_power),
            **{code: (1, bind(call, function)) for code, function in _UNARY.items()},
            **{code: (2, bind(call, function)) for code, function in _BINARY.items()},
        }
        exact = self.plain | {3: (2, build.exact_divide)}
        exact |= dict.fromkeys((5, 76, 78), (2, build.exact_power))
        self.exact: Table = {
            code: (count, bind(build.exactly, function))
            for code, (count, function) in exact.items()
        }
