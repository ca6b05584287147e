"""The paper's three Rayleigh quotients: minimise xᵀAx / 2 on the unit sphere."""

import numpy as np
import pymanopt
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh

from implicit_manifolds import LFPSQP, ImplicitManifold, traceable


def solve(matrix, seed, *, nonnegative=False):
    size = matrix.shape[0]
    manifold = ImplicitManifold(
        size, c=lambda x: x @ x - 1, bounds=(0 if nonnegative else None, None)
    )
    operator = traceable(matrix)  # autograd cannot trace a sparse product by itself

    @pymanopt.function.autograd(manifold)
    def cost(x):
        return x @ (operator @ x) / 2

    start = np.random.default_rng(seed).normal(size=size)
    start = (np.abs(start) if nonnegative else start) / np.linalg.norm(start)
    return LFPSQP(verbosity=0).run(pymanopt.Problem(manifold, cost), initial_point=start)


def sparse_matrix():
    rng = np.random.default_rng(0)
    half = sp.csr_array(rng.normal(size=(2000, 2000)) * (rng.random((2000, 2000)) < 0.01))
    return half + half.T


def diagonal():
    results = [solve(sp.diags_array(np.arange(100.0, 0, -1)), seed) for seed in range(20)]
    median = np.median([result.iterations for result in results])
    assert all(result.success and abs(result.cost - 0.5) < 1e-10 for result in results)
    assert median <= 12
    return (
        "Rayleigh, diag(100..1)",
        "8 iterations",
        f"cost 0.5; median of 20 starts {median:g} iterations",
    )


def sparse():
    matrix = sparse_matrix()
    lowest = eigsh(matrix, k=1, which="SA")[0][0]
    results = [solve(matrix, seed) for seed in range(20)]
    median = np.median([result.iterations for result in results])
    assert all(result.success and abs(2 * result.cost - lowest) < 1e-9 for result in results)
    assert median <= 20
    here = f"agrees with eigsh to 1e-9; median of 20 starts {median:g} iterations"
    return "Rayleigh, sparse, n = 2000", "13 iterations", here


def orthant():
    matrix = sparse_matrix()
    result = solve(matrix, 0, nonnegative=True)
    x = result.point
    bound_forces = matrix @ x - (x @ matrix @ x) * x
    assert result.success
    assert np.abs(np.minimum(x, bound_forces)).max() < 1e-4  # the KKT conditions
    # A traced gradient multiplies by A twice, and so does a traced Hessian product.
    products = result.cost_evaluations + 2 * (
        2 * result.gradient_evaluations + result.hessian_products
    )
    assert result.iterations <= 100
    assert products <= 3000
    active = np.sum(x < bound_forces)
    here = (
        f"a KKT point; {result.iterations} iterations, {products} products, {active} bounds active"
    )
    return "The same with x ≥ 0", "56 iterations, under 2000 products, 992 bounds active", here


if __name__ == "__main__":
    for name, paper, here in (diagonal(), sparse(), orthant()):
        print(f"{name}\n  paper: {paper}\n  here:  {here}")
