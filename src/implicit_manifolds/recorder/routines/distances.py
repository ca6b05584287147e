"""Euclidean distances between sets of points."""

from typing import Any

import numpy as np
from scipy.spatial import distance

from implicit_manifolds.recorder.arrays import as_array


def _distances(differences: Any, metric: str) -> Any:
    squares = np.sum(differences**2, -1)
    return {"sqeuclidean": lambda: squares, "euclidean": lambda: np.sqrt(squares)}[metric]()


def _pdist(X: Any, metric: str = "euclidean") -> Any:
    first, second = np.triu_indices(len(X), 1)
    return _distances(as_array(X)[first] - as_array(X)[second], metric)


def _cdist(XA: Any, XB: Any, metric: str = "euclidean") -> Any:
    return _distances(as_array(XA)[:, None] - as_array(XB), metric)


RULES = {distance.pdist: _pdist, distance.cdist: _cdist}
PLAIN_PYTHON = [
    getattr(distance, name)
    for name in ("chebyshev", "cityblock", "euclidean", "minkowski", "sqeuclidean")
]
