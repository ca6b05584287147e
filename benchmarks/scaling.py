"""How time and memory grow with size, and two very large runs."""

import tracemalloc

import matplotlib.pyplot as plt
import numpy as np

from benchmarks import large
from benchmarks.race import SIZES
from benchmarks.tools import DOCS, best_time, in_new_process, peak_memory, seconds, table
from examples.power_flow import power_flow
from implicit_manifolds import minimize


def solver(name, size):
    if name == "control":
        # Not at the top, where Pymanopt would count towards the peak of every process.
        from examples.path_constraints import LFPSQP, turn_round

        problem, start = turn_round(size // 3), np.zeros((size // 3, 3))
        return lambda: LFPSQP(verbosity=0).run(problem, initial_point=start)
    problem = power_flow(size // 4) if name == "grid" else getattr(large, name)(size)
    return lambda: minimize(**problem)


def measure(name, size):
    """Seconds an iteration, and the most memory that the solver allocates."""
    solve = solver(name, size)
    time, result = best_time(solve, budget=6)
    assert result.success
    tracemalloc.start()
    solve()
    iterations = result.iterations if name == "control" else result.nit
    return time / iterations, tracemalloc.get_traced_memory()[1]


def whole_process(name, arguments):
    problem = getattr(large, name)(*arguments)
    time, result = best_time(lambda: minimize(**problem), repeats=1)
    assert result.success
    return result.nit, time, peak_memory()


def run():
    figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
    rows = []
    for name, size in (SIZES | {"grid": 1200, "control": 4500}).items():
        (time, memory), (more_time, more_memory) = (
            in_new_process(measure, name, n) for n in (size, 10 * size)
        )
        ax.loglog([size, 10 * size], [time, more_time], "o-", label=name)
        times = f"{seconds(time)} → {seconds(more_time)}"
        memories = f"{memory / 1e6:.3g} → {more_memory / 1e6:.3g} MB"
        rows.append(
            [name, times, f"{more_time / time:.1f}×", memories, f"{more_memory / memory:.1f}×"]
        )
    ax.set(xlabel="variables", ylabel="seconds an iteration")
    ax.legend()
    figure.savefig(DOCS / "scaling.png", dpi=100)
    huge = []
    for label, name, arguments in (
        ("moments, n = 1,000,000, bounds and 10 dense rows", "moments", (1_000_000, 0, 10)),
        ("chain of 100,000 links", "chain", (199_998,)),
    ):
        iterations, time, peak = in_new_process(whole_process, name, arguments)
        huge.append([label, iterations, seconds(time), f"{peak / 1e6:.0f} MB"])
    growth = table(["Problem", "Time an iteration", "Growth", "Peak allocation", "Growth"], rows)
    return f"{growth}\n\n{table(['Problem', 'Iterations', 'Time', 'Peak of the process'], huge)}"
