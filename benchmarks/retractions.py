"""The three retractions on the large problems, which is how the default was chosen."""

from functools import partial

from benchmarks import large
from benchmarks.race import SIZES
from benchmarks.tools import best_time, seconds, table
from implicit_manifolds import minimize

RETRACTIONS = ("secant", "orthographic", "projection")


def cell(problem, retraction):
    time, result = best_time(partial(minimize, **problem, options={"retraction": retraction}))
    return f"{seconds(time)}, {result.nit} iterations" if result.success else result.status.name


def run():
    problems = {name: getattr(large, name)(size) for name, size in SIZES.items()}
    rows = [
        [name, *(cell(problem, each) for each in RETRACTIONS)] for name, problem in problems.items()
    ]
    return table(["Problem", *RETRACTIONS], rows)
