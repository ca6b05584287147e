"""What the steps of a run have learnt, which its result carries to a warm start."""

from typing import Any

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.common.naming import published
from implicit_manifolds.linalg.hessian import Hessian


@published("stored")
class WarmState:
    """Curvature and structure that a run has learnt. The next run checks or corrects each part."""

    def __init__(self) -> None:
        #: The dense quasi-Newton matrix, or else the steps and changes of the limited-memory one.
        self.secant: Array | None = None
        self.pairs: list[tuple[Array, Array]] = []
        #: The steps that finite differences of the cost had settled on.
        self.difference_steps: Array | None = None
        #: The last Hessian of the Lagrangian, and analysis such as patterns and orderings.
        self.hessian: Hessian | None = None
        self.memory: dict[Any, Any] = {}
        #: The LastModel of a run that converged, from which `hess_inv` is worked out.
        self.answer: Any = None

    def __repr__(self) -> str:
        return "<for warm_start>"

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the plain arrays alone. The next run computes the rest again."""
        return vars(self) | {"hessian": None, "memory": {}, "answer": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle. Older ones call the `pairs` "lessons"."""
        vars(self).update({"pairs" if name == "lessons" else name: v for name, v in state.items()})
