"""CasADi's front doors: `nlpsol` for an SX or MX problem, and `solve` for an `Opti`."""

from implicit_manifolds.casadi.opti import Solution, solve
from implicit_manifolds.casadi.solver import Solver, nlpsol

__all__ = ["Solution", "Solver", "nlpsol", "solve"]
