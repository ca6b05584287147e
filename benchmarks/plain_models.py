"""Time large models in plain Python beside their rewriting in CasADi, and at ten times the size."""

import inspect
import time
import warnings

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import typed_models
from benchmarks.symbolic import rewritten
from benchmarks.tools import in_new_process, seconds, table
from implicit_manifolds import minimize

# The variables, or the data, of these grow as the square of their size.
SQUARE = ("soap_film", "transport", "heating", "portfolio")


def timed(solver, model, growth=1):
    """The variables, and the processor time or NaN if the answer is wrong."""
    warnings.simplefilter("ignore")
    (size,) = (each.default for each in inspect.signature(model).parameters.values())
    arguments = model(round(size * growth ** (0.5 if model.__name__ in SQUARE else 1)))
    solver(fun=lambda x: x[0] ** 2, x0=[1.0])
    with threadpool_limits(1):
        start = time.process_time()
        result = solver(**arguments)
        elapsed = (time.process_time() - start) / result.get("rounds", 1)
    optimum = typed_models.OPTIMA[model]
    is_low = growth > 1 or arguments["fun"](result.x) <= optimum + 1e-4 * abs(optimum)
    return len(result.x), elapsed if result.success and is_low else np.nan


def cell(value):
    return "missed" if np.isnan(value) else seconds(value)


def run():
    rows, ratios = [], []
    for model in typed_models.OPTIMA:
        size, ours = in_new_process(timed, minimize, model)
        theirs = in_new_process(timed, rewritten.minimize, model)[1]
        larger = in_new_process(timed, minimize, model, 10)[1]
        ratios.append(ours / theirs)
        cells = [cell(ours), cell(theirs), f"{ratios[-1]:.2f}", cell(larger)]
        rows.append([model.__name__, f"{size:,}", *cells])
    rows.append(["All", "", "", "", f"{np.exp(np.mean(np.log(ratios))):.2f}", ""])
    return table(["Model", "Variables", "LFPSQP", "CasADi", "Ratio", "Ten times as large"], rows)
