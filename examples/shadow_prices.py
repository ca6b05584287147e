"""What one more hour of labour is worth to a workshop, and how far that price can be trusted."""

import matplotlib.pyplot as plt
import numpy as np

from implicit_manifolds import minimize, sensitivity

MARGINS, HOURS = np.array([9.0, 6.0, 4.0]), np.array([3.0, 1.0, 1.0])


def workshop(labour):
    """Each good sells at a falling price, and the market takes at most 30 of any."""
    return {
        "fun": lambda amounts: -MARGINS @ np.log1p(amounts),
        "x0": np.ones(3),
        "bounds": [(0, 30)] * 3,
        "constraints": {"type": "ineq", "fun": lambda amounts: labour - HOURS @ amounts},
    }


now = sensitivity(workshop, 60.0)
print(f"An hour is worth {-now.dfun_dp:.4f}; the multiplier is {now.result.multipliers[0][0]:.4f}")
assert np.isclose(now.dfun_dp, now.result.multipliers[0][0])
assert np.allclose(now.predict(70), minimize(**workshop(70)).x, atol=1e-6)

labour = np.linspace(20, 160, 15)
plt.plot(labour, [now.predict(each) for each in labour], "-")
plt.gca().set_prop_cycle(None)
plt.plot(labour, [minimize(**workshop(each)).x for each in labour], "o")
plt.xlabel("Hours of labour")
plt.ylabel("Amount of each good")
plt.legend([*plt.gca().lines[::3]], ["Predicted from 60 hours", "Solved again"])
plt.savefig("shadow_prices.png")
