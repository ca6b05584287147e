"""A closer look along a step, for runs in which a gradient takes many calls."""

import math

from implicit_manifolds.optimizer.line_searches import Arc

# Parabolas are fitted this often, may stretch a step this far, and stop this near their minimum.
_PARABOLAS = 3
_EXTENSION = 8.0
_NEAR_ENOUGH = 0.1
_BISECTIONS = 6


def refine_by_parabolas(arc: Arc, length: float) -> float:
    """A few more calls, where a gradient takes many: a secant learns most from an exact search."""
    lowest, tried = arc(length), length
    for _ in range(_PARABOLAS):
        bend = arc(tried) - arc.initial_cost - arc.slope * tried
        if not 10 * arc.noise < -arc.slope * tried < math.inf or not math.isfinite(bend):
            break
        share = min(-arc.slope * tried / (2 * bend), _EXTENSION) if bend > 0 else _EXTENSION
        if abs(share - 1) < _NEAR_ENOUGH or not (cost := arc(tried := share * tried)) < lowest:
            break
        length, lowest = tried, cost
    return length


def cross_kink(arc: Arc, length: float) -> float:
    """A length at which the slope has eased. A secant learns nothing of a kink that lies ahead."""
    high = min((each for each in arc.costs if each > length), default=math.inf)
    for _ in range(_BISECTIONS):
        if arc(length) - arc.initial_cost > 0.9 * length * arc.slope:
            break
        trial = min((length + high) / 2, 4 * length)
        length, high = (trial, high) if arc(trial) < arc.initial_cost else (length, trial)
    return length
