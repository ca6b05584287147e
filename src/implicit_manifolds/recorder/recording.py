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
_CALLS_PER_RECORDING = 30
_STAIRCASES = [BY_UFUNC[ufunc].code for ufunc in (np.floor, np.ceil, np.trunc)]


@dataclass(frozen=True)
class Recording:
    """A graph of the functions that could be recorded, with their results concatenated."""

    graph: Graph
    functions: Sequence[Callable[..., Any]]
    #: For each function that could not be recorded, by its index: the file, line and reason.
    faults: dict[int, str]
    #: Whether autograd may do better, because the code uses it or the arrays are too large.
    suits_autograd: bool
    #: Whether a call prints, or changes something that outlives it.
    has_effects: bool
    #: About how many microseconds a plain call takes.
    call_work: float
    #: How many tests for equality came out true.
    ties: int
    #: Whether the graph holds at its own point alone, so that no guard says where it is valid.
    is_local: bool
    #: Whether a variable was written as text.
    has_text: bool
    #: Whether the graph's second derivatives are the function's.
    has_hessian: bool
    #: About how many microseconds the recording took.
    work: float
    #: How far each result may be off, if it comes from SciPy's iterations.
    noise: Array | None
    #: Whether one of those iterations crossed kinks or jumps, and so may be much further off.
    is_rough: bool
    #: Whether it calls a routine of SciPy's that may fail.
    simulates: bool
    #: Whether such a routine has failed.
    has_failed: bool
    #: The indices of the functions that caused `is_local`.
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
    """Run the functions on symbolic variables at x, and return the graph of their results.

    If they need only a few entries of a large product, they are recorded again without the rest.

    Args:
        functions: Each takes one array. One that cannot be recorded is listed in `faults`.
        x: The point, in the shape that the functions take.
        deadline: When to give up, on the clock of `time.time`.
        widest: The most operands of one array operation. If finite, a `traceable` matrix also
            stops the recording, which leaves the function to autograd.
        is_exact: Whether a / b and a ** b round as in the code, and are not rewritten as
            a · (1 / b) and exp(b log a). A graph with `floor`, `ceil` or `trunc` always does.

    Raises:
        TimeLimitError: The deadline has passed.
    """
    tape = Tape(x.size, deadline, widest)
    tape.is_exact = is_exact
    sandbox, faults, outputs = _run(tape, functions, x)
    first_pass_nodes = 0
    if needed := needed_entries(tape, outputs):
        first_pass_nodes = len(tape.stages)
        tape = Tape(x.size, deadline, widest)
        tape.needed = needed
        tape.is_exact = is_exact
        sandbox, faults, outputs = _run(tape, functions, x)
    graph = Graph(tape, np.arange(outputs.start, outputs.stop))
    if not is_exact and any(group.operation.code in _STAIRCASES for group in graph.schedule.groups):
        return record(functions, x, deadline, widest, is_exact=True)
    if any(group.operation is ROUND for group in graph.schedule.groups):
        faults |= _rounding_faults(functions, x, deadline, tape.rounding_place)
    # In microseconds: 0.1 for an operation on numbers (six entries), and 1 for one on arrays.
    overhead = len(tape.singles) / 60 + len(tape.batches) + len(functions)
    work = overhead + 3e-4 * graph.work + 1e-3 * first_pass_nodes
    return Recording(
        graph=graph,
        functions=functions,
        faults=faults,
        suits_autograd=sandbox.has_met_autograd or tape.is_too_large,
        has_effects=sandbox.has_changed or tape.has_effects,
        call_work=work + tape.routine_work,
        ties=tape.ties,
        is_local=tape.is_local,
        has_text=tape.has_text,
        has_hessian=not graph.schedule.depends_on(tape.first_order),
        work=_CALLS_PER_RECORDING * work + tape.routine_work + tape.rule_work,
        noise=_noise(tape, graph, x),
        is_rough=tape.is_rough,
        simulates=tape.routine_work > 0,
        has_failed=tape.has_failed,
        local=tape.local_functions,
    )


def _noise(tape: Tape, graph: Graph, x: Array) -> Array | None:
    """Return each result's error due to SciPy's iterations, or None if there were none."""
    if not tape.noise:
        return None
    nodes, errors = map(np.concatenate, zip(*tape.noise, strict=True))
    with np.errstate(all="ignore"):
        return np.nan_to_num(graph.at(x.ravel()).spread(graph.schedule.places[nodes], errors))


def _run(
    tape: Tape, functions: Sequence[Callable[..., Any]], x: Array
) -> tuple[Sandbox, dict[int, str], slice]:
    """Fill the tape. Return the sandbox, the functions' faults, and the nodes of their results."""
    sandbox = Sandbox(deadline=tape.deadline)
    sandbox.leaves_traceable = tape.widest < math.inf
    faults: dict[int, str] = {}
    results = []
    argument = _variables(tape, x)
    token = RECORDING.set(tape)
    try:
        with np.errstate(all="ignore"):
            for index, function in enumerate(functions):
                if argument.storage.is_written or argument.shape != x.shape:
                    argument = _variables(tape, x)
                tape.fault = None
                tape.is_local = False
                mark = tape.mark()
                result = _result(tape, sandbox, function, argument)
                tape.require_time()
                if tape.fault is None:
                    results.append(result)
                    if tape.is_local:
                        tape.local_functions.append(index)
                else:
                    faults[index] = tape.fault
                    tape.rewind(mark)
            return sandbox, faults, _outputs(tape, results)
    finally:
        tape.is_open = False
        tape.is_local = bool(tape.local_functions)
        RECORDING.reset(token)


def _variables(tape: Tape, x: Array) -> SymbolicArray:
    """Return x as a symbolic array, whose entries are the nodes 1, ..., n."""
    return SymbolicArray(x.copy(), np.arange(1.0, x.size + 1).reshape(x.shape), Storage(tape))


def _result(tape: Tape, sandbox: Sandbox, function: Callable[..., Any], argument: Any) -> Any:
    """Return the function's result as a Scalar or a flat array, or else set `tape.fault`."""
    try:
        result = sandbox(function)(argument)
        return result if type(result) is Scalar else as_array(result).astype(float).ravel()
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
    """Copy the results into consecutive new nodes, and return those."""
    if len(results) == 1 and type(results[0]) is Scalar:
        tape.lift_limits()
        node = tape.linear(results[0].node, 1.0, ONE, 0.0)
        return slice(node, node + 1)
    if results and all(type(result) is Scalar for result in results):
        outputs = as_array(results)
    else:
        outputs = moved(lambda *parts: np.concatenate(parts, None), np.zeros(0), *results)
    tape.lift_limits()
    return copied(outputs, tape)


def _rounding_faults(
    functions: Sequence[Callable[..., Any]], x: Array, deadline: float, place: str
) -> dict[int, str]:
    """Return a fault for each function whose result depends on a rounded value."""
    if len(functions) == 1:
        return {0: f"{place}its result is rounded"}
    faults_alone = (record([function], x, deadline).faults for function in functions)
    return {index: faults[0] for index, faults in enumerate(faults_alone) if faults}


def _place_of(function: Any) -> str:
    """Return "file, line n: " for the function inside any wrappers, or "" if it has no code."""
    while not hasattr(function := inspect.unwrap(function), "__code__"):
        inner = getattr(function, "func", None) or getattr(type(function), "__call__", None)  # noqa: B004
        if inner is None or not (hasattr(inner, "__code__") or hasattr(function, "func")):
            return ""
        function = inner
    return f"{function.__code__.co_filename}, line {function.__code__.co_firstlineno}: "
