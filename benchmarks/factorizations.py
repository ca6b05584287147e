"""qdldl beside SuperLU on the chain's Gram matrix, which is how the library was chosen."""

from functools import partial

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from benchmarks import large
from benchmarks.tools import best_time, seconds, table


def row(links):
    problem = large.chain(2 * links - 2)
    jacobian = problem["constraints"].jac(problem["x0"])
    gram = sp.csc_array(jacobian @ jacobian.T)
    upper, rhs = sp.triu(gram, format="csc"), np.ones(links)
    ldl, lu = qdldl.Solver(upper, True), splu(gram)
    calls = (
        partial(ldl.update, upper, True),
        partial(splu, gram),
        partial(ldl.solve, rhs),
        partial(lu.solve, rhs),
    )
    return [f"{links:,}", *(seconds(best_time(call, repeats=20)[0]) for call in calls)]


def run():
    header = ["Links", "qdldl, refactor", "SuperLU, factor", "qdldl, solve", "SuperLU, solve"]
    return table(header, [row(1000), row(100_000)])
