import numpy as np
import pytest
import qdldl
import scipy.sparse as sp

from implicit_manifolds.linalg.fill import predict_fill


def mesh(*sides):
    graph = sp.csr_array((1, 1))
    for side in sides:
        graph = sp.kronsum(graph, sp.eye_array(side, k=1))
    return graph


def scattered(size, degree):
    ends = np.random.default_rng(0).integers(size, size=(2, size * degree))
    return sp.coo_array((np.ones(size * degree), tuple(ends)), shape=(size, size))


def tree(size):
    children = np.arange(1, size)
    return sp.coo_array((np.ones(size - 1), ((children - 1) // 2, children)), shape=(size, size))


@pytest.mark.parametrize(
    "graph",
    [mesh(5000), mesh(70, 70), mesh(14, 14, 14), scattered(1500, 4), tree(5000)],
    ids=["path", "square", "cube", "random", "tree"],
)
def test_the_predicted_work_is_near_the_true_one(graph):
    size = graph.shape[0]
    upper = sp.coo_array(sp.triu(graph + graph.T, 1))
    factor = qdldl.Solver(sp.csc_array(upper + size * sp.eye_array(size)), True).factors()[0]
    work = np.sum(np.diff(factor.indptr) ** 2.0)
    assert work / 1.5 < predict_fill(upper.row, upper.col, size, 0.0).work < 3 * work
