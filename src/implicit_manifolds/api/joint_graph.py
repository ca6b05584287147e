"""Record a whole program as one graph in x and p: the cost, the rows, and their limits."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.graph.function import Graph
from implicit_manifolds.linalg.jacobian import spans
from implicit_manifolds.problem.constraints import Constraints
from implicit_manifolds.recording.arrays import as_array
from implicit_manifolds.recording.recorder import record
from implicit_manifolds.sensitivities.answer import Answer


def joint_graph(program: Callable[[Any], Any], answer: Answer, p: Array) -> Graph | None:
    """Its outputs are the cost, the rows, and then the lower and the upper limits of w.

    None unless the program can be recorded, agrees with the run, and is on no tie or cusp there.
    """
    constraints, n = answer.constraints, answer.constraints.variables

    def outputs(z: Any) -> Any:
        problem = program(z[n:].reshape(p.shape) if p.shape else z[n])
        read = _of_scipy if isinstance(problem, Mapping) else _of_pymanopt
        return np.concatenate([as_array(part).ravel() for part in read(problem, z[:n], answer)])

    z = np.append(constraints.x, p)
    recording, box = record([outputs], z), constraints.box
    truth = np.concatenate([[answer.model.cost], constraints.w[n:], box.lower, box.upper])
    if recording.faults or recording.ties or recording.graph.rows != truth.size:
        return None
    scale = np.concatenate(
        [[answer.model.optimality.gradient_size], constraints.scale[n:], *[constraints.scale] * 2]
    )
    point = recording.graph.at(z)
    agrees = np.isclose(point.values, truth, 1e-9, 1e-9 * scale).all()
    return recording.graph if agrees and not point.is_on_cusp else None


def _of_scipy(arguments: Mapping[str, Any], x: Any, answer: Answer) -> list[Any]:
    given, args = arguments.get("constraints") or [], arguments.get("args", ())
    listed = list(given) if isinstance(given, list | tuple) else [given]
    cost = arguments["fun"](x, *(args if isinstance(args, tuple) else (args,)))
    parts = [_rows(listed[i], x) for i, _ in _members(answer.iterate.constraints)]
    sides = [_bounds(arguments.get("bounds"), x.size), *(part[1:] for part in parts)]
    values = [cost[0] if isinstance(cost, tuple) else cost, *(part[0] for part in parts)]
    return [*values, *(side[0] for side in sides), *(side[1] for side in sides)]


def _rows(given: Any, x: Any) -> list[Any]:
    if isinstance(given, Mapping):
        values = given["fun"](x, *given.get("args", ()))
        limits = (0.0, 0.0 if given["type"].lower() == "eq" else np.inf)
    else:
        matrix = isinstance(given, LinearConstraint) and given.A
        matrix = as_array(matrix) if isinstance(matrix, list | tuple) else matrix
        values, limits = given.fun(x) if matrix is False else matrix @ x, (given.lb, given.ub)
    values = as_array(values).ravel()
    return [values, *_spread(limits, values.size)]


def _bounds(given: Any, size: int) -> list[Any]:
    if isinstance(given, Bounds):
        return _spread((given.lb, given.ub), size)
    pairs = [(None, None)] if given is None or not len(given) else given
    sides = [
        [far if pair[i] is None else pair[i] for pair in pairs]
        for i, far in enumerate((-np.inf, np.inf))
    ]
    return _spread(sides, size)


def _spread(sides: Sequence[Any], size: int) -> list[Any]:
    return [as_array(side).ravel() + np.zeros(size) for side in sides]


def _of_pymanopt(problem: Any, x: Any, answer: Answer) -> list[Any]:
    """A manifold refuses limits that hold a variable, so these are constant."""
    from implicit_manifolds.api.pymanopt_problem import cost_function, factors_of

    constraints = answer.iterate.constraints
    factors, parts = constraints.factors, [cost_function(problem)(*constraints.form.arrays(x))]
    columns = spans([factor.variables for factor in factors])
    for manifold, factor, span in zip(factors_of(problem.manifold), factors, columns, strict=True):
        for _, member in _members(factor):
            values = as_array(getattr(manifold, member.name)(*factor.form.arrays(x[span])))
            parts += [values.real, values.imag] if values.dtype.kind == "c" else [values]
    return [*parts, answer.constraints.box.lower, answer.constraints.box.upper]


def _members(constraints: Constraints) -> list[tuple[int, Any]]:
    """Return the constraints with their places in the user's list, in the order of their rows."""
    return sorted(enumerate(constraints.members), key=lambda pair: pair[1].rows.start)
