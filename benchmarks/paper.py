"""The paper's problems, from the examples that solve them."""

import importlib
import sys

from benchmarks.tools import DOCS, table


def run():
    sys.path.insert(0, str(DOCS.parent / "examples"))
    rayleigh, ball, pinch = map(importlib.import_module, ("rayleigh", "ball", "pinch"))
    rows = [rayleigh.diagonal(), rayleigh.sparse(), rayleigh.orthant(), ball.ball()]
    return table(["Problem", "Paper", "Here"], [*rows, pinch.pinch(DOCS / "pinch.png")])
