"""The outcome of a check."""

from dataclasses import dataclass

from implicit_manifolds.common.naming import published


@published("extend")
@dataclass(frozen=True)
class Report:
    """True if nothing is wrong, so `assert check(...)` works and shows the faults."""

    faults: tuple[str, ...]

    @property
    def ok(self) -> bool:
        return not self.faults

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        return "\n".join(self.faults) or "No fault found."
