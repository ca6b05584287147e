"""The sets of `typed_sets` in PyTorch, to compare the manifold for geoopt with the truth."""

import numpy as np
import torch

from benchmarks import typed_sets
from implicit_manifolds.geoopt import Manifold


def frames(x):
    matrix = x.reshape(6, 3)
    return (matrix.T @ matrix - torch.eye(3)).ravel()


def projectors(x):
    matrix = x.reshape(6, 6)
    pieces = matrix @ matrix - matrix, matrix - matrix.T, matrix.trace() - 2
    return torch.cat([piece.ravel() for piece in pieces])


def five_bar(angles):
    motion, last_row = torch.eye(3).to(angles), torch.tensor([0, 0, 1]).to(angles)
    for cos, sin in zip(angles.cos(), angles.sin(), strict=True):
        rows = torch.stack([cos, -sin, cos]), torch.stack([sin, cos, sin]), last_row
        motion = motion @ torch.stack(rows)
    return (motion - torch.eye(3))[:2].ravel()


ROWS = {
    "sphere": lambda x: (x @ x - 1)[None],
    "torus": lambda x: ((x[:2].norm() - 2) ** 2 + x[2] ** 2 - 1)[None],
    "frames": frames,
    "projectors": projectors,
    "five_bar": five_bar,
    "margins": lambda x: torch.cat([x.reshape(4, 4).sum(axis) - 1 for axis in (0, 1)]),
    "chain": lambda x: x.reshape(41, 2).diff(dim=0).square().sum(1) - 1,
}


def times(matrix, c):
    return lambda x: torch.as_tensor(matrix).to(x) @ c(x)


def mixed_rows(c, count, rng):
    left, right = (np.linalg.qr(rng.normal(size=(count, count)))[0] for _ in range(2))
    return times(left * np.logspace(0, -3, count) @ right, c)


# The other forms of `typed_sets` are ways to give derivatives, which autograd supplies here.
FORMS = {
    "plain": lambda c, count, rng: c,
    "twice": lambda c, count, rng: lambda x: torch.cat([c(x), -2 * c(x)]),
    "other units": lambda c, count, rng: times(np.diag(10 ** rng.uniform(-4, 4, count)), c),
    "mixed rows": mixed_rows,
    "bent": lambda c, count, rng: lambda x: c(x) + c(x) ** 3,
    "with flat rows": lambda c, count, rng: lambda x: [c(x), torch.sqrt(1 + c(x) ** 2) - 1],
    "two pieces": lambda c, count, rng: lambda x: (c(x)[0], c(x)[None, :]),
}


def faults(build, form, seed, dtype=torch.float64, accuracy=1e-7):
    """Yield each way in which the set, typed in this form, differs from the truth."""
    c, start, dim = build(np.random.default_rng(seed))
    truth, rng = typed_sets.Truth(c, start, dim), np.random.default_rng(seed + 1)
    rows = FORMS[form](ROWS[build.__name__], c(truth.x).size, rng)
    manifold, vector = Manifold(truth.x.size, c=rows), rng.normal(size=truth.x.size)
    tangent = truth.project(vector) / np.linalg.norm(truth.project(vector))

    def call(method, *arrays):
        result = method(*(torch.as_tensor(array, dtype=dtype) for array in arrays))
        return result.double().cpu().numpy() if torch.is_tensor(result) else result

    if np.abs(call(manifold.proju, truth.x, vector) - truth.project(vector)).max() > accuracy:
        yield "proju"
    end = call(manifold.retr, truth.x, 0.005 * tangent)
    drift = np.linalg.norm(truth.project(end - truth.x) - 0.005 * tangent)
    if np.abs(c(end)).max() > accuracy or drift > max(accuracy, 5e-6):
        yield "retr"
    for noisy in (start, truth.x + 0.03 * vector):
        point = call(manifold.projx, noisy)
        if np.abs(c(point)).max() > accuracy or not call(manifold.check_point_on_manifold, point):
            yield "projx"
