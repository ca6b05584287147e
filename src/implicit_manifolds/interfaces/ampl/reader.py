"""Read an .nl file into graphs. Any fault in it is an NlError that names its place."""

import functools
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.errors import InputError
from implicit_manifolds.interfaces.ampl.formats import BinaryStream, Stream, TextStream
from implicit_manifolds.interfaces.ampl.operators import (
    LISTED,
    ONE,
    REFUSED,
    STAIRCASES,
    Operators,
    Terms,
)
from implicit_manifolds.recorder import Expressions, Graph

_COMPLEMENTARITY = "complementarity constraints are not supported. Write them as inequalities"
_EXTERNAL = "external functions are not supported. Write them as expressions"
_LOGICAL = "logical constraints are not supported"
_MAX_DEPTH = 100_000
_PIECEWISE_LINEAR = 64  # its opcode
# The fields that follow the letter of each segment, and of each kind of bound.
_SEGMENTS = {b"C": "i", b"O": "ii", b"J": "ii", b"G": "ii", b"V": "iii", b"S": "iis"}
_SEGMENTS |= {b"x": "i", b"d": "i", b"k": "i", b"r": "", b"b": ""}
_BOUNDS = {b"0": "dd", b"1": "d", b"2": "d", b"3": "", b"4": "d"}
# By the header's kind of arithmetic.
_BYTE_ORDERS = {0: "<" if sys.byteorder == "little" else ">", 1: "<", 2: ">"}


class NlError(InputError):
    """A fault in an .nl file. The message starts with its line, or its byte in a binary file."""


@dataclass(frozen=True)
class Header:
    """The header's fields that the .sol file repeats. `byte_order` is <, >, or None for text."""

    options: list[int]
    vbtol: float | None
    byte_order: str | None


@dataclass(frozen=True)
class NlModel:
    """The program min cost(x), with x within `bounds` and rows(x) within `limits`.

    `cost` is `sense` times the first objective, or zero without one. `sense` is −1 to maximise.
    """

    cost: Graph
    rows: Graph | None
    sense: float
    start: Array
    bounds: Box
    limits: Box
    #: The rows' duals, if any were given.
    duals: Array | None
    #: IPOPT's suffixes for the duals of the bounds, by name.
    suffixes: dict[str, Array]
    header: Header


def read_nl(content: bytes) -> NlModel:
    """Return the model in the bytes of an .nl file, or raise NlError."""
    reader = _Reader(content.removeprefix(b"\xef\xbb\xbf"))
    try:
        with np.errstate(all="ignore"):
            return reader.read()
    except _Fault as fault:
        reason = str(fault)
    except EOFError:
        reason = "the file ends too early"
        if isinstance(reader.stream, TextStream) and reader.stream.unfinished.strip():
            reason += ", or its last line lacks the line break"
    except (ValueError, OverflowError):
        text = repr(reader.stream.text) if isinstance(reader.stream, TextStream) else "the file"
        reason = f"cannot read {text} here"
    raise NlError(f"{reader.stream.place}: {reason}.")


class _Fault(Exception):
    """The reason why a file is refused. `read_nl` adds the place."""


class _Reader:
    """Reads the header and then the segments, each of which starts with a letter."""

    def __init__(self, content: bytes) -> None:
        self._content, self._text = content, TextStream(content)
        self.stream: Stream = self._text
        #: Each defined variable's value.
        self._defined: dict[int, Terms] = {}
        #: Its linear part, and the position of its expression in the stream.
        self._definitions: dict[int, tuple[Terms, int]] = {}
        #: Its value rounded as AMPL does, if an operator that jumps has needed it.
        self._exact: dict[int, Terms] = {}
        #: The nonlinear and the linear parts of rows and objectives, by segment letter and index.
        self._bodies: dict[tuple[bytes, int], Terms] = {}
        self._linear: dict[tuple[bytes, int], Terms] = {}
        self._vectors: dict[bytes, Array] = {}
        self._suffixes: dict[str, Array] = {}
        self._sense = 1.0

    def read(self) -> NlModel:
        header = self._read_header()
        n, m = self._variables, self._rows
        self._expressions = Expressions(n)
        self._operators = Operators(self._expressions)
        self._boxes: dict[bytes, Box] = {} if m else {b"r": Box(np.empty(0), np.empty(0))}
        while kind := self.stream.letter():
            _refuse_if(kind == b"F", _EXTERNAL)
            _refuse_if(kind == b"L", _LOGICAL)
            if kind not in _SEGMENTS:
                raise ValueError
            self._read_segment(kind, *self.stream.rest(_SEGMENTS[kind]))
        self._require_complete()
        rows = [self._bodies[b"C", i] + self._linear.get((b"J", i), []) for i in range(m)]
        cost = self._bodies.get((b"O", 0), [ONE, 0.0]) + self._linear.get((b"G", 0), [])
        cost[1::2] = [self._sense * weight for weight in cost[1::2]]
        graphs = self._expressions.graphs(*filter(None, ([cost], rows)))
        return NlModel(
            graphs[0],
            graphs[1] if m else None,
            self._sense,
            self._vectors.get(b"x", np.zeros(n)),
            self._boxes[b"b"],
            self._boxes[b"r"],
            self._vectors.get(b"d"),
            self._suffixes,
            header,
        )

    def _counts(self, least: int) -> list[int]:
        """Read a line of the header, which must have at `least` this many counts."""
        counts = list(map(int, self._text.line().split()))
        if len(counts) < least or min(counts) < 0:
            raise ValueError
        return counts

    def _read_header(self) -> Header:
        """Read the header, which is ten lines of text in either format."""
        first = self._text.line().strip()
        form = first[:1].lower()
        count, *words = first[1:].split() or [b"0"]
        _refuse_if(
            form not in (b"g", b"b", b"z"), "this is no .nl file, which starts with g, b or z"
        )
        if not 0 <= int(count) <= 9:
            raise ValueError
        options = [int(word) for word in (words + [b"0"] * 9)[: int(count)]]
        vbtol = float([*words[len(options) :], b"0"][0]) if options[1:2] == [3] else None
        sizes = self._counts(3)
        self._variables, self._rows, self._objectives = sizes[:3]
        _refuse_if(any(sizes[5:]), _LOGICAL)
        _refuse_if(not self._variables, "the model has no variables")
        _refuse_if(any(self._counts(2)[2:4]), _COMPLEMENTARITY)
        self._counts(2)  # network constraints
        self._counts(2)  # nonlinear variables
        _, functions, arithmetic, *_ = *self._counts(2), 0
        _refuse_if(functions > 0, _EXTERNAL)
        order = None if form == b"g" else _BYTE_ORDERS.get(arithmetic)
        _refuse_if(form != b"g" and order is None, "its binary numbers are not IEEE's")
        _refuse_if(any(self._counts(2)), "integer variables are not supported. Relax or fix them")
        self._nonzeros = self._counts(2)[:2]
        self._counts(2)  # the longest names
        self._counts(1)  # defined variables
        if order is not None:
            start = len(self._content) - len(self._content.split(b"\n", self._text.at)[-1])
            self.stream = BinaryStream(self._content, start, order, "h" if form == b"z" else "i")
        if sum(sizes[:3] + self._nonzeros) > self.stream.size:
            raise _Fault("the file ends long before the entries that its header claims")
        if any(abs(option) >= 2**31 for option in options):
            raise _Fault("an option in its first line is too large")
        return Header(options, vbtol, order)

    def _read_segment(self, kind: bytes, *fields: Any) -> None:
        """Read the segment that follows a letter and its fields.

        C and O are the nonlinear parts of a row and an objective, and J and G their linear parts.
        V is a defined variable, r and b the limits of rows and variables, x and d the primal and
        dual start, S a suffix, and k the Jacobian's column counts, which are skipped.
        """
        size = self._objectives if kind in b"OG" else self._rows
        if kind in b"CO":
            index = _index(fields[0], size)
            _refuse_if((kind, index) in self._bodies, "this segment was given before")
            if (kind, index) == (b"O", 0):
                self._sense = -1.0 if fields[1] else 1.0
            self._bodies[kind, index] = self._read_expression()
        elif kind in b"JG":
            self._linear[kind, _index(fields[0], size)] = self._read_terms(fields[1])
        elif kind == b"V":
            index, count, _ = fields
            _refuse_if(index < self._variables or index in self._defined, "this number is taken")
            terms = self._read_terms(count)
            self._definitions[index] = terms, self.stream.at
            self._defined[index] = self._expressions.shared(terms + self._read_expression())
        elif kind in b"rb":
            self._boxes[kind] = self._read_box(self._rows if kind == b"r" else self._variables)
        elif kind in b"xd":
            size = self._rows if kind == b"d" else self._variables
            self._vectors[kind] = self._read_vector(fields[0], size, "id")
        elif kind == b"S":
            self._read_suffix(*fields)
        else:
            for _ in range(fields[0]):
                self.stream.fields("i")

    def _read_suffix(self, kind: int, count: int, name: str) -> None:
        """Read a suffix. In `kind`, the two low bits say what it is on, and 4 that it is real."""
        _refuse_if(name == "sosno", "special ordered sets are not supported")
        size = (self._variables, self._rows, self._objectives, 1)[kind & 3]
        is_real = kind & 4 or self.stream is self._text
        values = self._read_vector(count, size, "id" if is_real else "ii")
        if not kind & 3 and name.startswith("ipopt_z"):
            self._suffixes[name] = values

    def _read_terms(self, count: int) -> Terms:
        terms: Terms = []
        for _ in range(count):
            index, weight = self.stream.fields("id")
            node, factor = self._variable(index)
            terms += (node, factor * _finite(weight))
        return terms

    def _read_vector(self, count: int, size: int, layout: str) -> Array:
        vector = np.zeros(size)
        for _ in range(count):
            index, value = self.stream.fields(layout)
            vector[_index(index, size)] = _finite(value)
        return vector

    def _read_box(self, size: int) -> Box:
        """Read limits of the kinds 0 (both), 1 (upper), 2 (lower), 3 (none) and 4 (equal)."""
        lower, upper = [], []
        for _ in range(size):
            if not (kind := self.stream.letter()):
                raise EOFError
            _refuse_if(kind == b"5", _COMPLEMENTARITY)
            if kind not in _BOUNDS:
                raise ValueError
            pair = self.stream.rest(_BOUNDS[kind])
            if any(map(math.isnan, pair)):
                raise ValueError
            lower.append(pair[0] if kind in b"024" else -math.inf)
            upper.append(pair[-1] if kind in b"014" else math.inf)
        return Box(np.array(lower), np.array(upper))

    def _variable(self, index: int) -> Terms:
        if 0 <= index < self._variables:
            return [index + 1, 1.0]
        _refuse_if(index not in self._defined, f"variable {index} is not defined")
        return self._defined[index][:]

    def _read_expression(self) -> Terms:
        """Read an expression in prefix form. Operators wait on a stack, in place of recursion."""
        stream, n = self.stream, self._variables
        is_exact = False  # true below an operator that jumps, where rounding must match AMPL's
        # For each open operator: its count of operands, function, operands, and outer `is_exact`.
        waiting: list[tuple[int, Callable[..., Terms], list[Terms], bool]] = []
        while True:
            kind, number = stream.item()
            if kind == b"o":
                _refuse_if(len(waiting) > _MAX_DEPTH, "an expression is nested too deeply")
                inside = is_exact or number in STAIRCASES
                waiting.append((*self._operator(number, is_exact=inside), [], is_exact))
                is_exact = inside
                continue
            if kind == b"n":
                value = [ONE, number]
            elif kind != b"v":
                _refuse_if(kind in (b"f", b"h"), _EXTERNAL)
                raise ValueError
            elif 0 <= number < n:
                value = [number + 1, 1.0]
            elif is_exact and number in self._defined and number not in self._exact:
                # Its definition is read once more, and then reading goes on from here.
                waiting.append((1, functools.partial(self._redefine, number, stream.at), [], True))
                stream.at = self._definitions[number][1]
                continue
            else:
                value = self._exact[number][:] if number in self._exact else self._variable(number)
            while waiting:
                count, function, operands, was_exact = waiting[-1]
                operands.append(value)
                if len(operands) < count:
                    break
                value, is_exact = function(*operands), was_exact
                waiting.pop()
            else:
                return value

    def _operator(self, code: int, *, is_exact: bool) -> tuple[int, Callable[..., Terms]]:
        """Return an operator's count of operands, and its function of them."""
        table = self._operators.exact if is_exact else self._operators.plain
        if code not in table:
            name = REFUSED.get(code)
            raise _Fault(f"{name} is not supported" if name else f"AMPL has no operator {code}")
        count, function = table[code]
        if count != LISTED:
            return count, function
        (count,) = self.stream.fields("i")
        _refuse_if(count < 1, "a list needs at least one operand")
        # The count of a piecewise-linear term is that of its slopes.
        return 2 * count if code == _PIECEWISE_LINEAR else count, function

    def _redefine(self, index: int, resume_at: int, value: Terms) -> Terms:
        """Keep a defined variable's exact value, and return to the expression that needed it."""
        self.stream.at = resume_at
        self._exact[index] = self._expressions.rounded(value + self._definitions[index][0])
        return self._exact[index][:]

    def _require_complete(self) -> None:
        """Refuse a file whose segments do not add up to the counts in its header."""
        nonzeros = [
            sum(len(terms) // 2 for (letter, _), terms in self._linear.items() if letter == kind)
            for kind in (b"J", b"G")
        ]
        for name, is_complete in (
            ("constraints or objectives", len(self._bodies) == self._rows + self._objectives),
            ("bounds", len(self._boxes) == 2),
            ("linear terms", nonzeros == self._nonzeros),
        ):
            _refuse_if(
                not is_complete, f"the file ends, but its {name} are not those of its header"
            )


def _refuse_if(is_faulty: bool, reason: str) -> None:
    if is_faulty:
        raise _Fault(reason)


def _index(index: int, size: int) -> int:
    if not 0 <= index < size:
        raise ValueError
    return index


def _finite(number: float) -> float:
    if not math.isfinite(number):
        raise ValueError
    return number
