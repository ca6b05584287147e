"""Record functions at one point."""

import inspect
import math
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from implicit_manifolds.common.arrays import Array
from implicit_manifolds.errors import describe_error, reraise_interruption
from implicit_manifolds.recorder.arrays import (
    Storage,
    SymbolicArray,
    as_array,
    moved,
)
from implicit_manifolds.recorder.graph.function import Graph
from implicit_manifolds.recorder.graph.liveness import needed_entries
from implicit_manifolds.recorder.graph.operations import BY_UFUNC, ROUND
from implicit_manifolds.recorder.graph.tape import ONE, RECORDING, USER_CODE, Abort, Tape
from implicit_manifolds.recorder.primitives import copied
from implicit_manifolds.recorder.sandbox import Sandbox
from implicit_manifolds.recorder.scalars import Scalar

# Recording plain Python takes about as long as this many calls.
_CALLS_A_RECORDING = 30
_STAIRCASES = [BY_UFUNC[each].code for each in (np.floor, np.ceil, np.trunc)]


@dataclass(frozen=True)
class Recording:
    """The results of the functions that have no fault, one after another, as a graph."""

    graph: Graph
    functions: Sequence[Callable[..., Any]]
    #: By each function's number: the file and line that stopped it, and why.
    faults: dict[int, str]
    #: Whether autograd may do better, because the code uses it or the arrays are too large.
    suits_autograd: bool
    #: Whether a call prints, or changes something that outlives it.
    has_effects: bool
    #: About how many microseconds a plain call takes.
    call_work: float
    #: How many branches were taken on an equality; and whether one has no guard at all.
    ties: int
    is_local: bool
    #: Whether a variable was written as text.
    has_text: bool
    #: Whether its second derivatives are the function's.
    has_hessian: bool
    #: About how many microseconds it took to make.
    work: float
    #: How far each result may be off, if it comes from SciPy's iterations.
    noise: Array | None
    #: Whether one of them had to cross kinks or jumps, so that it may be much further off.
    is_rough: bool
    #: Whether it calls a routine of SciPy's that may fail, and whether one has.
    simulates: bool
    has_failed: bool
    #: The numbers of the functions that made it hold at its point alone.
    local: list[int]

    @property
    def place(self) -> str:
        """Where the first function is defined, as the start of a message."""
        return _place_of(self.functions[0])

    @property
    def may_hide_slopes(self) -> bool:
        """Whether a variable can have acted on the result by a way that the graph lacks."""
        has_branches = self.graph.has_branches or self.is_local
        return has_branches or self.has_text or self.has_effects


def record(
    functions: Sequence[Callable[..., Any]],
    x: Array,
    deadline: float = math.inf,
    widest: float = math.inf,
    *,
    is_exact: bool = False,
) -> Recording:
    """Record them at x, which has the shape that they take. Raises TimeLimitError when late.

    If they need only a few entries of a large product, they are recorded again without the rest.
    A quotient is a product with a reciprocal, unless `is_exact` or they have a staircase.
    """
    tape = Tape(x.size, deadline, widest)
    tape.is_exact = is_exact
    sandbox, faults, outputs = _run(tape, functions, x)
    spared = 0
    if needed := needed_entries(tape, outputs):
        tape, spared = Tape(x.size, deadline, widest), len(tape.stages)
        tape.needed, tape.is_exact = needed, is_exact
        sandbox, faults, outputs = _run(tape, functions, x)
    graph = Graph(tape, np.arange(outputs.start, outputs.stop))
    if not is_exact and any(group.operation.code in _STAIRCASES for group in graph.schedule.groups):
        return record(functions, x, deadline, widest, is_exact=True)
    if any(group.operation is ROUND for group in graph.schedule.groups):
        faults |= _rounding_faults(functions, x, deadline, tape.rounding_place)
    calls = len(tape.singles) / 60 + len(tape.batches) + len(functions)
    suits_autograd = sandbox.has_met_autograd or tape.is_too_large
    work = calls + 3e-4 * graph.work + 1e-3 * spared
    return Recording(
        graph,
        functions,
        faults,
        suits_autograd,
        sandbox.has_changed or tape.has_effects,
        work + tape.routine_work,
        tape.ties,
        tape.is_local,
        tape.has_text,
        not graph.schedule.depends_on(tape.first_order),
        _CALLS_A_RECORDING * work + tape.routine_work + tape.rule_work,
        _noise(tape, graph, x),
        tape.is_rough,
        tape.routine_work > 0,
        tape.has_failed,
        tape.local_functions,
    )


def _noise(tape: Tape, graph: Graph, x: Array) -> Array | None:
    if not tape.noise:
        return None
    nodes, errors = map(np.concatenate, zip(*tape.noise, strict=True))
    with np.errstate(all="ignore"):
        return np.nan_to_num(graph.at(x.ravel()).spread(graph.schedule.places[nodes], errors))


def _run(
    tape: Tape, functions: Sequence[Callable[..., Any]], x: Array
) -> tuple[Sandbox, dict[int, str], slice]:
    """Fill the tape. Return the functions' copies, their faults, and the nodes of their results."""
    sandbox = Sandbox(deadline=tape.deadline)
    sandbox.leaves_traceable = tape.widest < math.inf
    faults, results, argument = dict[int, str](), [], _variables(tape, x)
    token = RECORDING.set(tape)
    try:
        with np.errstate(all="ignore"):
            for number, function in enumerate(functions):
                if argument.storage.is_written or argument.shape != x.shape:
                    argument = _variables(tape, x)
                tape.fault, tape.is_local, mark = None, False, tape.mark()
                found = _result(tape, sandbox, function, argument)
                tape.require_time()
                if tape.fault is None:
                    results.append(found)
                    tape.local_functions += [number] * tape.is_local
                else:
                    faults[number] = tape.fault
                    tape.rewind(mark)
            return sandbox, faults, _outputs(tape, results)
    finally:
        tape.is_open, tape.is_local = False, bool(tape.local_functions)
        RECORDING.reset(token)


def _variables(tape: Tape, x: Array) -> SymbolicArray:
    return SymbolicArray(x.copy(), np.arange(1.0, x.size + 1).reshape(x.shape), Storage(tape))


def _result(tape: Tape, sandbox: Sandbox, function: Callable[..., Any], argument: Any) -> Any:
    """A Scalar or a flat array. It has no meaning if the tape has a fault."""
    try:
        found = sandbox(function)(argument)
        return found if type(found) is Scalar else as_array(found).astype(float).ravel()
    except Abort as abort:
        tape.fault = tape.fault or str(abort)
    except Exception as error:  # the plain call works, so the recording is at fault
        reraise_interruption(error)
        frames = traceback.walk_tb(error.__traceback__)
        lines = [(f.f_code.co_filename, line) for f, line in frames if USER_CODE in f.f_globals]
        place = "{}, line {}: ".format(*lines[-1]) if lines else ""
        tape.fault = tape.fault or place + describe_error(error)
    return None


def _outputs(tape: Tape, results: list[Any]) -> slice:
    if len(results) == 1 and type(results[0]) is Scalar:
        tape.lift_limits()
        return slice(node := tape.linear(results[0].node, 1.0, ONE, 0.0), node + 1)
    if results and all(type(each) is Scalar for each in results):
        outputs = as_array(results)
    else:
        outputs = moved(lambda *parts: np.concatenate(parts, None), np.zeros(0), *results)
    tape.lift_limits()
    return copied(outputs, tape)


def _rounding_faults(
    functions: Sequence[Callable[..., Any]], x: Array, deadline: float, place: str
) -> dict[int, str]:
    if len(functions) == 1:
        return {0: f"{place}its result is rounded"}
    alone = (record([function], x, deadline).faults for function in functions)
    return {number: faults[0] for number, faults in enumerate(alone) if faults}


def _place_of(function: Any) -> str:
    while not hasattr(function := inspect.unwrap(function), "__code__"):
        inner = getattr(function, "func", None) or getattr(type(function), "__call__", None)  # noqa: B004
        if inner is None or not (hasattr(inner, "__code__") or hasattr(function, "func")):
            return ""
        function = inner
    return f"{function.__code__.co_filename}, line {function.__code__.co_firstlineno}: "
