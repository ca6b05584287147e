"""A run that cannot succeed ends promptly, and says why."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import solve

from implicit_manifolds import ImplicitManifold, Status, minimize
from implicit_manifolds.errors import InputError

TARGET = np.array([2.0, 0.3, -1.5, -0.2, 0.1])


def one_norm(x):
    """Written like this, its kinks are not lifted."""
    return np.sum(x * np.sign(x))


@pytest.mark.parametrize("options", [{}, {"backend": "differences"}])
@pytest.mark.parametrize(
    ("cost", "answer"),
    [
        (lambda x: np.sum((x - TARGET) ** 2) + one_norm(x), [1.5, 0, -1, 0, 0]),
        (lambda x: one_norm(x - TARGET), TARGET),
        (lambda x: np.sort(x)[-1] + np.sum(x**2), np.full(5, -0.1)),
        (lambda x: np.sqrt((x - TARGET) @ (1 * x - TARGET)), TARGET),
    ],
)
def test_a_kink_at_the_solution_is_named(cost, answer, options):
    result = minimize(cost, [1.0, 2.0, 3.0, -1.0, 0.5], options=options)
    assert result.success or options  # differences may be too rough to prove it
    assert "kink" in result.message
    assert ("hull" in result.message) == result.success
    assert "check_derivatives" not in result.message
    assert_allclose(result.x, answer, atol=1e-2 if options else 1e-4)


def test_a_kink_on_a_manifold_is_named():
    plane = ImplicitManifold(5, c=lambda x: np.sum(x) - 0.5)
    result = solve(plane, lambda x: np.sum((x - TARGET) ** 2) + one_norm(x), np.ones(5))
    assert "kink" in result.message
    assert result.iterations <= 150
    assert_allclose(result.point, [1.5, 0, -1, 0, 0], atol=1e-3)


def test_a_kink_in_a_constraint_is_named():
    ball = {"type": "ineq", "fun": lambda x: 2.5 - one_norm(x)}
    result = minimize(lambda x: np.sum((x - TARGET) ** 2), np.full(5, 0.1), constraints=ball)
    assert "constraints[0] has a kink" in result.message
    assert result.nit <= 100
    assert_allclose(result.x, [1.5, 0, -1, 0, 0], atol=2e-2)


def test_a_kink_on_the_way_is_no_obstacle():
    result = minimize(lambda x: np.sum((x - 3) ** 2) + np.abs(x).sum(), [-4.0, 0.0, -1.0])
    assert result.success
    assert_allclose(result.x, 2.5, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"backend": "differences"}])
@pytest.mark.parametrize("start", [[2.0, 1.0, 0.5], [1.0, 0.0, 0.0]])
def test_a_constraint_whose_gradient_vanishes_is_named(start, options):
    squared = {"type": "eq", "fun": lambda x: (x @ x - 1) ** 2}
    result = minimize(lambda x: x @ [1.0, 2.0, 2.0], start, constraints=squared, options=options)
    assert not result.success
    assert result.nit <= 100
    assert "gradient of constraints[0] vanishes" in result.message
    assert squared["fun"](result.x) <= 1e-8


def test_phase_one_keeps_to_where_the_cost_is_defined():
    line = {"type": "eq", "fun": lambda n: n[0] + 10 * n[1] - 1}
    result = minimize(lambda n: np.sum(n * np.log(n)), [2, 0.01], constraints=line)
    assert result.success
    assert result.fun == pytest.approx(-0.54755, abs=1e-5)


def test_the_start_is_not_blamed_for_phase_ones_point():
    result = minimize(
        lambda x: np.log(x[0]), [2.0], constraints={"type": "eq", "fun": lambda x: x + 1}
    )
    assert result.status == Status.NOT_FINITE
    assert "start" not in result.message.lower()


def test_only_those_who_gave_derivatives_are_told_to_check_them():
    assert (
        "check_derivatives"
        in minimize(lambda x: x @ x, [1.0, 2.0], jac=lambda x: 2 * x + 1).message
    )
    walled = minimize(lambda x: math.inf if x[0] < 1 else float(x[0]), [2.0])
    assert walled.status == Status.STALLED
    assert "check_derivatives" not in walled.message


@pytest.mark.parametrize("start", [[1.0], [1.0, 2.0]])
def test_a_pair_without_jac_is_named(start):
    with pytest.raises(InputError, match="jac=True"):
        minimize(lambda x: (x @ x, 2 * x), start)


@pytest.mark.parametrize(
    "test", [lambda x: x[0] >= 1, lambda x: x > 0, lambda x: [bool(x[0] == 1)]]
)
def test_a_boolean_constraint_is_named(test):
    with pytest.raises(InputError, match=r"constraints\[0\] returned a boolean"):
        minimize(np.sum, [1.0, 2.0], constraints={"type": "ineq", "fun": test})
    with pytest.raises(InputError, match="d returned a boolean"):
        ImplicitManifold(2, d=test).random_point()
