"""Time LFPSQP on sets of matrices, typed as their equations, beside the peers' own forms."""

import signal
import time

import autograd
import numpy as np
import pymanopt
import scipy.optimize
from pymanopt.optimizers import ConjugateGradient, TrustRegions
from threadpoolctl import threadpool_limits

from benchmarks.matrix_sets import PROBLEMS, ordered_components
from benchmarks.tools import in_new_process, peak_memory, seconds, table
from implicit_manifolds import LFPSQP, ImplicitManifold

LIMIT = 90


def minimised(optimizer, manifold, problem):
    cost = pymanopt.function.autograd(manifold)(problem["cost"])
    return optimizer.run(pymanopt.Problem(manifold, cost), initial_point=problem["start"])


def by_lfpsqp(problem):
    start = problem["start"]
    manifold = ImplicitManifold(start.shape, c=problem["c"], dtype=start.dtype.type)
    result = minimised(LFPSQP(verbosity=0), manifold, problem)
    return result.point if result.success else None


def by_trust_regions(problem):
    return minimised(TrustRegions(verbosity=0), problem["builtin"], problem).point


def by_conjugate_gradients(problem):
    return minimised(ConjugateGradient(verbosity=0), problem["builtin"], problem).point


def by_cdopt(problem):
    import cdopt

    manifold, cost, start = (
        problem["dissolved"](cdopt.manifold_np),
        problem["cost"],
        problem["start"],
    )
    derivatives = {
        "obj_grad": autograd.grad(cost),
        "obj_hvp": autograd.hessian_vector_product(cost),
    }
    free = cdopt.core.problem(manifold, cost, beta=20, Xinit=start, **derivatives)
    found = scipy.optimize.minimize(
        free.cdf_fun_vec_np,
        start.ravel(),
        jac=free.cdf_grad_vec_np,
        method="L-BFGS-B",
        options={"maxiter": 5000, "ftol": 0, "gtol": 1e-6},
    )
    return manifold.A(manifold.v2m(found.x))


PEERS = {
    "TrustRegions": ("builtin", by_trust_regions),
    "ConjugateGradient": ("builtin", by_conjugate_gradients),
    "CDOpt": ("dissolved", by_cdopt),
}


def expire(*_):
    raise TimeoutError


def measured(solver, build, limit, *size):
    """Return the processor time, the cost (inf for a failure) and the added megabytes."""
    problem = build(*size)
    if solver is by_cdopt:
        import cdopt  # noqa: F401
    signal.signal(signal.SIGPROF, expire)
    signal.setitimer(signal.ITIMER_PROF, limit)
    began, held = time.process_time(), peak_memory()
    try:
        with threadpool_limits(1):
            point = solver(problem)
    except TimeoutError:
        point = None
    taken = time.process_time() - began
    signal.setitimer(signal.ITIMER_PROF, 0)
    added = (peak_memory() - held) / 1e6
    is_feasible = point is not None and np.abs(problem["c"](point)).max() < 1e-7
    return taken, float(problem["cost"](point)) if is_feasible else np.inf, added


def compared(build):
    """A peer is stopped once it is slower than one that has reached our cost."""
    forms = build()
    taken, cost, added = in_new_process(measured, by_lfpsqp, build, LIMIT)
    best, peer = LIMIT, "None"
    for name, (form, solver) in reversed(PEERS.items()):
        if form in forms:
            own, reached, _ = in_new_process(measured, solver, build, best)
            if reached <= cost + 1e-5 * abs(cost) and reached < np.inf:
                best, peer = own, name
    ours = f"{seconds(taken)}, {added:.0f} MB" if cost < np.inf else "missed"
    shape = " × ".join(map(str, forms["start"].shape))
    return taken / best, [build.__name__, shape, ours, f"{peer}, {seconds(best)}"]


def comparison(problems):
    ratios, rows = zip(*map(compared, problems), strict=True)
    rows = [[*row, f"{ratio:.2f}"] for row, ratio in zip(rows, ratios, strict=True)]
    rows.append(["All", "", "", "", f"{np.exp(np.mean(np.log(ratios))):.2f}"])
    return table(["Problem", "Shape", "LFPSQP", "The fastest peer", "Ratio"], rows)


def run():
    small, large = (
        in_new_process(measured, by_lfpsqp, ordered_components, LIMIT, size) for size in (600, 6000)
    )
    return (
        comparison(PROBLEMS)
        + "\n\nWith ten times the rows, `ordered_components` takes "
        + f"{large[0] / small[0]:.1f} times as long, and adds {large[2]:.0f} MB."
    )
