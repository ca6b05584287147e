"""Count the ways of typing each set that give the geometry of dense linear algebra."""

from benchmarks import torch_sets, typed_sets
from benchmarks.tools import table

SEEDS = range(3)


def tally(library, build):
    cases = [(form, seed) for form in library.FORMS for seed in SEEDS]
    return f"{sum(not list(library.faults(build, *case)) for case in cases)} of {len(cases)}"


def run():
    rows = [
        [build.__name__.replace("_", " "), tally(typed_sets, build), tally(torch_sets, build)]
        for build in typed_sets.SETS
    ]
    return table(["Set", "`ImplicitManifold`", "The manifold for geoopt"], rows)
