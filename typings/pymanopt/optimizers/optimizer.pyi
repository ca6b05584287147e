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
    _verbosity: int
    _log_verbosity: int
    _log: dict[str, Any] | None
    def __init__(
        self,
        max_time: float = 1000,
        max_iterations: float = 1000,
        min_gradient_norm: float = 1e-6,
        min_step_size: float = 1e-10,
        max_cost_evaluations: float = 5000,
        verbosity: int = 2,
        log_verbosity: int = 0,
    ) -> None: ...
    def run(self, problem: Problem, *, initial_point: Any = None) -> OptimizerResult: ...
    def _initialize_log(self, *, optimizer_parameters: dict[str, Any] | None = None) -> None: ...
    def _add_log_entry(self, *, iteration: int, point: Any, cost: float, **kwargs: Any) -> None: ...
