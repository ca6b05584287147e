"""Score LFPSQP, IPOPT and POUNCE on the large sparse problems of sparse.csv."""

import csv
import multiprocessing
import resource
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.solvers import interior_point
from benchmarks.symbolic.problems import load
from benchmarks.tools import DOCS, WORKERS, seconds, table
from implicit_manifolds import minimize

SOLVERS = {"lfpsqp": "LFPSQP", "pounce": "POUNCE", "cyipopt": "IPOPT"}
SECONDS = 20
FEASIBLE = 1e-6
SLACK = 0.05


def solve(solver, p, cost, limit=SECONDS):
    """x, the rows' multipliers, and whether the solver claims success."""
    if solver == "lfpsqp":
        result = minimize(**p.arguments | {"fun": cost}, options={"max_time": limit})
        return result.x, result.multipliers[0] if p.gl.size else np.zeros(0), result.success
    callbacks = SimpleNamespace(
        objective=cost,
        gradient=p.gradient,
        constraints=p.g,
        jacobian=lambda x: p.jacobian(x).data,
        jacobianstructure=lambda: p.jacobian(p.x0).tocoo().coords,
        hessian=lambda *at: p.lagrangian(*at).data,
        hessianstructure=lambda: p.lagrangian(p.x0, np.zeros(p.gl.size), 1).tocoo().coords,
    )
    options = {"constr_viol_tol": 1e-7, "max_cpu_time": float(limit)}
    x, info, success = interior_point(solver, callbacks, p.x0, (p.xl, p.xu, p.gl, p.gu), options)
    return x, info["mult_g"], success


def violation(p, x):
    values = p.g(x)
    excess = np.r_[0.0, p.gl - values, values - p.gu, p.xl - x, x - p.xu]
    return np.nan_to_num(excess, nan=np.inf).max()


def kkt_error(p, x, multipliers):
    """Each force times the room that it has to act, up to one."""
    gradient, values = p.gradient(x), p.g(x)
    force = np.r_[gradient + p.jacobian(x).T @ multipliers, -multipliers]
    room = np.where(force > 0, np.r_[x - p.xl, values - p.gl], np.r_[p.xu - x, p.gu - values])
    return np.max(np.abs(force) * np.clip(room - FEASIBLE, 0, 1)) / max(1, np.abs(gradient).max())


def attempt(solver, row, pipe):
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    p, small, points = load(row["label"]), load("HS71"), []
    solve(solver, small, small.f)  # so that no import is timed

    def cost(x):
        points.append(np.array(x))
        return p.f(x)

    start = time.process_time()
    resource.setrlimit(resource.RLIMIT_CPU, (int(start) + SECONDS + 4,) * 2)
    x, multipliers, claimed = solve(solver, p, cost)
    spent, best = time.process_time() - start, float(row["best_known"])
    is_optimal = kkt_error(p, x, multipliers) <= 1e-5 or p.f(x) <= best + 1e-6 * max(1, abs(best))
    solved = claimed and violation(p, x) <= FEASIBLE and is_optimal
    strayed = any(violation(p, point) > FEASIBLE for point in points[:: len(points) // 20 + 1])
    pipe.send((spent if solved else np.inf, claimed and not solved, strayed))


def isolated(solver, row):
    """In a process of its own, so that a hang or a crash loses nothing else."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "implicit_manifolds.interfaces.scipy_minimize"])
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=attempt, args=(solver, row, theirs))
    process.start()
    theirs.close()
    try:
        return ours.recv()
    except EOFError:
        return np.inf, False, False
    finally:
        process.join()


def draw(times):
    """Dolan and Moré's performance profile."""
    figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
    factors = np.geomspace(1, 100, 400)
    for label, ratios in zip(SOLVERS.values(), times / times.min(axis=0), strict=True):
        shares = np.mean(ratios <= factors[:, None], axis=1)
        ax.step(
            factors, shares, where="post", label=f"{label}, {np.sum(~np.isfinite(ratios))} missed"
        )
    ax.set(xscale="log", xlim=(1, 100), ylim=(0, 1), ylabel="share of the problems solved")
    ax.set_xlabel("within this factor of the fastest solver's time")
    ax.legend(loc="lower right")
    figure.savefig(DOCS / "profile.png", dpi=100)


def run():
    with Path(__file__).with_name("sparse.csv").open() as file:
        problems = list(csv.DictReader(file))
    names = np.array([row["label"].removeprefix("opf ").split()[0] for row in problems])
    for label in ("HS71", *(row["label"] for row in problems)):
        load(label)
    with ThreadPoolExecutor(WORKERS) as pool:
        outcomes = np.array([list(pool.map(partial(isolated, each), problems)) for each in SOLVERS])
    times, is_grid = outcomes[..., 0], np.char.startswith(names, "case")
    draw(times)
    rows, notes = [], []
    for label, (spent, false, strayed) in zip(
        SOLVERS.values(), outcomes.swapaxes(1, 2), strict=True
    ):
        solved = np.isfinite(spent)
        mean = np.exp(np.mean(np.log(SLACK + np.minimum(spent, SECONDS)))) - SLACK
        counts = (solved, solved[is_grid], false, strayed)
        rows.append([label, *(int(each.sum()) for each in counts), seconds(mean)])
        notes.append(f"{label} does not solve {', '.join(names[~solved])}.")
    is_slow = np.isfinite(times[0]) & (times[0] > 3 * times[1:].min(axis=0) + SLACK)
    notes.append(f"LFPSQP is over three times, and 50 ms, behind on {', '.join(names[is_slow])}.")
    header = [
        "Solver",
        f"Solved of {len(problems)}",
        f"Of {is_grid.sum()} grids",
        "False successes",
    ]
    return "\n\n".join([table([*header, "With infeasible cost calls", "Mean time"], rows), *notes])
