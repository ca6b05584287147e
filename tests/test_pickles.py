"""The files in stored/ were written by releases. Never write them anew."""

import io
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from own_parts import doubled
from problems import (
    HS71_COST,
    HS71_START,
    hs71,
    hs71_cost,
    problem_on,
    solve,
    sphere,
    unit_norm,
    unit_rows,
)

import implicit_manifolds
from implicit_manifolds import (
    AffineManifold,
    BlockManifold,
    ImplicitManifold,
    Status,
    extend,
    minimize,
)

STORED = Path(__file__).with_name("stored")


def test_used_manifolds_and_results_survive_a_round_trip():
    for manifold in (hs71(), AffineManifold.simplex(4), BlockManifold((2, 2), c=unit_rows)):
        start = manifold.random_point()
        result = solve(manifold, lambda x: np.sum(np.cos(x + 1)), start, log_verbosity=1)
        copy, stored = pickle.loads(pickle.dumps((manifold, result)))
        assert solve(copy, lambda x: np.sum(np.cos(x + 1)), start).cost == pytest.approx(
            stored.cost
        )
        assert repr(stored) == repr(result)
    result = minimize(np.sum, [1.0, 0.0], constraints={"type": "eq", "fun": unit_norm})
    assert pickle.loads(pickle.dumps(result)).fun == result.fun


def test_pickles_of_format_1_still_open():
    with (STORED / "format_1.pickle").open("rb") as file:
        manifold, result, simplex, blocks, minima = pickle.load(file)
    assert result.success
    assert result.multipliers.d == pytest.approx(-0.5522937)
    assert solve(manifold, hs71_cost, HS71_START).cost == pytest.approx(HS71_COST)
    assert (simplex.dim, blocks.dim) == (3, 4)
    assert minima.counts == [2]


@pytest.fixture
def stored():
    return pickle.loads((STORED / "everything.pickle").read_bytes())


def test_stored_manifolds_solve(stored):
    for manifold in stored["manifolds"]:
        assert solve(manifold, hs71_cost, HS71_START).cost == pytest.approx(HS71_COST)
    assert solve(stored["product"], lambda x, y: x[0] + y[0]).cost == pytest.approx(-2)
    assert solve(stored["affine"], lambda x: x @ x).cost == pytest.approx(1 / 3)
    assert solve(stored["blocks"], np.sum).cost == pytest.approx(-4 * np.sqrt(2))


def test_a_stored_subclass_keeps_its_attributes(stored):
    own = stored["subclass"]
    rows = own.last.matrix.full
    assert_allclose(rows @ rows.T @ own.last.solve(np.ones(1)), 1)
    assert solve(own, np.sum, np.ones(3)).cost == pytest.approx(-2 * np.sqrt(3))


def test_stored_optimizers_run_with_their_parts(stored):
    problem = problem_on(sphere(3), lambda x: x @ [1, 2, 2])
    results = [each.run(problem, initial_point=[0.0, 0.0, -1.0]) for each in stored["optimizers"]]
    assert_allclose([result.cost for result in results], -3)
    assert results[0].log["stopping_criteria"]["max_iterations"] == 77
    assert "forcing=0.3" in results[0].log["optimizer_parameters"]["direction"]


def test_stored_results_are_whole(stored):
    result, scipy = stored["result"], stored["scipy"]
    assert result.status is scipy.status is Status.CONVERGED
    assert "CONVERGED" in repr(result)
    assert result.log["iterations"]["cost"][-1] == stored["iterate"].cost == result.cost
    assert scipy.multipliers[1][0] == pytest.approx(result.multipliers.d)
    assert stored["minima"].counts == [3]
    assert stored["failures"].failures[0].result.status is Status.MAX_ITERATIONS
    assert stored["report"].ok
    assert stored["step"].curvature == 3
    assert_allclose(stored["operator"] @ np.ones(2), 3)
    assert isinstance(stored["error"], implicit_manifolds.errors.InputError)


def test_every_public_name_of_the_release_is_found(stored):
    for name, value in stored["names"].items():
        assert value is getattr(extend if name in extend.__all__ else implicit_manifolds, name)


def test_a_moved_class_opens_in_a_new_process():
    written = b"cimplicit_manifolds.optimizer.status\nStatus\n(I6\ntR."
    script = f"import pickle; print(pickle.loads({written!r}).name)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "STALLED"


def test_warm_states_of_the_second_release_are_whole():
    stored = pickle.loads((Path(__file__).parent / "stored" / "warm_states.pickle").read_bytes())
    assert stored["result"].log["iterations"]["cost"][-1] == stored["iterate"].cost
    assert stored["manifold"].last.rank == 1
    assert stored["minima"].counts == [3]
    assert stored["several"].shape == [(2,), (3,)]
    assert stored["dense"].warm_state.secant.shape == (2, 2)
    assert len(stored["limited"].warm_state.pairs) > 0
    options = {"warm_start": stored["limited"], "backend": "differences"}
    result = implicit_manifolds.minimize(
        lambda x: np.cosh(x - 1).sum(), np.zeros(501), options=options
    )
    assert result.fun == pytest.approx(501)
    problem = problem_on(stored["manifold"], lambda x: x[1])
    assert stored["optimizer"].run(problem, warm_start=stored["result"]).cost == pytest.approx(-2)


def test_stored_results_say_that_they_have_no_hess_inv(stored):
    assert stored["result"].active is None
    for result in (stored["result"], stored["scipy"]):
        assert not hasattr(result, "hess_inv")


@pytest.mark.parametrize("release", ["release_3", "release_4"])
def test_what_later_releases_stored_is_whole(release):
    stored = pickle.loads((STORED / f"{release}.pickle").read_bytes())
    assert solve(stored["manifold"], hs71_cost, HS71_START).cost == pytest.approx(HS71_COST)
    assert stored["result"].cost == pytest.approx(HS71_COST)
    assert stored["minima"].counts == [2]
    assert_allclose((2 * stored["tangent"])[0], [0, 2, 2])
    assert_allclose(stored["sparse inverse"] @ np.ones(2001), np.r_[0, 0, [0.5] * 1999], atol=1e-9)
    for kind in ("dense", "svd", "block"):
        factors = stored[f"{kind} factors"]
        rows = factors.matrix.full
        rhs = rows @ np.ones(rows.shape[1])
        assert_allclose(rows @ (factors.solve(rhs) @ rows), rhs, rtol=1e-6)


def test_a_stored_backend_keeps_working_under_its_new_name():
    pytest.importorskip("torch")
    written = pickle.dumps(ImplicitManifold(3, c=doubled, backend="torch"), protocol=0)
    assert pickle.loads(written.replace(b"Vtorch", b"Vpytorch")).violation(np.ones(3)) == 2


@pytest.mark.parametrize("path", sorted(STORED.glob("*.pickle")), ids=lambda path: path.stem)
def test_a_new_pickle_names_only_public_modules(path):
    modules = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    Reader(io.BytesIO(pickle.dumps(pickle.loads(path.read_bytes())))).load()
    ours = {module.partition(".")[2] for module in modules if module.startswith("implicit_man")}
    assert ours <= {"", "casadi", "errors", "extend", "stored"}
