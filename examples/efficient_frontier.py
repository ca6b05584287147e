"""Trace the portfolios of least variance as the return rises, each from the one before."""

import numpy as np

from implicit_manifolds import minimize

rng = np.random.default_rng(0)
loadings, returns = rng.normal(size=(30, 3)), rng.uniform(0, 0.1, 30)
covariance = loadings @ loadings.T + np.diag(rng.uniform(1, 5, 30))
rows = np.vstack([np.ones(30), returns])

result, iterations = None, []
for target in np.linspace(0.05, 0.09, 20):
    result = minimize(
        lambda x: x @ covariance @ x,
        np.full(30, 1 / 30),
        bounds=[(0, None)] * 30,
        constraints={"type": "eq", "fun": lambda x, goal: rows @ x - [1, goal], "args": [target]},
        options={"warm_start": result},
    )
    iterations.append(result.nit)
    # On the assets that it holds, the answer has a closed form.
    held = result.x > 1e-6
    spread = np.linalg.solve(covariance[np.ix_(held, held)], rows[:, held].T)
    exact = spread @ np.linalg.solve(rows[:, held] @ spread, [1, target])
    assert result.success
    assert np.allclose(result.x[held], exact, atol=1e-5)
print("Iterations:", *iterations)
assert np.mean(iterations[1:]) < iterations[0] / 3
