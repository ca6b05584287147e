"""Fit an epidemic's two rates to noisy counts, through `odeint`, with error bars."""

import numpy as np
from scipy.integrate import odeint

from implicit_manifolds import minimize

DAYS, NOISE = np.arange(0, 60, 2), 0.005


def infected(rates):
    contact, recovery = rates

    def change(shares, t):
        susceptible, ill = shares
        new = contact * susceptible * ill
        return [-new, new - recovery * ill]

    return odeint(change, [0.99, 0.01], DAYS)[:, 1]


def fit(seen):
    """The cost is minus the log-likelihood, so `hess_inv` is the covariance."""
    return minimize(
        lambda rates: np.sum((infected(rates) - seen) ** 2) / (2 * NOISE**2),
        [0.5, 0.2],
        bounds=[(0.01, 2)] * 2,
    )


truth = [0.35, 0.1]
samples = infected(truth) + np.random.default_rng(0).normal(0, NOISE, (30, DAYS.size))
result = fit(samples[0])
print(result.derivatives["fun"])
errors = np.sqrt(np.diag(result.hess_inv))
spread = np.std([fit(seen).x for seen in samples], axis=0)
for name, value, error, seen in zip(("contact", "recovery"), result.x, errors, spread, strict=True):
    print(f"{name}: {value:.4f} ± {error:.4f}; over 30 simulated samples, ± {seen:.4f}")
assert result.derivatives["fun"].startswith("first: recorded graph")
assert np.allclose(errors, spread, rtol=0.4)
