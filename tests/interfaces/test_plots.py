import matplotlib.pyplot as plt
import numpy as np
import pytest
from problems import solve, sphere, unit_norm

from implicit_manifolds import ImplicitManifold, minimize, plot_convergence, plot_path
from implicit_manifolds.errors import InputError


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def line_data(line):
    return np.transpose(line.get_data_3d() if hasattr(line, "get_data_3d") else line.get_data())


@pytest.mark.parametrize(
    "manifold",
    [
        sphere(2),
        ImplicitManifold(2, d=unit_norm),
        sphere(3, bounds=(-0.9, None)),
        ImplicitManifold(3, c=lambda x: [unit_norm(x), x[0]]),
    ],
    ids=["circle", "disc", "cut sphere", "space curve"],
)
def test_the_set_and_the_path_are_drawn_where_they_are(manifold):
    result = solve(manifold, lambda x: x[1], np.ones(manifold.shape), log_verbosity=1)
    ax = plot_path(manifold, result, cost=np.sum, limits=[(-1.2, 1.2)] * manifold.shape[0])
    *outline, path, _, _ = map(line_data, ax.lines)
    assert np.array_equal(path, result.log["iterations"]["point"])
    assert np.linalg.norm(np.vstack(outline), axis=1) == pytest.approx(1, abs=5e-3)


def test_convergence_is_drawn_from_a_scipy_result_too():
    result = minimize(lambda x: np.sum(np.cosh(x)), [2.0], options={"log_verbosity": 1})
    curves = {line.get_label(): line.get_ydata() for line in plot_convergence(result).lines}
    assert curves["KKT error"][:3] == pytest.approx(result.log["iterations"]["kkt_error"][:3])


def test_a_missing_log_and_a_wrong_size_are_named():
    with pytest.raises(InputError, match="log_verbosity=1"):
        plot_convergence(solve(sphere(2), np.sum))
    with pytest.raises(InputError, match="2 or 3"):
        plot_path(sphere(4), None)


@pytest.mark.parametrize("labels", [None, ("x", "far")])
def test_several_runs_share_their_least_cost(labels):
    runs = [
        minimize(lambda x: np.sum(np.cosh(x)), [start], options={"log_verbosity": 1, "maxiter": 2})
        for start in (1.0, 5.0)
    ]
    ax = plot_convergence(runs if labels is None else dict(zip(labels, runs, strict=True)))
    lines = {line.get_label(): line for line in ax.lines}
    near, far = (lines[f"{name}: cost above the least"] for name in labels or ("run 1", "run 2"))
    assert far.get_ydata()[0] == pytest.approx(np.cosh(5) - min(run.fun for run in runs))
    assert near.get_color() != far.get_color()
