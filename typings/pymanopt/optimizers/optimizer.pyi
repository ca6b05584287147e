from dataclasses import dataclass
from typing import Any

from pymanopt import Problem

@dataclass
class OptimizerResult:
    point: Any
    cost: float
    iterations: int
    stopping_criterion: str
    time: float
    cost_evaluations: int | None = None
    step_size: float | None = None
    gradient_norm: float | None = None
    log: dict[str, Any] | None = None

class Optimizer:
    def run(self, problem: Problem, *, initial_point: Any = None) -> OptimizerResult: ...
