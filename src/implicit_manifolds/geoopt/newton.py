"""Return points to the set, by Gauss-Newton steps x ← x - J⁺ c(x)."""

from implicit_manifolds.errors import InfeasibleError, InputError
from implicit_manifolds.geoopt.linearization import Equations, Linearization
from implicit_manifolds.geoopt.row_scales import RowScales
from implicit_manifolds.geoopt.tangent_space import ROUNDINGS, TangentSpace
from implicit_manifolds.geoopt.tensors import Tensor, norm, torch

# Newton's method gets so many steps after a training step, and so many in each round from afar.
_NEAR_STEPS = 12
_FAR_STEPS = 30
# Between those rounds, descents take up to so many steps.
_DESCENTS = (100, 300, 1000, 3000)
_MAX_HALVINGS = 20


def project(
    equations: Equations, points: Tensor, scales: RowScales | None, tolerance: float
) -> TangentSpace:
    """Return the tangent spaces at points of the set near these. Raises InfeasibleError if none."""
    space, is_off = _corrected(TangentSpace(equations, points, scales), tolerance, _FAR_STEPS)
    start = space
    for descent_steps in _DESCENTS:
        if is_off is None or not start.distances.isfinite().all():
            break
        # Each descent goes on from the last, for Newton's steps may have wandered since.
        points = torch.where(is_off, _descended(start, is_off, descent_steps), space.points)
        start = TangentSpace(equations, points, None)
        space, is_off = _corrected(start, tolerance, _FAR_STEPS)
    if is_off is None:
        return space
    require_finite(points)
    misses = torch.where(is_off, space.linear.values.abs(), 0.0)
    raise InfeasibleError(
        f"No point with c(x) = 0 was found near x: c is still as large as {misses.max():.3g}. "
        "Check that the equations have a solution, start nearer to one, or use float64."
    )


def retract(
    equations: Equations, points: Tensor, steps: Tensor, scales: RowScales | None, tolerance: float
) -> TangentSpace:
    """Return the tangent spaces where steps lead. A step that cannot be corrected is halved."""
    ends = _after_polyak_step(equations, points, steps)
    for _ in range(_MAX_HALVINGS):
        space, is_off = _corrected(TangentSpace(equations, ends, scales), tolerance, _NEAR_STEPS)
        if is_off is None:
            return space
        require_finite(points, steps)
        steps = torch.where(is_off, steps / 2, steps)
        ends = torch.where(is_off, _after_polyak_step(equations, points, steps), space.points)
    return project(equations, torch.where(is_off, points, space.points), None, tolerance)


def _after_polyak_step(equations: Equations, points: Tensor, steps: Tensor) -> Tensor:
    """Correct x + u by Polyak's step -Jᵀ c |c|² / |Jᵀ c|², of at most |u|.

    That is Newton's step if the singular values of J are alike, and it takes no product with J.
    """
    linear = Linearization(equations, points + steps)
    gradients = linear.vjp(linear.values)
    slopes = norm(gradients).clamp_min(equations.layout.least_length)
    lengths = torch.minimum(norm(linear.values).square() / slopes, norm(steps))
    return torch.addcmul(linear.points, gradients, lengths / slopes, value=-1)


def _corrected(
    space: TangentSpace, tolerance: float, count: int
) -> tuple[TangentSpace, Tensor | None]:
    """Take up to `count` steps. Return the last tangent spaces, and which points are still off.

    That mask is None if there are none. A point is on the set if its relative distance is within
    the tolerance. Where rounding in c stops the steps short of that, it is enough that each row is
    within the tolerance or within its rounding.
    """
    is_on = space.distances <= tolerance
    for _ in range(count):
        if is_on.all():
            return space, None
        if (is_on | space.distances.isnan()).all():
            break
        earlier, space = space, _newton_step(space, is_on)
        is_on = is_on | (space.distances <= tolerance)
        has_stalled = ~is_on & (space.distances >= earlier.distances / 2)
        if has_stalled.any():
            is_on = is_on | (has_stalled & space.meets_rows(tolerance, ROUNDINGS))
    return space, None if is_on.all() else ~is_on


def _newton_step(space: TangentSpace, is_on: Tensor) -> TangentSpace:
    """Move the points that are off the set by -J⁺ c, or by less if c is not finite there."""
    moves = space.newton_step()
    # A move longer than |x| may come from a nearly singular J. It is cut to |x|, but at most
    # tenfold, so that a tiny start can grow.
    shares = (space.sizes / norm(moves)).nan_to_num(1.0).clamp(0.1, 1.0)
    for _ in range(_MAX_HALVINGS):
        points = torch.where(is_on, space.points, space.points - shares * moves)
        following = TangentSpace(space.linear.equations, points, space.scales)
        has_left_domain = space.distances.isfinite() & ~following.distances.isfinite()
        if not has_left_domain.any():
            break
        shares = torch.where(has_left_domain, shares / 2, shares)
    return following


def _descended(space: TangentSpace, is_off: Tensor, steps: int) -> Tensor:
    """Lower |c|², in the rows' units, by limited-memory BFGS at the points that are off the set.

    Gauss-Newton steps know no curvature, so they zigzag towards a thin set, as a long ellipsoid.
    """
    weights = space.scales.weights / norm(space.scales.weights * space.linear.values)
    is_moving = is_off & weights.isfinite().all(1, keepdim=True)
    weights, sizes = (torch.where(is_moving, each, 0.0) for each in (weights, space.sizes))
    moves = torch.zeros_like(space.points, requires_grad=True)
    optimizer = torch.optim.LBFGS(
        [moves],
        max_iter=steps,
        tolerance_grad=0.0,
        history_size=20,
        line_search_fn="strong_wolfe",
    )

    def squared_misses() -> Tensor:
        values = space.linear.equations(space.points + sizes * moves)
        squares = torch.where(is_moving, weights * values, 0.0).square().sum()
        (moves.grad,) = (each.contiguous() for each in torch.autograd.grad(squares, moves))
        return squares.detach()

    optimizer.step(squared_misses)
    ends = space.points + sizes * moves.detach()
    return torch.where(ends.isfinite().all(1, keepdim=True), ends, space.points)


def require_finite(points: Tensor, steps: Tensor | None = None) -> None:
    """Raise InputError for a NaN or an infinite entry. It waits for the device."""
    if not points.isfinite().all():
        raise InputError("x has NaN or infinite entries. Start from a finite point.")
    if steps is not None and not steps.isfinite().all():
        raise InputError(
            "The step u has NaN or infinite entries. If it comes from a gradient, skip that step, "
            "as torch.amp.GradScaler does, or lower the learning rate."
        )
