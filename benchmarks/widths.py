"""Time and memory as a frame gets wider, with three kinds of metric."""

import tracemalloc

import autograd.numpy as anp
import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

from benchmarks.matrices import by_lfpsqp
from benchmarks.tools import best_time, seconds, table

ROWS, WIDTHS = 600, (2, 3, 4, 5, 8, 11, 14, 20, 30, 45, 60)


def fit(metric, columns):
    X, target = np.random.default_rng(0).normal(size=(2, ROWS, columns)) / ROWS**0.5

    def gram(X):
        return X.T @ (X if metric is None else metric @ X)

    return {
        "cost": lambda X: anp.sum(anp.log(anp.cosh(X - target))),
        "c": lambda X: gram(X) - np.eye(columns),
        "start": X @ np.linalg.inv(np.linalg.cholesky(gram(X))).T,
    }


def cell(problem):
    time, point = best_time(lambda: by_lfpsqp(problem), repeats=3)
    tracemalloc.start()
    by_lfpsqp(problem)
    memory = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return "missed" if point is None else f"{seconds(time)}, {memory / 1e6:.0f} MB"


def run():
    sparse = sp.diags([1 / 6, 2 / 3, 1 / 6], [-1, 0, 1], shape=(ROWS, ROWS)).tocsr()
    dense = np.cov(np.random.default_rng(1).normal(size=(ROWS, 3 * ROWS)))
    with threadpool_limits(1):
        rows = [[p, *(cell(fit(metric, p)) for metric in (None, sparse, dense))] for p in WIDTHS]
    return table(["Columns", "No metric", "Sparse", "Dense"], rows)
