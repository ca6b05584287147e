"""A function that the user hands to a routine, and the variables that it reads from around it."""

import functools
import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from implicit_manifolds.common.arrays import Array, Indices
from implicit_manifolds.common.differences import central_difference
from implicit_manifolds.recorder import libraries
from implicit_manifolds.recorder.arrays import Storage, SymbolicArray, as_array
from implicit_manifolds.recorder.graph.function import Graph
from implicit_manifolds.recorder.graph.tape import RECORDING, Tape, stop
from implicit_manifolds.recorder.primitives import Composite, copied
from implicit_manifolds.recorder.reach import Opaque
from implicit_manifolds.recorder.sandbox import Sandbox
from implicit_manifolds.recorder.scalars import ComplexScalar, Condition, Symbolic

# A callback is recorded once for each way through its branches, but no more often than this.
_MOST_BRANCHES = 200
# About how many microseconds it takes to copy and record a small callback.
_OVERHEAD = 1000

#: Makes a callback's arguments from one point.
Inputs = Callable[[Any], tuple[Any, ...]]


class _Rebinding(Sandbox):
    """Copies what a recording has copied, and replaces each symbol by `convert` of it."""

    def __init__(self, convert: Callable[[Any], Any], *, is_plain: bool) -> None:
        super().__init__((lambda value: value) if is_plain else libraries.stand_in)
        self._convert, self._is_plain = convert, is_plain

    def _copy(self, value: Any) -> Any:
        if isinstance(value, Symbolic):
            return self._convert(value)
        if isinstance(value, Opaque):
            return value
        if isinstance(value, Composite):
            return value.rebuilt(self, is_plain=self._is_plain)
        if (real := libraries.real_of(value)) is not value:
            return real if self._is_plain else value
        return super()._copy(value)


class Callback:
    """A function f(*inputs, *args) that the user's code hands to a routine.

    The real routine gets a plain copy. The symbols that f reads, from `args` or from around it, are
    its `parameters` p. For derivatives, f is recorded on graphs of its own, whose variables are a
    point z and then p. The methods take a row for each z, and `inputs` makes f's arguments from
    one.
    """

    def __init__(self, function: Any, args: Any = ()) -> None:
        self._given = function, tuple(args) if isinstance(args, tuple | list) else (args,)
        self._tape = RECORDING.get()
        #: The symbols that it reads from around it, by their id.
        self._read: dict[int, Any] = {}
        self._plain = _Rebinding(self._note, is_plain=True)
        #: Copies that compute with plain numbers, for the real routine.
        self.function, self.args = self._plain(self._given)
        #: One graph for each way through its branches.
        self._graphs: list[Graph] = []
        self._work = 0.0
        #: Whether it has shown no kink, jump or branch so far.
        self.is_smooth = True

    def __call__(self, *inputs: Any) -> Any:
        """Call it on the recording's own tape."""
        return self._given[0](*inputs, *self._given[1])

    @property
    def parameters(self) -> Any:
        """The variables that its plain copy has read, as one flat array."""
        self._tape.has_effects |= self._plain.has_changed
        parts = [np.ravel(part) for symbol in self._read.values() for part in _parts(symbol)]
        return as_array(parts[0] if len(parts) == 1 else np.concatenate([np.zeros(0), *parts]))

    def linearized(self, points: Array, inputs: Inputs) -> tuple[Array, Array]:
        """Return f and the Jacobian [∂f/∂z, ∂f/∂p] at each point."""
        values, jacobians, _ = self._evaluated(points, inputs, has_jacobians=True)
        self._tape.rule_work += 2e-3 * jacobians.size
        return values, jacobians

    def pieces(self, points: Array, inputs: Inputs) -> Array:
        """Return for each point a number that tells the smooth pieces of the function apart."""
        labels = np.zeros(len(points))
        if not self._graphs or self._graphs[0].schedule.switches[0].size:
            branches = self._evaluated(points, inputs, has_jacobians=False)[2]
            for number, graph in enumerate(self._graphs):
                switches = graph.schedule.switches[0]
                in_branch = branches == number
                if switches.size and in_branch.any():
                    nodes = graph.at(self._with_parameters(points[in_branch]).T).nodes
                    levels = np.nan_to_num(nodes[switches])
                    # Generic weights give each set of levels another sum.
                    weights = np.sin(np.arange(1, switches.size + 1))[:, None]
                    labels[in_branch] = number + np.sum(weights * levels, axis=0)
        return labels

    def knots_along(self, path: Callable[[Array], Array], times: Array) -> Array:
        """Return about the times at which a path passes the knots of the tables that it reads."""
        crossings = [np.zeros(0)]
        for graph in filter(lambda branch: branch.schedule.tables, self._graphs):
            nodes = graph.at(self._with_parameters(path(times)).T).nodes
            for node, knots in graph.schedule.tables:
                arguments = nodes[node]
                if (np.diff(arguments) > 0).all():
                    passed = knots[(arguments[0] < knots) & (knots < arguments[-1])]
                    crossings.append(np.interp(passed, arguments, times))
        return np.concatenate(crossings)

    def normal(self, pair: Array, inputs: Inputs) -> Array:
        """Return the gradient in (z, p) of the condition that switches between two close points."""
        graph = self._graphs[self._evaluated(pair[:1], inputs, has_jacobians=False)[2][0]]
        switches, left, right = graph.schedule.switches
        variables = self._with_parameters(pair)
        first = np.argmax(np.diff(graph.at(variables.T).nodes[switches])[:, 0] != 0)
        steps = 1e-6 * np.where(variables[0] == 0, 1.0, np.abs(variables[0]))

        def gaps(moves: Array) -> Array:
            nodes = graph.at(variables[0][:, None] + np.diag(moves)).nodes
            return np.asarray(nodes[left[first]] - nodes[right[first]])

        return np.asarray(central_difference(gaps, steps))

    def _with_parameters(self, points: Array) -> Array:
        """Return (z, p), the variables of its graphs, for each point z."""
        numbers = self.parameters.numbers
        return np.hstack([points, np.broadcast_to(numbers, (len(points), numbers.size))])

    def _evaluated(
        self, points: Array, inputs: Inputs, *, has_jacobians: bool
    ) -> tuple[Array, Array, Indices]:
        """Return the values, the Jacobians and the number of each point's branch."""
        variables = self._with_parameters(points)
        waiting = np.arange(len(points))
        values, jacobians = np.empty(0), np.empty(0)
        branches = np.zeros(len(points), np.intp)
        for number in range(_MOST_BRANCHES):
            is_new = number == len(self._graphs)
            if is_new:
                self._graphs.append(
                    self._recorded(variables[waiting[0]], points.shape[1], inputs, len(points))
                )
            linearized = self._graphs[number].linearized(
                variables[waiting], has_jacobians=has_jacobians
            )
            holds = linearized.keeps_guards | (is_new & (waiting == waiting[0]))
            if not number:
                values, jacobians = np.array(linearized.values), linearized.jacobians
            else:
                done = waiting[holds]
                values[done], jacobians[done] = (
                    linearized.values[holds],
                    linearized.jacobians[holds],
                )
                branches[done] = number
            waiting = waiting[~holds]
            if not waiting.size:
                return values, jacobians, branches
        return stop("a function that it hands to SciPy has too many branches")

    def count_calls(self, calls: int, overhead: float) -> None:
        """Tell the recording how long the routine took, at `overhead` microseconds a call."""
        self._tape.routine_work += calls * (overhead + self._work)

    def _note(self, symbol: Any) -> Any:
        """Count a symbol among the parameters, and return its plain value."""
        if symbol.tape is not None and not _is_truth(symbol):
            self._read[id(symbol)] = symbol
        return symbol.plain.copy()

    def _recorded(self, point: Array, size: int, inputs: Inputs, uses: int) -> Graph:
        """Record the function at (z, p), where z has `size` entries, for use at `uses` points."""
        tape = Tape(point.size, self._tape.deadline)
        tape.branches_on_ints = True
        tape.rule_errors = self._tape.rule_errors
        variables = SymbolicArray(point.copy(), np.arange(1.0, point.size + 1), Storage(tape))
        replacements, first = {}, size
        for key, symbol in self._read.items():
            shape = np.shape(symbol.plain)
            count = math.prod(shape)
            parts = []
            for _ in _parts(symbol):
                part = variables[first : first + count]
                first += count
                parts.append(
                    part.copy().reshape(shape) if isinstance(symbol, SymbolicArray) else part[0]
                )
            replacements[key] = parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1]

        def convert(symbol: Any) -> Any:
            if symbol.tape is not None and not _is_truth(symbol) and id(symbol) not in replacements:
                stop("a function that it hands to SciPy reads other variables at other times")
            if id(symbol) in replacements:
                return replacements[id(symbol)]
            return libraries.stand_in(symbol.plain)

        function, args = _Rebinding(convert, is_plain=False)(self._given)
        token = RECORDING.set(tape)
        try:
            result = as_array(function(*inputs(variables[:size]), *args))
        finally:
            RECORDING.reset(token)
        if result.dtype.kind == "c" or (tape.is_local and uses > 1) or tape.first_order:
            stop("a function that it hands to SciPy is complex, or calls a routine itself")
        outputs = copied(result.astype(float).ravel(), tape)
        self._work = len(tape.singles) / 60 + len(tape.batches)
        self._tape.rule_work += _OVERHEAD + 30 * self._work
        self._tape.has_text |= tape.has_text
        graph = Graph(tape, np.arange(outputs.start, outputs.stop))
        self.is_smooth &= graph.is_smooth
        return graph


def _is_truth(symbol: Any) -> bool:
    """Say whether a symbol is boolean, and so is no parameter."""
    return isinstance(symbol, Condition) or symbol.dtype == bool


def _parts(symbol: Any) -> list[Any]:
    """Return a symbol's real and imaginary parts, or itself if it is real."""
    is_complex = isinstance(symbol, ComplexScalar) or symbol.dtype.kind == "c"
    return [symbol.real, symbol.imag] if is_complex else [symbol]


def plain_copy(value: Any) -> Any:
    """Return arguments that do not move a routine's answer, such as its start, as plain numbers."""
    return _Rebinding(lambda symbol: symbol.plain.copy(), is_plain=True)(value)


def arguments_of(routine: Any, args: Any, options: Any) -> dict[str, Any]:
    """Return the arguments of a call by their names."""
    given = dict(_signature(routine).bind(*args, **options).arguments)
    for name, parameter in _signature(routine).parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            given |= given.pop(name, {})
    return given


_signature = functools.cache(inspect.signature)


def run(routine: Any, **arguments: Any) -> Any:
    """Call the real routine. The plain call has given its warnings already."""
    with warnings.catch_warnings(action="ignore"):
        return routine(**arguments)


def fail(name: str) -> NoReturn:
    """End the recording because a routine has failed at this point. It may work at others."""
    RECORDING.get().has_failed = True
    stop(f"{name} has failed")
