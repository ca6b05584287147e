"""What a run leaves in its result, beyond the point and the multipliers."""

from dataclasses import dataclass, field
from typing import Any

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.derivatives.hessian import Hessian


@dataclass(repr=False)
class Legacy:
    """Each part is only a first guess to the next run, which checks it or corrects it."""

    #: The dense quasi-Newton matrix, or else the steps and changes of the limited-memory one.
    secant: Array | None = None
    lessons: list[tuple[Array, Array]] = field(default_factory=list)
    #: The steps that finite differences of the cost had settled on.
    difference_steps: Array | None = None
    #: The last Hessian of the Lagrangian, and analysis such as patterns and orderings.
    hessian: Hessian | None = None
    memory: dict[Any, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        return "<for warm_start>"

    def __getstate__(self) -> dict[str, Any]:
        """Pickles hold plain arrays alone. The rest is found again."""
        return vars(self) | {"hessian": None, "memory": {}}
