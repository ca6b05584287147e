"""Record a whole program as one graph in x and p: the cost, the rows, and their limits."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint

from implicit_manifolds.common.arrays import EPSILON, TINY, Array, Shape, is_sparse, max_norm, norm
from implicit_manifolds.common.intervals import Box
from implicit_manifolds.common.tracing import concatenated
from implicit_manifolds.derivatives.verification import breaks_trapezoid_rule
from implicit_manifolds.linalg.corrector import Route, Trial, correct
from implicit_manifolds.linalg.jacobian import spans
from implicit_manifolds.problem.constraints import Constraints
from implicit_manifolds.problem.form import leaves
from implicit_manifolds.recorder import Evaluation, Graph, record, traceable
from implicit_manifolds.recorder.symbols import as_array, plain
from implicit_manifolds.sensitivities.answer import Answer

#: A function that gives the cost, and the other outputs.
Parts = tuple[Callable[[], Any], list[Any]]

# The graph is compared with plain calls at a point this share of x and p away.
_NEARBY = 1e-4
# There its values must agree to this share of their terms.
_AGREEMENT = 1e-12
# Its Hessian may miss the change of its gradient by this share.
_HESSIAN_TOLERANCE = 1e-5
# The most Newton steps that return that point to the active limits.
_CORRECTIONS = 3


def joint_graph(program: Callable[[Any], Any], answer: Answer, p: Array) -> Graph | None:
    """Record z = (x, p) ↦ (cost, rows, lower limits of w, upper limits of w), where w = (x, rows).

    Return None unless the program can be recorded, is on no tie or cusp, and agrees with plain
    calls in its values, slopes and curvature.
    """
    constraints, n = answer.constraints, answer.constraints.variables
    box = constraints.box
    z = np.append(constraints.x, p)
    function = _JointFunction(program, answer, p.shape)
    recording = record([function], z)
    truth = np.concatenate([[answer.model.cost], constraints.w[n:], box.lower, box.upper])
    if recording.faults or recording.ties or recording.graph.rows != truth.size:
        return None
    scale = np.concatenate(
        [[answer.model.optimality.gradient_size], constraints.scale[n:], *[constraints.scale] * 2]
    )
    point = recording.graph.at(z)
    agrees = np.isclose(point.values, truth, 1e-9, 1e-9 * scale).all()
    if not agrees or point.is_on_cusp:
        return None
    near = _nearby_point(recording.graph, answer, z)
    recorded = recording.graph.at(near)
    cost, rest = function.parts(near.copy())
    rest = plain(rest)
    rows, lower, upper = np.split(rest, np.cumsum([constraints.w.size - n, box.lower.size]))
    w = np.append(near[:n], rows)
    margin = np.append(np.zeros(n), answer.iterate.tolerance)
    if not ((lower - margin <= w) & (w <= upper + margin)).all():
        return None  # the cost may not be called there
    allowed = _AGREEMENT * np.nan_to_num(recorded.rounding(), posinf=0)
    truth = np.append(cost(), rest)
    if not np.isclose(recorded.values, truth, _AGREEMENT, allowed).all():
        return None
    weights = np.concatenate([[1.0], constraints.multipliers, np.zeros(2 * box.lower.size)])
    with np.errstate(all="ignore"):  # a limit may be infinite
        is_consistent = _derivatives_agree(recording.graph, point, recorded, weights, allowed)
    return recording.graph if is_consistent else None


def _derivatives_agree(
    graph: Graph, start: Evaluation, end: Evaluation, weights: Array, rounding: Array
) -> bool:
    """Say whether the graph's values, slopes and Hessian obey the trapezoid rule on a chord."""
    chord = end.x - start.x
    first, last = graph.push(start, chord), graph.push(end, chord)
    if breaks_trapezoid_rule(end.values - start.values, first, last, rounding / 100).any():
        return False
    change = graph.pull(end, weights) - graph.pull(start, weights)
    first, last = (graph.hessian_product(point, weights)(chord) for point in (start, end))
    is_wrong = breaks_trapezoid_rule(
        change, first, last, np.array(_HESSIAN_TOLERANCE * max_norm(change))
    )
    return not (is_wrong.any() or graph.rule_errors)


class _JointFunction:
    """The function z = (x, p) ↦ (cost, rows, lower limits, upper limits) of a program."""

    #: The attributes that a recording must copy.
    _user_code = ("program",)

    def __init__(self, program: Callable[[Any], Any], answer: Answer, shape: Shape) -> None:
        self.program, self._answer, self._shape = program, answer, shape

    def __call__(self, z: Any) -> Any:
        cost, rest = self.parts(z)
        return np.append(cost(), rest)

    def parts(self, z: Any) -> tuple[Callable[[], Any], Any]:
        """Return the cost, not yet called, and the other outputs as one vector."""
        n = self._answer.constraints.variables
        problem = self.program(z[n:].reshape(self._shape) if self._shape else z[n])
        reader = _scipy_parts if isinstance(problem, Mapping) else _pymanopt_parts
        cost, parts = reader(self._answer, problem, z[:n])
        return cost, np.concatenate([as_array(part).ravel() for part in parts])


def _nearby_point(graph: Graph, answer: Answer, z: Array) -> Array:
    """Return x and p a little way off in general position, with x on that p's set by the graph."""
    constraints, n = answer.constraints, answer.constraints.variables
    rng = np.random.default_rng(0)
    scale = constraints.scale[:n]
    move = answer.inverse @ (rng.normal(size=n) / scale)
    x = z[:n] + _NEARBY * move / (max_norm(move / scale) + TINY)
    p_scale = np.where(z[n:] == 0, 1.0, np.abs(z[n:]))
    p = z[n:] + _NEARBY * rng.uniform(1, 2, z.size - n) * p_scale
    route = _OntoActiveLimits(graph, answer, p)
    return np.append(correct(route, route.trial(x), _CORRECTIONS).last.x, p)


class _OntoActiveLimits(Route):
    """Returns x to the limits that hold the answer, as the graph has them for other parameters."""

    rate = None

    def __init__(self, graph: Graph, answer: Answer, p: Array) -> None:
        self._graph, self._answer, self._p = graph, answer, p

    def trial(self, x: Array) -> Trial:
        active = self._answer.constraints
        outputs = self._graph.at(np.append(x, self._p)).values
        rows, limits = np.split(outputs[1:], [active.w.size - x.size])
        box = Box(*limits.reshape(2, -1))
        gaps = np.where(active.held, np.append(x, rows) - active.nearer_limits(box), 0.0)
        residual = gaps / active.scale
        error = norm(residual)
        return Trial(box[: x.size].clip(x), x, residual, error, is_exact=error <= EPSILON)

    def is_feasible(self, trial: Trial) -> bool:
        """Never stop early: plain calls judge feasibility afterwards."""
        return False

    def advance(self, trial: Trial, residual: Array) -> Trial:
        active, base = self._answer.constraints, self._answer.iterate.problem.base
        return self.trial(trial.state - base.filled(active.normal(residual * active.scale), 0.0))


def _scipy_parts(answer: Answer, arguments: Mapping[str, Any], x: Any) -> Parts:
    """Return the cost, the rows and the limits at x, from the arguments of `minimize`."""
    given, args = arguments.get("constraints") or [], arguments.get("args", ())
    listed = list(given) if isinstance(given, list | tuple) else [given]
    parts = [_rows(listed[i], x) for i, _ in _members(answer.iterate.constraints)]
    sides = [_bounds(arguments.get("bounds"), x.size), *(part[1:] for part in parts)]

    def cost() -> Any:
        value = arguments["fun"](x.copy(), *(args if isinstance(args, tuple) else (args,)))
        return value[0] if isinstance(value, tuple) else value

    values = [part[0] for part in parts]
    return cost, [*values, *(side[0] for side in sides), *(side[1] for side in sides)]


def _rows(given: Any, x: Any) -> list[Any]:
    """Return [values, lower limits, upper limits] of one of SciPy's constraints at x."""
    if isinstance(given, Mapping):
        values = given["fun"](x, *given.get("args", ()))
        limits = (0.0, 0.0 if given["type"].lower() == "eq" else np.inf)
    else:
        matrix: Any = isinstance(given, LinearConstraint) and given.A
        matrix = as_array(matrix) if isinstance(matrix, list | tuple) else matrix
        matrix = traceable(matrix) if is_sparse(matrix) else matrix
        values, limits = given.fun(x) if matrix is False else matrix @ x, (given.lb, given.ub)
    values = as_array(values).ravel()
    return [values, *_broadcast(limits, values.size)]


def _bounds(given: Any, size: int) -> list[Any]:
    """Return [lower, upper] of SciPy's bounds, whose entries may be recorded symbols."""
    if isinstance(given, Bounds):
        return _broadcast((given.lb, given.ub), size)
    pairs = [(None, None)] if given is None or not len(given) else given
    sides = [
        [infinity if pair[i] is None else pair[i] for pair in pairs]
        for i, infinity in enumerate((-np.inf, np.inf))
    ]
    return _broadcast(sides, size)


def _broadcast(sides: Sequence[Any], size: int) -> list[Any]:
    return [as_array(side).ravel() + np.zeros(size) for side in sides]


def _pymanopt_parts(answer: Answer, problem: Any, x: Any) -> Parts:
    """Return the cost, the rows and the limits at x, from a pymanopt.Problem.

    The limits are constant, because a manifold refuses limits that are being recorded.
    """
    from implicit_manifolds.interfaces.pymanopt_problem import cost_function, factors_of

    constraints = answer.iterate.constraints
    factors = [factor.constraints for factor in answer.iterate.problem.factors] or [constraints]
    parts: list[Any] = []
    cost = functools.partial(cost_function(problem), *constraints.form.arrays(x))
    columns = spans([factor.variables for factor in factors])
    for manifold, factor, span in zip(factors_of(problem.manifold), factors, columns, strict=True):
        for _, member in _members(factor):
            result = getattr(manifold, member.name)(*factor.form.arrays(x[span]))
            values = as_array(concatenated(leaves(result)) if member.form.is_list else result)
            parts += [values.real, values.imag] if values.dtype.kind == "c" else [values]
    return cost, [*parts, answer.constraints.box.lower, answer.constraints.box.upper]


def _members(constraints: Constraints) -> list[tuple[int, Any]]:
    """Return the constraints with their places in the user's list, in the order of their rows."""
    declared = [member for member in constraints.members if not member.owner]
    return sorted(enumerate(declared), key=lambda pair: pair[1].rows.start)
