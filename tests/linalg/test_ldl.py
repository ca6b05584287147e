"""The sparse factorisations where their libraries fail."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.testing import assert_allclose

from implicit_manifolds.linalg.ldl import PivotedLdl, SymmetricPattern

ONES = np.ones(2)


def full_pattern():
    return SymmetricPattern(np.array([0]), np.array([1]), 2)


def test_a_zero_pivot_leaves_no_stale_factor():
    pattern = full_pattern()
    assert_allclose(pattern.factorize(ONES[:1], 3 * ONES).solve(ONES), 1 / 4)
    for diagonal in (0 * ONES, ONES):
        factor = pattern.factorize(ONES[:1], diagonal)
        assert factor.has_failed
        assert np.isnan(factor.solve(ONES)).all()
        del factor
    assert_allclose(pattern.factorize(ONES[:1], 4 * ONES).solve(ONES), 1 / 5)


def test_pivoting_fails_quietly_on_nan():
    factor = PivotedLdl(full_pattern())
    for bad in (np.nan, np.inf):
        assert factor.factorize(np.array([1, bad, 1]), ONES) is None
    assert factor.factorize(np.array([0, 2.0, 0]), ONES) == 1
    assert np.isnan(factor.solve(np.array([np.nan, 1]))).all()
    assert_allclose(factor.solve(ONES), 1 / 2)


def test_a_pivoted_factor_may_be_used_and_dropped_on_any_thread(monkeypatch, capfd):
    errors, held = [], [PivotedLdl(full_pattern())]
    monkeypatch.setattr(sys, "unraisablehook", errors.append)
    held[0].factorize(np.array([0, 2.0, 0]), ONES)
    with ThreadPoolExecutor(1) as pool:
        assert_allclose(pool.submit(lambda: held[0].solve(ONES)).result(), 1 / 2)
        pool.submit(lambda: held[0].factorize(np.array([0, 4.0, 0]), ONES)).result()
        assert_allclose(held[0].solve(ONES), 1 / 4)
        pool.submit(held.clear).result()
    assert PivotedLdl(full_pattern()).factorize(np.array([1, 0.0, 1]), ONES) == 2
    assert (errors, capfd.readouterr().err) == ([], "")
