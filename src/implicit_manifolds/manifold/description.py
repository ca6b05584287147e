"""A manifold's `repr`: its shape, its rows and its bounds, on one line."""

import numpy as np

from implicit_manifolds.common.intervals import Box
from implicit_manifolds.manifold.definition import SetDefinition
from implicit_manifolds.problem.problem import Problem


def describe(name: str, space: object, definition: SetDefinition, problem: Problem | None) -> str:
    """Return a line such as `<ImplicitManifold of shape (4,): 1 equality, bounds [1, 5]>`.

    `space` is a shape or a base. Without a `problem`, the rows are counted at a seeded point.
    """
    is_complex = any(leaf.imaginary is not None for leaf in definition.form.leaves)
    shape = f"of {'complex ' * is_complex}shape {space}"
    where = shape if isinstance(space, tuple | list) else f"on {space}"
    facts = _rows(definition, problem)
    if definition.has_psd:
        facts[-1] += " (with the eigenvalues of psd)"
    facts.append(_bounds(definition.bounds))
    if definition.has_metric:
        facts.append("its own metric")
    return f"<{name} {where}: {', '.join(facts)}>"


def _rows(definition: SetDefinition, problem: Problem | None) -> list[str]:
    try:
        problem = problem or definition.problem(definition.sample(np.random.default_rng(0)))
    except Exception:  # c may be undefined there, or faulty, and a debugger must still show it
        return ["rows not yet known"]
    is_equality = problem.constraints.limits.fixed
    counts = np.count_nonzero(is_equality), np.count_nonzero(~is_equality)
    nouns = ("equality", "equalities"), ("inequality", "inequalities")
    named = [
        f"{n} {one if n == 1 else many}" for n, (one, many) in zip(counts, nouns, strict=True) if n
    ]
    return named or ["no rows"]


def _bounds(bounds: Box) -> str:
    lower, upper = bounds.lower, bounds.upper
    if not (count := np.count_nonzero(np.isfinite(lower) | np.isfinite(upper))):
        return "no bounds"
    if (lower == lower[0]).all() and (upper == upper[0]).all():
        return f"bounds [{lower[0]:g}, {upper[0]:g}]"
    return f"bounds on {count} of {lower.size} variables"
