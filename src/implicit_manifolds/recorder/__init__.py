"""Run plain Python once on symbolic numbers, and keep what it did as a graph.

Other packages use only the names that this file exports.

`record` runs a copy of the function, from `sandbox`, in which `libraries` stands in for what does
not dispatch, such as `math.sqrt` and `np.zeros`. `reach` lists the library functions that it may
call, and `data` and `lazy` copy its arrays and containers. It computes with `scalars` and `arrays`.
`dispatch` sends NumPy's calls on those to the rules in `elementwise`, `functions`,
`linear_algebra`, `scientific` and `routines`, which are written on the node makers of
`primitives`. The nodes form a `graph`.
"""

from implicit_manifolds.recorder import routines, scientific, symbols  # noqa: F401
from implicit_manifolds.recorder.graph.epigraph import Epigraph
from implicit_manifolds.recorder.graph.evaluation import Evaluation
from implicit_manifolds.recorder.graph.expressions import Expressions
from implicit_manifolds.recorder.graph.function import Graph
from implicit_manifolds.recorder.operators import traceable
from implicit_manifolds.recorder.private_copy import PrivateCopy
from implicit_manifolds.recorder.recording import Recording, record

# NumPy's functions and operators reach these rules too, so they cannot wait for a call of SciPy's.
routines.add_rules_for("linalg")
routines.add_rules_for("sparse")

__all__ = [
    "Epigraph",
    "Evaluation",
    "Expressions",
    "Graph",
    "PrivateCopy",
    "Recording",
    "record",
    "symbols",
    "traceable",
]
