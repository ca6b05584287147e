"""Count the ways of typing each set that give the geometry of dense linear algebra."""

from benchmarks.tools import table
from benchmarks.typed_sets import FORMS, SETS, faults

SEEDS = range(3)


def run():
    rows = []
    for build in SETS:
        held = sum(not list(faults(build, form, seed)) for form in FORMS for seed in SEEDS)
        rows.append([build.__name__.replace("_", " "), f"{held} of {len(FORMS) * len(SEEDS)}"])
    return table(["Set", "Right"], rows)
