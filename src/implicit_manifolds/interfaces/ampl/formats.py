"""The text and the binary form of an .nl file, as one stream of letters and numbers.

A `layout` has a letter for each field: i for an integer, d for a real number and s for a name.
A field that cannot be read raises ValueError, and the end of the file raises EOFError.
"""

import struct
from typing import Any, Protocol


class Stream(Protocol):
    """What the reader needs of an .nl file, in either form."""

    #: The position in the file. It may be set back to an earlier value.
    at: int

    @property
    def place(self) -> str:
        """Name the part that was read last."""

    @property
    def size(self) -> int:
        """The most entries that a file of this length can hold."""

    def letter(self) -> bytes:
        """Read the letter that begins a segment or a bound. It is empty at the end of the file."""

    def rest(self, layout: str) -> list[Any]:
        """Read the fields that follow that letter."""

    def fields(self, layout: str) -> list[Any]:
        """Read one entry of a segment."""

    def item(self) -> tuple[bytes, Any]:
        """Read an operator, a variable or a constant of an expression, as a letter and a number."""


_KINDS = {"i": int, "d": float, "s": bytes.decode}
_CONSTANTS = (b"n", b"s", b"l")


class TextStream:
    """The Stream of a text file. `at` counts the lines that were read."""

    def __init__(self, content: bytes) -> None:
        # A last line without a line break is not read, because its number may have lost digits.
        *self._lines, self.unfinished = content.split(b"\n")
        self.at = 0

    @property
    def place(self) -> str:
        return f"line {self.at}"

    @property
    def size(self) -> int:
        return len(self._lines)

    @property
    def text(self) -> str:
        """The start of the line that was read last."""
        return self._lines[self.at - 1][:40].decode("ascii", "replace").strip()

    def line(self) -> bytes:
        """Read a line, without its comment."""
        self.at += 1
        try:
            return self._lines[self.at - 1].partition(b"#")[0]
        except IndexError:
            raise EOFError from None

    def letter(self) -> bytes:
        while self.at < len(self._lines) or self.unfinished.strip():
            if line := self.line().lstrip():
                self._rest = line[1:]
                return line[:1]
        return b""

    def rest(self, layout: str) -> list[Any]:
        # Only a bound ends where its fields do. Other lines may have words that nobody needs.
        words = self._rest.split()
        return _converted(words if "d" in layout else words[: len(layout)], layout)

    def fields(self, layout: str) -> list[Any]:
        words = self.line().split()
        if layout == "id":  # most lines are an index and a value
            index, value = words
            return [int(index), float(value)]
        return _converted(words, layout)

    def item(self) -> tuple[bytes, Any]:
        line = self.line()
        if (kind := line[:1]) in _CONSTANTS:
            return b"n", float(line[1:])
        return kind, int(line[1:]) if kind in b"ov" else 0


def _converted(words: list[bytes], layout: str) -> list[Any]:
    return [_KINDS[kind](word) for kind, word in zip(layout, words, strict=True)]  # type: ignore[operator]


class BinaryStream:
    """The Stream of a binary file, from the byte `at` on.

    `order` is < or >, and `opcode` is the letter by which `struct` reads an operator's number.
    """

    def __init__(self, content: bytes, at: int, order: str, opcode: str) -> None:
        self._content, self.at, self._order = content, at, order
        numbers = {b"o": opcode, b"v": "i", b"n": "d", b"s": "h", b"l": "i"}
        self._items = {kind: struct.Struct(order + code) for kind, code in numbers.items()}

    @property
    def place(self) -> str:
        return f"byte {self.at}"

    @property
    def size(self) -> int:
        return len(self._content)

    def letter(self) -> bytes:
        letter = self._content[self.at : self.at + 1]
        self.at += len(letter)
        return letter

    def rest(self, layout: str) -> list[Any]:
        fields = self.fields(layout.replace("s", "i"))
        if layout.endswith("s"):
            if (length := fields.pop()) < 0:
                raise ValueError
            fields.append(self.fields(f"{length}s")[0].decode())
        return fields

    def fields(self, layout: str) -> list[Any]:
        return list(self._unpacked(struct.Struct(self._order + layout)))

    def item(self) -> tuple[bytes, Any]:
        if not (kind := self.letter()):
            raise EOFError
        if kind not in self._items:
            return kind, 0
        (number,) = self._unpacked(self._items[kind])
        return (b"n", float(number)) if kind in _CONSTANTS else (kind, number)

    def _unpacked(self, layout: struct.Struct) -> tuple[Any, ...]:
        if (end := self.at + layout.size) > len(self._content):
            raise EOFError
        fields = layout.unpack_from(self._content, self.at)
        self.at = end
        return fields
