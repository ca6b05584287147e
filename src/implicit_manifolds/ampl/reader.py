"""Read the text form of an .nl file into graphs. Any fault in it is an NlError with its line."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from implicit_manifolds.ampl.expressions import LISTED, Expressions, Terms
from implicit_manifolds.common.arrays import Array
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.errors import InputError
from implicit_manifolds.graph.function import Graph
from implicit_manifolds.graph.tape import ONE

_COMPLEMENTARITY = "complementarity constraints are not supported. Write them as inequalities"
_EXTERNAL = "external functions are not supported. Write them as expressions"
_LOGICAL = "logical constraints are not supported"


class NlError(InputError):
    """The message starts with the line's number."""


@dataclass(frozen=True)
class NlModel:
    """`cost` is to be minimised: it is `sense` times the first objective, or zero without one."""

    cost: Graph
    rows: Graph | None
    sense: float
    start: Array
    bounds: Box
    limits: Box
    #: The rows' duals, if any were given; and the variables' suffixes, by name.
    duals: Array | None
    suffixes: dict[str, Array]
    #: From the first line, which the .sol file repeats.
    header_options: list[int]


def read_nl(content: bytes) -> NlModel:
    content = content.removeprefix(b"\xef\xbb\xbf")
    if content.startswith(b"b") and content[1:2].isdigit():
        raise NlError("line 1: the binary format is not supported. Write the text format ('g').")
    reader = _Reader(content)
    try:
        with np.errstate(all="ignore"):
            return reader.read()
    except _Fault as fault:
        raise NlError(f"line {reader.at}: {fault}.") from None
    except (ValueError, IndexError, OverflowError):
        if reader.at > len(reader.lines):
            raise NlError(f"line {reader.at}: the file ends too early.") from None
        text = reader.lines[reader.at - 1][:40].decode("ascii", "replace").strip()
        raise NlError(f"line {reader.at}: cannot read {text!r} here.") from None


class _Fault(Exception):
    pass


class _Reader:
    def __init__(self, content: bytes) -> None:
        *self.lines, self._unfinished = content.split(b"\n")
        #: The number of the line that was read last.
        self.at = 0

    def read(self) -> NlModel:
        options = self._read_header()
        n, m = self._variables, self._rows
        self._expressions = Expressions(n)
        self._defined: dict[int, Terms] = {}
        self._bodies: dict[tuple[bytes, int], Terms] = {}
        self._linear: dict[tuple[bytes, int], Terms] = {}
        self._boxes: dict[bytes, Box] = {} if m else {b"r": Box(np.empty(0), np.empty(0))}
        self._vectors: dict[bytes, Array] = {}
        self._suffixes: dict[str, Array] = {}
        self._sense = 1.0
        while self.at < len(self.lines):
            if words := self._words():
                self._read_segment(words[0][:1], [*filter(None, [words[0][1:]]), *words[1:]])
        self.at += 1
        self._require_whole()
        rows = [self._bodies[b"C", i] + self._linear.get((b"J", i), []) for i in range(m)]
        cost = self._bodies.get((b"O", 0), [ONE, 0.0]) + self._linear.get((b"G", 0), [])
        cost[1::2] = [self._sense * weight for weight in cost[1::2]]
        outputs = [np.array(self._expressions.nodes(sums)) for sums in ([cost], rows) if sums]
        graphs = [Graph(self._expressions.tape, nodes) for nodes in outputs]
        return NlModel(
            graphs[0],
            graphs[1] if m else None,
            self._sense,
            self._vectors.get(b"x", np.zeros(n)),
            self._boxes[b"b"],
            self._boxes[b"r"],
            self._vectors.get(b"d"),
            self._suffixes,
            options,
        )

    def _words(self) -> list[bytes]:
        self.at += 1
        return self.lines[self.at - 1].partition(b"#")[0].split()

    def _counts(self, least: int) -> list[int]:
        counts = list(map(int, self._words()))
        if len(counts) < least or min(counts) < 0:
            raise ValueError
        return counts

    def _read_header(self) -> list[int]:
        if not (first := b" ".join(self._words())).startswith(b"g"):
            raise _Fault("this is no .nl file, which would start with 'g'")
        options = list(map(int, first[1:].split()[:1] or [b"0"]))
        options += map(int, first[1:].split()[1 : 1 + options[0]])
        sizes = self._counts(3)
        self._variables, self._rows, self._objectives = sizes[:3]
        _refuse(any(sizes[5:]), _LOGICAL)
        _refuse(not self._variables, "the model has no variables")
        _refuse(any(self._counts(2)[2:4]), _COMPLEMENTARITY)
        self._counts(2), self._counts(2)
        _refuse(self._counts(2)[1] > 0, _EXTERNAL)
        _refuse(any(self._counts(2)), "integer variables are not supported. Relax or fix them")
        self._nonzeros = self._counts(2)[:2]
        if (claimed := sum(sizes[:3] + self._nonzeros)) > len(self.lines):
            self.at = len(self.lines) + 1
            raise _Fault(f"the file ends, but its header claims at least {claimed} lines")
        self._counts(2), self._counts(1)
        return options

    def _read_segment(self, kind: bytes, words: list[bytes]) -> None:
        size = self._objectives if kind in b"OG" else self._rows
        if kind in b"CO":
            index = _index(words[0], size)
            _refuse((kind, index) in self._bodies, "this segment was given before")
            if (kind, index) == (b"O", 0):
                self._sense = -1.0 if int(words[1]) else 1.0
            self._bodies[kind, index] = self._read_expression()
        elif kind in b"JG":
            index = _index(words[0], size)
            self._linear[kind, index] = self._read_terms(int(words[1]))
        elif kind == b"V":
            _refuse(int(words[0]) < self._variables, "this number is that of a variable")
            terms = self._read_terms(int(words[1])) + self._read_expression()
            self._defined[int(words[0])] = self._expressions.shared(terms)
        elif kind in b"rb":
            self._boxes[kind] = self._read_box(self._rows if kind == b"r" else self._variables)
        elif kind in b"xd":
            size = self._rows if kind == b"d" else self._variables
            self._vectors[kind] = self._read_vector(int(words[0]), size)
        elif kind == b"S":
            self._read_suffix(int(words[0]) & 3, int(words[1]), words[2].decode())
        elif kind == b"k":
            for _ in range(int(words[0])):
                self._counts(1)
        else:
            _refuse(kind == b"F", _EXTERNAL)
            _refuse(kind == b"L", _LOGICAL)
            raise ValueError

    def _read_suffix(self, owner: int, count: int, name: str) -> None:
        _refuse(name == "sosno", "special ordered sets are not supported")
        values = self._read_vector(count, (self._variables, self._rows, self._objectives, 1)[owner])
        if owner == 0:
            self._suffixes[name] = values

    def _read_terms(self, count: int) -> Terms:
        terms: Terms = []
        for _ in range(count):
            index, weight = self._words()
            node, factor = self._variable(int(index))
            terms += (node, factor * _finite(weight))
        return terms

    def _read_vector(self, count: int, size: int) -> Array:
        vector = np.zeros(size)
        for _ in range(count):
            index, value = self._words()
            vector[_index(index, size)] = _finite(value)
        return vector

    def _read_box(self, size: int) -> Box:
        lower, upper = [], []
        for _ in range(size):
            code, *words = self._words()
            _refuse(code == b"5", _COMPLEMENTARITY)
            kind, numbers = _index(code, 5), list(map(float, words))
            if len(numbers) != (2, 1, 1, 0, 1)[kind] or any(map(math.isnan, numbers)):
                raise ValueError
            lower.append(numbers[0] if kind in (0, 2, 4) else -math.inf)
            upper.append(numbers[-1] if kind in (0, 1, 4) else math.inf)
        return Box(np.array(lower), np.array(upper))

    def _variable(self, index: int) -> Terms:
        if 0 <= index < self._variables:
            return [index + 1, 1.0]
        _refuse(index not in self._defined, f"variable {index} is not defined")
        return self._defined[index][:]

    def _read_expression(self) -> Terms:
        """It is in prefix form. Operators wait on a stack, so that depth costs no recursion."""
        lines, operators, n = self.lines, self._expressions.operators, self._variables
        waiting: list[tuple[int, Callable[..., Terms], list[Terms]]] = []
        while True:
            self.at += 1
            line = lines[self.at - 1]
            kind, text = line[:1], line[1:].partition(b"#")[0]
            if kind == b"o":
                if (operator := operators.get(int(text))) is None:
                    raise _Fault(f"operator {int(text)} is not supported")
                count = self._counts(1)[0] if operator[0] == LISTED else operator[0]
                _refuse(not count, "a list needs at least one operand")
                waiting.append((count, operator[1], []))
                continue
            if kind == b"v":
                value = [i + 1, 1.0] if 0 <= (i := int(text)) < n else self._variable(i)
            elif kind in (b"n", b"s", b"l"):
                value = [ONE, float(text)]
            else:
                _refuse(kind in (b"f", b"h"), _EXTERNAL)
                raise ValueError
            while waiting:
                count, function, operands = waiting[-1]
                operands.append(value)
                if len(operands) < count:
                    break
                value = function(*operands)
                waiting.pop()
            else:
                return value

    def _require_whole(self) -> None:
        _refuse(bool(self._unfinished.strip()), "the file ends within this line")
        found = [
            sum(len(t) // 2 for (k, _), t in self._linear.items() if k == kind)
            for kind in (b"J", b"G")
        ]
        for name, is_whole in (
            ("constraints or objectives", len(self._bodies) == self._rows + self._objectives),
            ("bounds", len(self._boxes) == 2),
            ("linear terms", found == self._nonzeros),
        ):
            _refuse(not is_whole, f"the file ends, but its {name} are not those of its header")


def _refuse(is_faulty: bool, reason: str) -> None:
    if is_faulty:
        raise _Fault(reason)


def _index(word: bytes, size: int) -> int:
    if not 0 <= (index := int(word)) < size:
        raise ValueError
    return index


def _finite(word: bytes) -> float:
    if not math.isfinite(number := float(word)):
        raise ValueError
    return number
