"""Error bars for the frequencies of the blood-group alleles A, B and O, which must sum to one."""

import numpy as np

from implicit_manifolds import minimize


def groups(alleles):
    """The shares of the groups A, B, AB and O under random mating."""
    a, b, o = alleles
    return np.array([a * a + 2 * a * o, b * b + 2 * b * o, 2 * a * b, o * o])


def fit(counts):
    return minimize(
        lambda alleles: -counts @ np.log(groups(alleles)),
        np.full(3, 1 / 3),
        bounds=[(0, 1)] * 3,
        constraints={"type": "eq", "fun": lambda alleles: np.sum(alleles) - 1},
    )


rng, truth = np.random.default_rng(0), np.array([0.28, 0.07, 0.65])
samples = rng.multinomial(2000, groups(truth), size=60)
result = fit(samples[0])
errors = np.sqrt(np.diag(result.hess_inv))
spread = np.std([fit(counts).x for counts in samples], axis=0)
for name, value, error, seen in zip("ABO", result.x, errors, spread, strict=True):
    print(f"{name}: {value:.4f} ± {error:.4f}; over 60 simulated samples, ± {seen:.4f}")
assert np.allclose(errors, spread, rtol=0.3)
