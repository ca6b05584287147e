"""Run an optimizer from many starts through joblib, and keep the distinct minima."""

import contextlib
import copy
import functools
import inspect
import numbers
import pickle
import traceback
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymanopt import Problem
from pymanopt.manifolds import Product
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult
from tqdm.auto import tqdm

from implicit_manifolds.common.arrays import Array, max_norm
from implicit_manifolds.common.extras import import_extra
from implicit_manifolds.common.naming import published
from implicit_manifolds.common.sampling import seeded_globally
from implicit_manifolds.common.threads import limit_blas_threads
from implicit_manifolds.common.validation import at_least, finite_array, one_of
from implicit_manifolds.errors import InputError
from implicit_manifolds.geodesics.rows import Rows
from implicit_manifolds.geodesics.sampling import farthest_points
from implicit_manifolds.interfaces.foreign_runs import run_foreign
from implicit_manifolds.interfaces.lfpsqp import LFPSQP
from implicit_manifolds.interfaces.pymanopt_problem import require_problem
from implicit_manifolds.interfaces.scipy_minimize import minimize
from implicit_manifolds.interfaces.scipy_options import spelling_hint
from implicit_manifolds.interfaces.scipy_problem import read_bounds
from implicit_manifolds.manifold.implicit import ImplicitManifold, definition_of, spaces_of
from implicit_manifolds.problem.form import coordinates
from implicit_manifolds.solver.status import Status


@published("stored")
@dataclass(frozen=True)
class Failure:
    """A start that reached no minimum.

    Attributes:
        start: The index of the start.
        message: Why the run failed, or the traceback of the error that it raised.
        result: The run's result, or None if it raised.
    """

    start: int
    message: str
    result: OptimizerResult | None = None


@published("stored")
class Minima(list[Any]):
    """The results of the distinct minima, best first.

    Attributes:
        counts: How many starts reached each minimum.
        failures: A Failure for each start that reached none.
    """

    def __init__(self) -> None:
        super().__init__()
        self.counts: list[int] = []
        self.failures: list[Failure] = []

    def __repr__(self) -> str:
        lines = [
            f"cost {_cost(r):.10g}: {count} starts"
            for r, count in zip(self, self.counts, strict=True)
        ]
        lines += [f"start {f.start} failed: {f.message.splitlines()[-1]}" for f in self.failures]
        return "\n".join([f"{len(self)} distinct minima", *lines])


@published()
def multistart(
    problem: Problem | Mapping[str, Any],
    starts: int | Iterable[Any] = 20,
    *,
    optimizer: Optimizer | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool = True,
    distinct: str = "point",
    tolerance: float = 1e-4,
) -> Minima:
    """Minimise from many starts, and return the distinct minima.

    Two answers a and b, points or costs, are the same minimum if max|a − b| is at most
    tolerance · max(1, max|a|). The result does not depend on `n_jobs` or on joblib's backend.

    Args:
        problem: A pymanopt.Problem, or a dict of the arguments of `minimize`. Then the results are
            those of `minimize`, and starts are drawn within the bounds, or else around x0.
        starts: How many random starts to draw, or the starts themselves. They may be infeasible.
        optimizer: For a pymanopt.Problem, any Pymanopt optimizer. The default is a silent LFPSQP.
        seed: The seed of the random starts.
        n_jobs: joblib's number of workers. None follows `joblib.parallel_config`; -1 is all cores.
        progress: Whether to show a progress bar.
        distinct: Tell minima apart by "point", or by "cost" to merge copies under a symmetry.
        tolerance: The relative difference below which two minima are the same.

    Returns:
        A list with the best result for each minimum, lowest cost first. Its `counts` say how many
        starts reached each. Its `failures` have `start`, `message` and `result` for each start
        that reached none or raised. After Ctrl-C it holds the runs that were collected by then.

    Raises:
        InputError: An argument is invalid.
        ImportError: joblib or cloudpickle is not installed.
    """
    joblib = import_extra("joblib", "parallel")
    one_of(distinct, "distinct", ("point", "cost"))
    at_least(tolerance, "tolerance", 0)
    if isinstance(problem, Mapping):
        problem, draw = dict(problem), _scipy_sampler(problem, optimizer)
    else:
        require_problem(problem)
        draw = functools.partial(_draw, problem.manifold)
    points = _far_apart_starts(problem, starts, seed) or _starts(draw, starts, seed)
    # Each start unpickles its own copy, so none sees what another has cached.
    task = import_extra("cloudpickle", "parallel").dumps(
        (problem, optimizer or LFPSQP(verbosity=0))
    )
    jobs = (
        joblib.delayed(_run_start)(task, index, point, seed) for index, point in enumerate(points)
    )
    outcomes: list[OptimizerResult | Failure] = []
    with contextlib.suppress(KeyboardInterrupt):  # what has finished is still worth having
        backend = joblib.parallel.get_active_backend()[0]
        form = "generator" if backend.supports_return_generator else "list"
        running = joblib.Parallel(n_jobs=n_jobs, return_as=form)(jobs)
        for outcome in tqdm(running, total=len(points), disable=not progress, unit="start"):
            outcomes.append(outcome)
    return _distinct_minima(outcomes, distinct, tolerance)


def _far_apart_starts(problem: Any, starts: Any, seed: int) -> list[Any]:
    """Return feasible starts that lie far apart, if the set makes those cheap to find."""
    manifold = getattr(problem, "manifold", None)
    is_count = isinstance(starts, numbers.Integral) and int(starts) > 1
    if not (isinstance(manifold, ImplicitManifold) and is_count):
        return []
    definition = definition_of(manifold)
    if not definition.base.is_euclidean or definition.overrides("random_point"):
        return []
    # An error here recurs in each run, which reports it.
    with np.errstate(all="ignore"), contextlib.suppress(Exception):
        x = definition.sample(np.random.default_rng(0))
        spaces = spaces_of(manifold, x)
        rows = Rows(spaces.problem, x)
        if rows.is_small and rows.is_vectorised:
            points = farthest_points(
                spaces.geodesics(x).surface, starts, np.random.default_rng(seed)
            )
            return [] if points is None else list(map(definition.form.shaped, points))
    return []


def _starts(
    draw: Callable[[np.random.Generator], Any], starts: int | Iterable[Any], seed: int
) -> list[Any]:
    """Return the given starts, or draw that many, each with a generator of its own."""
    if isinstance(starts, Iterable):
        return list(starts)
    if not isinstance(starts, numbers.Integral) or starts < 1:
        raise InputError(f"starts must be a positive int or a list of points, not {starts!r}.")
    return [draw(rng) for rng in np.random.default_rng(seed).spawn(starts)]


def _scipy_sampler(
    arguments: Mapping[str, Any], optimizer: Optimizer | None
) -> Callable[[np.random.Generator], Array]:
    """Check the arguments of `minimize`, and return a function that draws a start for them.

    A variable with two bounds is uniform between them. Any other is normal around x0.
    """
    known = list(inspect.signature(minimize).parameters)
    for name in arguments:
        if name not in known:
            hint = spelling_hint(name, known)
            raise InputError(f"problem has {name!r}, which is no argument of minimize.{hint}")
    if not {"fun", "x0"} <= set(arguments):
        raise InputError("problem must have 'fun' and 'x0', as minimize's arguments do.")
    if optimizer is not None:
        raise InputError("optimizer is for a pymanopt.Problem. Use problem['options'] instead.")
    x0 = np.atleast_1d(finite_array(arguments["x0"], "x0"))
    box = read_bounds(arguments.get("bounds"), x0.size)
    is_closed = np.isfinite(box.width)
    centre = box.clip(x0)

    def draw(rng: np.random.Generator) -> Array:
        around = box.reflect(centre + np.maximum(np.abs(centre), 1.0) * rng.normal(size=x0.size))
        lower, width = np.where(is_closed, box.lower, 0), np.where(is_closed, box.width, 0)
        within = lower + width * rng.random(x0.size)
        return np.where(is_closed, within, around)

    return draw


def _draw(manifold: Any, rng: np.random.Generator) -> Any:
    """Return a random start, which need not be feasible.

    Phase 1 is left to the workers, where it is parallel and its failure costs one start.
    """
    if isinstance(manifold, Product):
        return [_draw(factor, rng) for factor in manifold.manifolds]
    with seeded_globally(copy.deepcopy(rng) if isinstance(manifold, ImplicitManifold) else rng):
        if not isinstance(manifold, ImplicitManifold):
            return manifold.random_point()
        definition = definition_of(manifold)
        return definition.form.shaped(definition.random_start(rng))


def _run_start(task: bytes, index: int, start: Any, seed: int) -> Any:
    """Run the pickled (problem, optimizer) from one start. Return its result, or a Failure."""
    problem, optimizer = pickle.loads(task)
    try:
        with limit_blas_threads(1):
            result: Any
            if isinstance(problem, dict):
                result = minimize(**problem | {"x0": start})
                fault = None if result.success else result.message
            elif isinstance(optimizer, LFPSQP):
                result = optimizer.run(problem, initial_point=start)
                fault = None if result.success else result.stopping_criterion
            else:
                # This also keeps threads apart: they would share autograd's stack of traces.
                with seeded_globally(np.random.default_rng([seed, index])):
                    result, fault = run_foreign(
                        optimizer, problem, _feasible(problem.manifold, start)
                    )
    except Exception:
        return Failure(index, traceback.format_exc())
    if getattr(result, "status", None) is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return result if fault is None else Failure(index, fault, result)


def _feasible(manifold: Any, start: Any) -> Any:
    if isinstance(manifold, Product):
        return list(map(_feasible, manifold.manifolds, start))
    return manifold.feasible_point(start) if isinstance(manifold, ImplicitManifold) else start


def _cost(result: Any) -> float:
    return float(result["fun"] if isinstance(result, dict) else result.cost)


def _distinct_minima(
    outcomes: Sequence[OptimizerResult | Failure], distinct: str, tolerance: float
) -> Minima:
    """Merge the results that agree to `tolerance`, and keep the lowest of each group."""
    minima, keys = Minima(), list[Any]()
    minima.failures = [outcome for outcome in outcomes if isinstance(outcome, Failure)]
    results = [outcome for outcome in outcomes if not isinstance(outcome, Failure)]
    for result in sorted(results, key=lambda result: _cost(result)):
        point = result["x"] if isinstance(result, dict) else result.point
        key = coordinates(point if distinct == "point" else _cost(result))
        radius = tolerance * max(1.0, max_norm(key))
        match = next((i for i, kept in enumerate(keys) if max_norm(key - kept) <= radius), None)
        if match is None:
            keys.append(key)
            minima.append(result)
            minima.counts.append(1)
        else:
            minima.counts[match] += 1
    return minima
