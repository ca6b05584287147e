import numpy as np
import pytest
from scipy.optimize import minimize as scipy_minimize
from scipy.signal import firwin

from implicit_manifolds import minimize


@pytest.mark.parametrize("start", [[3.0, 3.0], [-2.0, 4.0], [5.0, -1.0]])
def test_the_bottom_of_one_smooth_piece_is_not_the_answer(start):
    """Every cell of a fine grid is a smooth bowl. The cells' floors fall towards (1, 1)."""

    def cost(x):
        centre = np.round(200 * x) / 200
        floor = 10 + np.sum((centre - 1) ** 2) + 0.1 * np.sin(centre.dot([1290.0, 7820.0]))
        return float(floor + 100 * np.sum((x - centre) ** 2))

    result = minimize(cost, np.add(start, 1e-3))
    assert result.success
    assert "noise" in result.message
    assert result.fun < 10.3


def test_a_smooth_cost_is_not_taken_for_noisy_where_many_rows_nearly_bind():
    """Restoration pins other rows as a step grows, and the path jumps, but not the cost."""
    angles = np.linspace(0, np.pi, 150)
    waves = np.exp(-1j * np.outer(angles, np.arange(21)))

    def gain(taps, band):
        return np.abs(waves[band].dot(np.asarray(taps)))

    problem = {
        "fun": lambda taps: np.sum(gain(taps, angles > 1.5) ** 2),
        "x0": firwin(21, 0.38),
        "constraints": [
            {"type": "ineq", "fun": lambda taps: 1.01 - gain(taps, angles < 0.9)},
            {"type": "ineq", "fun": lambda taps: gain(taps, angles < 0.9) - 0.99},
        ],
    }
    result = minimize(**problem, options={"backend": "differences"})
    assert result.success
    assert "noise" not in result.message
    assert result.fun <= scipy_minimize(**problem, method="SLSQP", tol=1e-12).fun + 1e-9
