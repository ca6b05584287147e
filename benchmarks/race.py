"""Time LFPSQP beside IPOPT, POUNCE and trust-constr on the large problems."""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np

from benchmarks import large
from benchmarks.solvers import solve
from benchmarks.tools import DOCS, best_time, seconds, table

SIZES = {"rayleigh": 2000, "orthant": 2000, "ball": 100_000, "moments": 20_000, "chain": 2000}
SOLVERS = {
    "lfpsqp": "LFPSQP",
    "ipopt": "IPOPT",
    "ipopt-lbfgs": "IPOPT, L-BFGS",
    "pounce": "POUNCE",
    "pounce-lbfgs": "POUNCE, L-BFGS",
    "trust-constr": "trust-constr",
}
SECONDS = 12


def violation(problem, x):
    constraint, bounds = problem["constraints"], problem["bounds"]
    values = constraint.fun(x)
    box = np.r_[bounds.lb - x, x - bounds.ub] if bounds else 0.0
    return np.max(np.r_[0.0, constraint.lb - values, values - constraint.ub, box])


def race(name):
    """Each solver's time, or NaN if it does not reach the answer."""
    problem, times, costs = getattr(large, name)(SIZES[name]), [], []
    for solver in SOLVERS:
        time, (x, success) = best_time(partial(solve, solver, problem, SECONDS))
        times.append(time)
        costs.append(problem["fun"](x) if success and violation(problem, x) <= 1e-6 else np.inf)
    slack = 2e-2 if name == "orthant" else 1e-6  # it has many local minima
    return np.where(np.array(costs) <= min(costs) + slack * max(1, abs(min(costs))), times, np.nan)


def draw(times):
    figure, ax = plt.subplots(figsize=(8, 3.6), layout="constrained")
    for index, label in enumerate(SOLVERS.values()):
        places, style = np.arange(len(SIZES)) + 0.14 * (index - 2.5), {"color": f"C{index}"}
        ax.bar(places, times[:, index], 0.14, label=label, **style)
        for place in places[np.isnan(times[:, index])]:
            style |= {"transform": ax.get_xaxis_transform(), "rotation": 90, "ha": "center"}
            ax.text(place, 0.02, "missed", **style)
    ax.set(yscale="log", ylabel="seconds", xticks=range(len(SIZES)), xticklabels=list(SIZES))
    ax.set_xlim(-0.5, len(SIZES) - 0.5)
    figure.legend(loc="outside upper center", ncols=3)
    figure.savefig(DOCS / "race.png", dpi=100)


def run():
    times = np.array([race(name) for name in SIZES])
    draw(times)
    rows = [
        [
            name,
            f"{size:,}",
            *("missed" if np.isnan(t) else seconds(t) for t in row),
            f"{np.nanmin(row[1:]) / row[0]:.3g}×",
        ]
        for (name, size), row in zip(SIZES.items(), times, strict=True)
    ]
    return table(["Problem", "n", *SOLVERS.values(), "Speed-up"], rows)
