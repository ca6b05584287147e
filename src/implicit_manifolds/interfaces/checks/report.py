"""The outcome of a check."""

from dataclasses import dataclass

from implicit_manifolds.common.naming import published


@published("extend")
@dataclass(frozen=True)
class Report:
    """The outcome of `check_derivatives` or `check_manifold`.

    It is true if nothing is wrong, so `assert check(...)` works and shows the faults.

    Attributes:
        faults: A sentence for each fault that was found.
        ok: Whether there is none.
    """

    faults: tuple[str, ...]

    @property
    def ok(self) -> bool:
        """Whether no fault was found."""
        return not self.faults

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        return "\n".join(self.faults) or "No fault found."
