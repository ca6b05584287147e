import numpy as np
import pytest
from problems import HS71_START, hs71, solve

from implicit_manifolds import ImplicitManifold, Status

HARD_SETS = {
    "a vanishing Jacobian": ({"c": lambda x: x @ x - 1}, [0, 0, 0]),
    "far away": ({"c": lambda x: x @ x - 1e12}, [1, 1, 1]),
    "a narrow valley": (
        {"c": lambda x: 1 - x[0] + 1e4 * np.sum((x[1:] - 1) ** 2), "bounds": (0, None)},
        [0, 0, 0],
    ),
    "Wächter and Biegler's": (
        {"c": lambda x: [x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5], "bounds": ([None, 0, 0], None)},
        [-2, 1, 1],
    ),
    "a local minimum of the violation": ({"c": lambda x: x[0] ** 3 - 3 * x[0] + 3}, [1.5, 0, 0]),
    "an infinite slope": ({"c": lambda x: np.sum(np.sqrt(x)) - 3, "bounds": (0, None)}, [0, 0, 0]),
}


@pytest.mark.parametrize("name", HARD_SETS)
def test_a_feasible_point_is_found(name):
    options, start = HARD_SETS[name]
    manifold = ImplicitManifold(3, **options)
    point = manifold.feasible_point(start)
    assert manifold.violation(point) <= 1e-8 + 1e-15 * (point @ point)


def test_the_point_keeps_off_the_bounds():
    point = hs71().feasible_point(HS71_START)
    assert min(point.min() - 1, 5 - point.max(), point.prod() - 25) > 1e-6
    on_the_rim = ImplicitManifold(2, d=lambda x: x @ x - 1).feasible_point([1, 0])
    assert 0.9 < on_the_rim[0] < 1 - 1e-4


def test_another_feasible_point_is_tried_if_the_cost_is_nan_at_the_first():
    manifold = ImplicitManifold(1, c=lambda x: np.sin(40 * x))
    first = manifold.feasible_point([0.04])[0]
    result = solve(
        manifold, lambda x: np.nan if abs(x[0] - first) < 1e-6 else 1.0 + 0 * x[0], [0.04]
    )
    assert result.success


def test_the_time_limit_also_ends_phase_one():
    result = solve(ImplicitManifold(2, c=lambda x: x @ x + 1), np.sum, [1, 1], max_time=0)
    assert result.status == Status.MAX_TIME
    assert "before a feasible point" in result.message


def test_a_fine_mesh_with_variables_for_the_rates():
    count = 4000

    def rows(z):
        states, rates, u = z.reshape(5, count)[:2], z.reshape(5, count)[2:4], z[-count:]
        before = np.concatenate([[[1.0], [0.0]], states[:, :-1]], axis=1)
        spin = (1 - states[0] ** 2) * states[1] - states[0] + u
        stepped = (states - before) * count / 5 - rates
        return np.concatenate([stepped.ravel(), rates[0] - states[1], rates[1] - spin])

    limit = np.r_[np.full(4 * count, np.inf), np.ones(count)]
    manifold = ImplicitManifold(5 * count, c=rows, bounds=(-limit, limit))
    point = manifold.feasible_point(np.r_[np.ones(count), np.zeros(4 * count)])
    assert np.abs(rows(point)).max() < 1e-8
