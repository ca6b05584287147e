"""Run an optimizer from many starts through joblib, and keep the distinct minima."""

import contextlib
import copy
import numbers
import pickle
import traceback
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymanopt import Problem
from pymanopt.manifolds import Product
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

from implicit_manifolds.common.arrays import max_norm
from implicit_manifolds.common.threads import limit_blas_threads
from implicit_manifolds.common.validation import at_least, one_of
from implicit_manifolds.errors import InputError
from implicit_manifolds.feasibility.sampling import seeded_globally
from implicit_manifolds.implicit_set import Insides
from implicit_manifolds.interop.extras import import_extra
from implicit_manifolds.interop.foreign_runs import run_foreign
from implicit_manifolds.manifold import ImplicitManifold
from implicit_manifolds.optimizer.lfpsqp import LFPSQP, require_problem
from implicit_manifolds.optimizer.problem_cost import coordinates
from implicit_manifolds.optimizer.status import Status


@dataclass(frozen=True)
class Failure:
    """A start that reached no minimum: the run's message and result, or its traceback."""

    start: int
    message: str
    result: OptimizerResult | None = None


class Minima(list[Any]):
    """The results of the distinct minima, best first.

    Attributes:
        counts: How many starts reached each.
        failures: The starts that reached none.
    """

    def __init__(self) -> None:
        super().__init__()
        self.counts: list[int] = []
        self.failures: list[Failure] = []

    def __repr__(self) -> str:
        lines = [
            f"cost {r.cost:.10g}: {count} starts"
            for r, count in zip(self, self.counts, strict=True)
        ]
        lines += [f"start {f.start} failed: {f.message.splitlines()[-1]}" for f in self.failures]
        return "\n".join([f"{len(self)} distinct minima", *lines])


def multistart(
    problem: Problem,
    starts: int | Iterable[Any] = 20,
    *,
    optimizer: Optimizer | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool = True,
    distinct: str = "point",
    tolerance: float = 1e-4,
) -> Minima:
    """Minimise from many starts. The result does not depend on `n_jobs` or on the backend.

    Args:
        problem: A pymanopt.Problem.
        starts: How many random starts to draw, or the starts themselves. They may be infeasible.
        optimizer: The default is a silent LFPSQP.
        seed: The seed of the random starts.
        n_jobs: joblib's number of workers. None follows `joblib.parallel_config`; -1 is all cores.
        progress: Whether to show a progress bar.
        distinct: Tell minima apart by "point", or by "cost" to merge copies under a symmetry.
        tolerance: The relative difference below which two minima are the same.
    """
    joblib, tqdm = import_extra("joblib", "parallel"), import_extra("tqdm.auto", "parallel").tqdm
    require_problem(problem)
    one_of(distinct, "distinct", ("point", "cost"))
    at_least(tolerance, "tolerance", 0)
    points = _starts(problem.manifold, starts, seed)
    # Each start unpickles its own copy, so none sees what another has cached.
    task = import_extra("cloudpickle", "parallel").dumps(
        (problem, optimizer or LFPSQP(verbosity=0))
    )
    jobs = (
        joblib.delayed(_attempt)(task, index, point, seed) for index, point in enumerate(points)
    )
    outcomes: list[OptimizerResult | Failure] = []
    with contextlib.suppress(KeyboardInterrupt):  # what has finished is still worth having
        backend = joblib.parallel.get_active_backend()[0]
        form = "generator" if backend.supports_return_generator else "list"
        running = joblib.Parallel(n_jobs=n_jobs, return_as=form)(jobs)
        for outcome in tqdm(running, total=len(points), disable=not progress, unit="start"):
            outcomes.append(outcome)
    return _collect(outcomes, distinct, tolerance)


def _starts(manifold: Any, starts: int | Iterable[Any], seed: int) -> list[Any]:
    if isinstance(starts, Iterable):
        return list(starts)
    if not isinstance(starts, numbers.Integral) or starts < 1:
        raise InputError(f"starts must be a positive int or a list of points, not {starts!r}.")
    return [_draw(manifold, rng) for rng in np.random.default_rng(seed).spawn(starts)]


def _draw(manifold: Any, rng: np.random.Generator) -> Any:
    """Phase 1 is left to the workers, where it is parallel and its failure costs one start."""
    if isinstance(manifold, Product):
        return [_draw(factor, rng) for factor in manifold.manifolds]
    with seeded_globally(copy.deepcopy(rng) if isinstance(manifold, ImplicitManifold) else rng):
        if not isinstance(manifold, ImplicitManifold):
            return manifold.random_point()
        insides = Insides(manifold)
        return insides.shaped(insides.random_start(rng))


def _attempt(task: bytes, index: int, start: Any, seed: int) -> OptimizerResult | Failure:
    problem, optimizer = pickle.loads(task)
    try:
        with limit_blas_threads(1):
            if isinstance(optimizer, LFPSQP):
                result: OptimizerResult = optimizer.run(problem, initial_point=start)
                if getattr(result, "status", None) is Status.INTERRUPTED:
                    raise KeyboardInterrupt
                fault = None if getattr(result, "success", False) else result.stopping_criterion
            else:
                # This also keeps threads apart: they would share autograd's stack of traces.
                with seeded_globally(np.random.default_rng([seed, index])):
                    result, fault = run_foreign(
                        optimizer, problem, _feasible(problem.manifold, start)
                    )
    except Exception:
        return Failure(index, traceback.format_exc())
    return result if fault is None else Failure(index, fault, result)


def _feasible(manifold: Any, start: Any) -> Any:
    if isinstance(manifold, Product):
        return list(map(_feasible, manifold.manifolds, start))
    return manifold.feasible_point(start) if isinstance(manifold, ImplicitManifold) else start


def _collect(
    outcomes: Sequence[OptimizerResult | Failure], distinct: str, tolerance: float
) -> Minima:
    minima, keys = Minima(), list[Any]()
    minima.failures = [outcome for outcome in outcomes if isinstance(outcome, Failure)]
    results = [outcome for outcome in outcomes if not isinstance(outcome, Failure)]
    for result in sorted(results, key=lambda result: float(result.cost)):
        key = coordinates(result.point if distinct == "point" else result.cost)
        reach = tolerance * max(1.0, max_norm(key))
        twin = next((i for i, other in enumerate(keys) if max_norm(key - other) <= reach), None)
        if twin is None:
            keys.append(key)
            minima.append(result)
            minima.counts.append(1)
        else:
            minima.counts[twin] += 1
    return minima
