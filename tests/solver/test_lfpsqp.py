import traceback

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from problems import (
    HS71_COST,
    HS71_POINT,
    HS71_START,
    hs71,
    hs71_cost,
    problem_on,
    solve,
    sphere,
    symmetric,
)
from pymanopt import manifolds
from pymanopt.optimizers.optimizer import OptimizerResult
from threadpoolctl import threadpool_info

from implicit_manifolds import LFPSQP, ImplicitManifold, Status, minimize
from implicit_manifolds.errors import InputError
from implicit_manifolds.extend import NewtonDirection


@pytest.mark.parametrize("retraction", ["secant", "orthographic", "projection"])
@pytest.mark.parametrize("line_searcher", ["armijo", "golden"])
@pytest.mark.parametrize(
    "direction",
    ["newton", "gradient", NewtonDirection(0.1, 0, exact_when_small=False)],
    ids=["exact", "gradient", "cg"],
)
def test_every_combination_solves_hs71(direction, line_searcher, retraction):
    result = solve(
        hs71(retraction=retraction),
        hs71_cost,
        HS71_START,
        direction=direction,
        line_searcher=line_searcher,
    )
    assert result.success, result.message
    assert result.cost == pytest.approx(HS71_COST)
    assert_allclose(result.point, HS71_POINT, atol=1e-5)


def test_the_result_carries_its_evidence():
    result = solve(hs71(), hs71_cost, HS71_START)
    assert isinstance(result, OptimizerResult)
    assert_allclose(result.multipliers.c, 0.1614686, atol=1e-6)
    assert_allclose(result.multipliers.d, -0.5522937, atol=1e-6)
    assert_allclose(result.multipliers.bounds, [-1.0878712, 0, 0, 0], atol=1e-6)
    assert max(result.violation, result.kkt_error) <= 1e-8
    assert result.cost_evaluations >= result.gradient_evaluations == result.iterations + 1
    assert "status: CONVERGED" in str(result)


def test_the_table_the_log_and_the_callback_see_every_iterate(capsys):
    seen = []
    result = LFPSQP(log_verbosity=1, callback=seen.append).run(problem_on(hs71(), hs71_cost))
    header, _, *rows, last = capsys.readouterr().out.splitlines()
    assert "KKT error" in header
    assert last.startswith("Converged")
    assert len(rows) == len(seen) == result.iterations + 1
    assert result.log["iterations"]["cost"] == [iterate.cost for iterate in seen]
    assert np.array_equal(result.log["iterations"]["point"][-1], result.point)


def stop_with(error):
    def callback(iterate):
        if iterate.iteration == 2:
            raise error

    return callback


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"max_iterations": 2}, Status.MAX_ITERATIONS),
        ({"max_iterations": 0}, Status.MAX_ITERATIONS),
        ({"max_time": 0}, Status.MAX_TIME),
        ({"max_cost_evaluations": 5}, Status.MAX_COST_EVALUATIONS),
        ({"min_step_size": 10}, Status.SMALL_STEP),
        ({"min_cost_change": 100}, Status.SMALL_COST_CHANGE),
        ({"callback": lambda iterate: iterate.iteration == 2}, Status.CALLBACK),
        ({"callback": stop_with(StopIteration)}, Status.CALLBACK),
        ({"callback": stop_with(KeyboardInterrupt)}, Status.INTERRUPTED),
    ],
)
def test_an_early_stop_keeps_the_best_feasible_point(options, status):
    manifold, weights = sphere(50), np.arange(50.0)
    result = solve(
        manifold, lambda x: x @ (weights * x), np.full(50, 50**-0.5), log_verbosity=1, **options
    )
    assert (result.status, result.success) == (status, False)
    assert manifold.violation(result.point) <= 1e-8
    assert result.cost == min(result.log["iterations"]["cost"])
    assert result.cost == pytest.approx(result.point @ (weights * result.point))


def test_an_interrupt_in_a_line_search_keeps_the_lowest_point_seen():
    costs = []

    def cost(x):
        if len(costs) == 4:
            raise KeyboardInterrupt
        costs.append(np.sum((x - 5) ** 4))
        return costs[-1]

    result = minimize(
        cost, [0.0], jac=lambda x: 4 * (x - 5) ** 3, options={"line_searcher": "golden"}
    )
    assert result.status == Status.INTERRUPTED
    assert result.fun == min(costs) < costs[0]


def test_a_looser_tolerance_stops_sooner():
    tight, loose = (
        solve(hs71(), hs71_cost, HS71_START, min_gradient_norm=t) for t in (1e-12, 1e-2)
    )
    assert tight.success
    assert loose.success
    assert loose.iterations < tight.iterations


@pytest.mark.parametrize("culprit", ["cost", "c"])
def test_a_users_exception_arrives_with_its_traceback(culprit):
    def faulty(x):
        if x[0] < 0.5:
            raise ZeroDivisionError("mine")
        return x[0] if culprit == "cost" else x @ x - 1

    manifold = ImplicitManifold(2, c=faulty) if culprit == "c" else sphere(2)
    with pytest.raises(ZeroDivisionError, match="mine") as caught:
        solve(manifold, faulty if culprit == "cost" else np.sum, [0.8, -0.6])
    assert traceback.extract_tb(caught.tb)[-1].name == "faulty"


def test_blas_threads_are_capped_only_during_the_run():
    def threads():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    before, during = threads(), []
    solve(sphere(2), np.sum, callback=lambda _: during.extend(threads()))
    assert set(during) <= {1}
    assert threads() == before


def test_it_runs_on_pymanopts_own_manifolds(rng):
    matrix = symmetric(rng, 6)
    values, positive = np.linalg.eigvalsh(matrix), matrix @ matrix + np.eye(6)
    for manifold, cost, lowest in [
        (manifolds.Sphere(6), lambda x: x @ matrix @ x, values[0]),
        (manifolds.Grassmann(6, 2), lambda x: np.trace(x.T @ matrix @ x), values[:2].sum()),
        (manifolds.SpecialOrthogonalGroup(6), lambda x: -np.sum(x * positive), -np.trace(positive)),
        (manifolds.SymmetricPositiveDefinite(6), lambda x: np.sum((x - positive) ** 2), 0),
        (manifolds.ComplexCircle(6), lambda x: anp.sum(anp.real(x)), -6),
        (
            manifolds.Product([manifolds.Sphere(6), manifolds.Euclidean(1)]),
            lambda x, y: x[0] + y @ y,
            -1,
        ),
    ]:
        result = solve(manifold, cost)
        assert result.success, manifold
        assert result.cost == pytest.approx(lowest, abs=1e-9)


def test_a_maximum_on_a_built_in_manifold_is_left():
    assert solve(manifolds.Sphere(3), lambda x: x[0], np.eye(3)[0]).cost == pytest.approx(-1)


@pytest.mark.parametrize("manifold", [sphere(3), manifolds.Sphere(3)], ids=["implicit", "built-in"])
def test_a_gradient_without_a_hessian_is_enough(manifold):
    plain, weights = pymanopt.function.numpy(manifold), np.array([1.0, 2, 3])
    problem = pymanopt.Problem(
        manifold,
        plain(lambda x: weights @ x**2),
        euclidean_gradient=plain(lambda x: 2 * weights * x),
    )
    result = LFPSQP(verbosity=0).run(problem)
    assert result.cost == pytest.approx(1)
    assert result.iterations < 15


def test_a_riemannian_gradient_alone_is_refused():
    manifold = sphere(3)
    plain = pymanopt.function.numpy(manifold)
    problem = pymanopt.Problem(
        manifold, plain(lambda x: x[0]), riemannian_gradient=plain(lambda x: x)
    )
    with pytest.raises(InputError, match="euclidean_gradient"):
        LFPSQP().run(problem)


@pytest.mark.parametrize(
    "manifold", [ImplicitManifold(300), manifolds.Euclidean(300)], ids=["implicit", "built-in"]
)
def test_the_problems_preconditioner_is_honoured(manifold, rng):
    basis = np.linalg.qr(rng.normal(size=(300, 300)))[0]
    matrix = basis * np.logspace(0, 4, 300) @ basis.T
    inverse, start = np.linalg.inv(matrix), rng.normal(size=300) / 20
    plain, helped = (
        LFPSQP(verbosity=0).run(
            problem_on(manifold, lambda x: x @ matrix @ x, preconditioner=p), initial_point=start
        )
        for p in (None, lambda _, v: inverse @ v)
    )
    assert helped.success
    assert helped.hessian_products < plain.hessian_products / 10


def test_a_sparse_hessian_that_does_not_fill_in_is_factorised():
    size = 5000
    matrix = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size), format="csr")
    result = minimize(
        lambda x: x @ (matrix @ x) / 2 - x.sum(),
        np.zeros(size),
        jac=lambda x: matrix @ x - 1,
        hess=lambda x: matrix,
    )
    index = np.arange(1, size + 1)
    assert_allclose(result.x, index * (size + 1 - index) / 2, rtol=1e-6)
    assert result.nhev < 300


def test_a_diagonal_hessian_preconditions():
    weights = np.logspace(0, 8, 2000)
    result = minimize(
        lambda x: weights @ (x - 1) ** 2,
        np.zeros(2000),
        constraints={"type": "eq", "fun": lambda x: x[0] - x[1]},
    )
    assert_allclose(result.x, 1, atol=1e-6)
    assert result.nhev < 500
