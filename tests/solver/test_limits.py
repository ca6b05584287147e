"""Problems whose factors would fill in, and phases that must heed the clock."""

import itertools
import time

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint
from scipy.sparse.linalg import lsqr

from implicit_manifolds import ImplicitManifold, Status, minimize
from implicit_manifolds.errors import DenseLimitError
from implicit_manifolds.linalg import ldl


def scattered(rng, height, width, entries):
    at = np.repeat(np.arange(height), entries), rng.integers(width, size=entries * height)
    return sp.csr_array((rng.normal(size=entries * height), at), shape=(height, width))


def nearest(target, rows, **options):
    return minimize(
        lambda x: np.sum((x - target) ** 2) / 2,
        np.zeros(target.size),
        jac=lambda x: x - target,
        hess=lambda x: sp.eye_array(x.size),
        constraints=rows,
        **options,
    )


@pytest.fixture
def factor_sizes(monkeypatch):
    sizes, original = [], ldl.Ldl.__init__

    def record(self, pattern, data):
        original(self, pattern, data)
        sizes.append(self._solver.factors()[0].nnz)

    monkeypatch.setattr(ldl.Ldl, "__init__", record)
    return sizes


def test_scattered_rows_are_solved_without_a_factor(rng, factor_sizes):
    rows, target = scattered(rng, 5000, 10_000, 8), rng.normal(size=10_000)
    result = nearest(target, LinearConstraint(rows, 1, 1))
    assert result.success
    assert factor_sizes == []
    correction = lsqr(rows, 1 - rows @ target, atol=1e-13, btol=1e-13)[0]
    assert_allclose(result.x, target + correction, atol=1e-6)


@pytest.mark.parametrize("steps", ["auto", "curves"])
def test_rows_that_share_a_few_columns_keep_a_thin_factor(rng, factor_sizes, steps):
    rows = sp.csr_array(sp.hstack([sp.eye_array(8000), scattered(rng, 8000, 50, 2)]))
    result = nearest(np.zeros(8050), LinearConstraint(rows, 1, 1), options={"steps": steps})
    assert result.success
    assert max(factor_sizes) < 3 * rows.nnz
    assert_allclose(result.x, lsqr(rows, np.ones(8000), atol=1e-13, btol=1e-13)[0], atol=1e-6)


def test_a_full_and_ill_conditioned_factor_is_refused(rng, factor_sizes):
    rows = scattered(rng, 5000, 5001, 8) @ sp.diags_array(10 ** rng.uniform(-3, 3, 5001))
    with pytest.raises(DenseLimitError, match=r"would fill in.*raise dense_limit to"):
        nearest(np.ones(5001), LinearConstraint(rows, 1, 1), options={"dense_limit": 1e7})
    assert factor_sizes == []


@pytest.fixture
def slow_clock(monkeypatch):
    """Each look at the clock takes a second."""
    monkeypatch.setattr(time, "time", itertools.count().__next__)


@pytest.mark.usefixtures("slow_clock")
@pytest.mark.parametrize("steps", ["curves", "barrier"])
@pytest.mark.parametrize("limit", [3, 10, 20])
def test_every_phase_heeds_the_time_limit(rng, factor_sizes, steps, limit):
    rows = sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(598, 600))
    options = {"max_time": limit, "steps": steps}
    result = nearest(
        rng.normal(size=600), LinearConstraint(rows, 1e-5), bounds=Bounds(-1, 1), options=options
    )
    assert result.status == Status.MAX_TIME
    assert len(factor_sizes) <= 2 * limit


@pytest.mark.usefixtures("slow_clock")
def test_a_long_phase_one_shows_its_progress(capsys):
    circle = {"type": "eq", "fun": lambda x: x @ x - 1}
    minimize(np.sum, [30.0, 40.0], constraints=circle, options={"disp": True})
    assert "Phase 1, step 2: the violation is" in capsys.readouterr().out


def test_feasible_point_threads_a_narrow_tube():
    """A path with bounded steps must keep close to a helix, and begins as a straight line."""
    size = 200
    turn = np.linspace(0, 3 * np.pi, size)

    def rows(path):
        off = (path[:, 1] - np.sin(path[:, 0])) ** 2 + (path[:, 2] - np.cos(path[:, 0])) ** 2
        return np.concatenate([off - 0.1**2, np.sum(np.diff(path, axis=0) ** 2, axis=1) - 0.1**2])

    ends = np.full((size, 3), np.inf)
    ends[[0, -1], 0] = 0
    line = np.c_[turn, np.zeros(size), np.zeros(size)]
    tube = ImplicitManifold((size, 3), d=rows, bounds=(line - ends, line + ends))
    assert rows(tube.feasible_point(line)).max() < 0
