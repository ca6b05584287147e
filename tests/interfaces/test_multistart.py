import joblib
import numpy as np
import pytest
from problems import problem_on, sphere
from pymanopt import optimizers
from pymanopt.manifolds import Product, Sphere
from pymanopt.optimizers import TrustRegions

from implicit_manifolds import ImplicitManifold, multistart
from implicit_manifolds.errors import InputError


def three_wells():
    """cos 3θ, tilted, on the circle."""
    return problem_on(sphere(2), lambda x: 4 * x[0] ** 3 - 3 * x[0] + 0.3 * x[1])


def summary(minima):
    return [(result.cost, *result.point) for result in minima], minima.counts


def test_the_distinct_minima_come_best_first(capsys):
    minima = multistart(three_wells(), 12)
    angles = np.linspace(0, 2 * np.pi, 200_000, endpoint=False)
    costs = np.cos(3 * angles) + 0.3 * np.sin(angles)
    expected = np.sort(costs[(costs < np.roll(costs, 1)) & (costs < np.roll(costs, -1))])
    assert [result.cost for result in minima] == pytest.approx(expected, abs=1e-8)
    assert sum(minima.counts) == 12
    assert "12/12" in capsys.readouterr().err


def test_results_do_not_depend_on_the_workers():
    alone, shared, reseeded = (
        summary(multistart(three_wells(), 8, n_jobs=jobs, seed=seed, progress=False))
        for jobs, seed in ((1, 0), (2, 0), (1, 1))
    )
    assert alone == shared != reseeded


def test_it_runs_on_dask():
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        problem = problem_on(Sphere(3), lambda x: x[0] * x[1])
        with joblib.parallel_config(backend="dask"), distributed.get_task_stream(client) as tasks:
            remote = multistart(problem, 6, progress=False)
    assert tasks.data
    assert summary(remote) == summary(multistart(problem, 6, progress=False))


def test_a_failed_start_loses_no_other():
    def cost(x):
        if x[0] > 0.99:
            raise RuntimeError("boom")
        return np.nan if x[1] > 0.99 else x[0]

    minima = multistart(problem_on(sphere(2), cost), [[1, 0], [-0.6, 0.8], [0, 1]], progress=False)
    assert [result.cost for result in minima] == pytest.approx([-1])
    assert [failure.start for failure in minima.failures] == [0, 2]
    assert "start 0 failed: RuntimeError: boom" in repr(minima)


def test_symmetric_copies_merge_by_cost_under_any_optimizer():
    problem = problem_on(Product([sphere(2), Sphere(2)]), lambda x, u: -(x[0] ** 2) + u[0])
    options = {"optimizer": TrustRegions(verbosity=0), "progress": False}
    assert len(multistart(problem, 8, **options)) == 2
    assert multistart(problem, 8, distinct="cost", **options).counts == [8]


def test_a_bad_count_is_named():
    with pytest.raises(InputError, match="starts"):
        multistart(three_wells(), 0)


def two_wells(manifold=None):
    manifold = manifold or ImplicitManifold(2, c=lambda x: x @ x - 1)
    return problem_on(manifold, lambda x: -(x[0] ** 2) + 0.3 * x[0])


@pytest.mark.parametrize(
    "name", ["SteepestDescent", "ConjugateGradient", "TrustRegions", "NelderMead", "ParticleSwarm"]
)
def test_each_of_pymanopts_optimizers_counts_only_finished_runs(name):
    kind, shared = getattr(optimizers, name), {"progress": False, "tolerance": 1e-2}
    problem = two_wells(Sphere(2) if name == "NelderMead" else None)  # it asks for many logs
    finished = multistart(problem, 2, optimizer=kind(max_iterations=30, verbosity=0), **shared)
    assert finished
    assert all(min(abs(r.cost + 1.3), abs(r.cost + 0.7)) < 1e-5 for r in finished)
    cut = multistart(problem, 2, optimizer=kind(max_iterations=1, verbosity=0), **shared)
    assert (len(cut), len(cut.failures)) == (0, 2)
    assert "max iterations" in cut.failures[0].message


@pytest.mark.parametrize("optimizer", [None, optimizers.TrustRegions(verbosity=0)])
@pytest.mark.parametrize("backend", ["sequential", "threading", "multiprocessing"])
def test_each_joblib_backend_gives_the_same_minima(backend, optimizer):
    with joblib.parallel_config(backend=backend):
        minima = multistart(two_wells(), 6, optimizer=optimizer, n_jobs=2, progress=False)
    assert [result.cost for result in minima] == pytest.approx([-1.3, -0.7])
    assert minima.counts == multistart(two_wells(), 6, optimizer=optimizer, progress=False).counts
