import pickle
from pathlib import Path

import numpy as np
import pytest
from problems import HS71_COST, HS71_START, hs71, hs71_cost, solve, unit_norm, unit_rows

from implicit_manifolds import AffineManifold, BlockManifold, minimize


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
    """Never regenerate this file: a change that breaks it needs a migration."""
    with Path(__file__).with_name("format_1.pickle").open("rb") as file:
        manifold, result, simplex, blocks, minima = pickle.load(file)
    assert result.success
    assert result.multipliers.d == pytest.approx(-0.5522937)
    assert solve(manifold, hs71_cost, HS71_START).cost == pytest.approx(HS71_COST)
    assert (simplex.dim, blocks.dim) == (3, 4)
    assert minima.counts == [2]
