"""Write a .sol file, in the format of its .nl file.

AMPL's duals are the slopes of the objective in each limit, whichever its sense.
"""

import os
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from implicit_manifolds.interfaces.ampl.reader import Header, NlModel
from implicit_manifolds.interfaces.modelling import Duals
from implicit_manifolds.solver.status import Status

# The ranges are AMPL's: solved, infeasible, unbounded, a limit, and failure.
_CODES = {
    Status.CONVERGED: 0,
    Status.INFEASIBLE: 200,
    Status.UNBOUNDED: 300,
    Status.MAX_ITERATIONS: 400,
    Status.MAX_TIME: 401,
    Status.MAX_COST_EVALUATIONS: 402,
    Status.INTERRUPTED: 403,
    Status.SMALL_STEP: 404,
    Status.SMALL_COST_CHANGE: 405,
    Status.STALLED: 500,
    Status.NOT_FINITE: 501,
}
# The kind of a suffix of real numbers on the variables.
_REAL_SUFFIX = 4


@dataclass(frozen=True)
class Solution:
    """The contents of a .sol file. `code` is AMPL's solve_result_num."""

    message: str
    code: int
    duals: list[float]
    x: list[float]
    suffixes: dict[str, dict[int, float]]

    @classmethod
    def of(cls, model: NlModel, result: OptimizeResult, message: str) -> "Solution":
        """Return the solution for a result, with the duals in AMPL's signs."""
        # Adding 0.0 turns -0.0 into 0.0.
        rows, bounds = (-model.sense * np.nan_to_num(duals) + 0.0 for duals in Duals.of(result))
        at_lower = model.sense * bounds > 0
        suffixes = {}
        for name, side, is_held in (
            ("ipopt_zL_out", model.bounds.lower, at_lower),
            ("ipopt_zU_out", model.bounds.upper, ~at_lower),
        ):
            if indices := np.flatnonzero(np.isfinite(side)).tolist():
                values = np.where(is_held, bounds, 0.0)[indices].tolist()
                suffixes[name] = dict(zip(indices, values, strict=True))
        code = _CODES[Status(result.status)]
        return cls(message, code, rows.tolist(), result.x.tolist(), suffixes)

    def write(self, path: Path, header: Header) -> None:
        """Write the .sol file, so that it appears whole or not at all."""
        if (order := header.byte_order) is None:
            content = _ascii("".join(f"{line}\n" for line in self._lines(header)))
        else:
            content = b"".join(self._records(header, order))
        draft = path.with_name(f"{path.name}.{os.getpid()}")
        try:
            draft.write_bytes(content)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

    def _counts(self, header: Header) -> list[int]:
        """Return the options and the sizes. A vbtol counts as two more options."""
        count, m, n = len(header.options), len(self.duals), len(self.x)
        if header.vbtol is not None:
            count += 2
        return [count, *header.options, m, m, n, n]

    def _lines(self, header: Header) -> Iterator[Any]:
        yield from (self.message, "")
        if header.options:
            yield from ("Options", *self._counts(header))
        if header.vbtol is not None:
            yield header.vbtol
        yield from (*self.duals, *self.x, f"objno 0 {self.code}")
        for name, values in self.suffixes.items():
            yield from (f"suffix {_REAL_SUFFIX} {len(values)} {len(name) + 1} 0 0", name)
            yield from (f"{index} {value!r}" for index, value in values.items())

    def _records(self, header: Header, order: str) -> Iterator[bytes]:
        """Yield the binary records. Each has its length, less any vbtol, at both ends."""

        def packed(kind: str, *numbers: Any) -> bytes:
            return struct.pack(f"{order}{len(numbers)}{kind}", *numbers)

        def record(content: bytes, uncounted: bytes = b"") -> bytes:
            return packed("i", len(content)) + content + uncounted + packed("i", len(content))

        yield from map(record, (b"binary", _ascii(self.message), b""))
        if header.options:
            vbtol = b"" if header.vbtol is None else packed("d", header.vbtol)
            yield record(b"Options" + packed("i", *self._counts(header)), vbtol)
        yield from map(record, (packed("d", *self.duals), packed("d", *self.x)))
        yield record(packed("i", 0, self.code))
        for name, values in self.suffixes.items():
            head = b"\nSuffix\n" + packed("i", _REAL_SUFFIX, len(values), len(name) + 1, 0)
            entries = (struct.pack(f"{order}id", *entry) for entry in values.items())
            yield record(head + _ascii(name) + b"\0" + b"".join(entries))


def _ascii(text: str) -> bytes:
    """Encode a text as ASCII, because readers decode the file by their locale."""
    return text.encode("ascii", "backslashreplace")
