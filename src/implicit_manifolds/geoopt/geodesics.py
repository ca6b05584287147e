"""Follow geodesics for unit time, by the classical Runge-Kutta method with step doubling."""

from implicit_manifolds.errors import InputError, SolveError
from implicit_manifolds.geoopt import newton
from implicit_manifolds.geoopt.metric import Metric
from implicit_manifolds.geoopt.tangent_space import TangentSpace
from implicit_manifolds.geoopt.tensors import Tensor, norm, torch

_MAX_STEPS = 10_000
_SHORTEST_STEP = 1e-9


def exp(space: TangentSpace, velocities: Tensor, metric: Metric | None, tolerance: float) -> Tensor:
    """Return the ends of the geodesics. A step's error is below √ε of its length."""
    equations, remaining, step = space.linear.equations, 1.0, 1.0
    for _ in range(_MAX_STEPS):
        state, error = _trial(space, velocities, step, metric)
        if error <= 1:
            points, velocities = state
            space = newton.project(equations, points, space.scales, tolerance)
            velocities, remaining = space.project(velocities), remaining - step
            if remaining <= 0:
                return space.points
        step *= min(max(0.8 * (error + 1e-4) ** -0.25, 0.1), 4.0)
        if step < _SHORTEST_STEP:
            break
        step = min(step, remaining)
    raise SolveError(
        "The geodesic meets a singular point, leaves the region where the metric is positive, or "
        "turns too often. Shorten u, or use retr."
    )


def bends_much(space: TangentSpace, velocities: Tensor, metric: Metric | None) -> bool:
    """Say whether any geodesic's acceleration is more than half as long as its velocity."""
    return bool((norm(_acceleration(space, velocities, metric)) > norm(velocities) / 2).any())


def _trial(
    space: TangentSpace, velocities: Tensor, step: float, metric: Metric | None
) -> tuple[Tensor, float]:
    """Take a step whole and in halves. Return their extrapolation, and its error over that allowed.

    A *state* has the points and the velocities along its first axis.
    """

    def rates(state: Tensor) -> Tensor:
        stage = TangentSpace(space.linear.equations, state[0], space.scales)
        return torch.stack([state[1], _acceleration(stage, state[1], metric)])

    def runge_kutta(state: Tensor, first: Tensor, time: float) -> Tensor:
        second = rates(state + time / 2 * first)
        third = rates(state + time / 2 * second)
        fourth = rates(state + time * third)
        return state + time / 6 * (first + 2 * second + 2 * third + fourth)

    start = torch.stack([space.points, velocities])
    first = rates(start)
    try:
        whole, middle = runge_kutta(start, first, step), runge_kutta(start, first, step / 2)
        halves = runge_kutta(middle, rates(middle), step / 2)
    except (InputError, SolveError):  # a long step's stages lie where the metric need not hold
        return start, torch.inf
    errors, epsilon = (halves - whole) / 15, space.linear.equations.layout.epsilon
    allowed = epsilon**0.5 * step * norm(velocities) + epsilon * space.sizes
    ratios = torch.where(allowed == 0, 0.0, (norm(errors[0]) + step * norm(errors[1])) / allowed)
    return halves + errors, float(ratios.nan_to_num(torch.inf).max())


def _acceleration(space: TangentSpace, velocities: Tensor, metric: Metric | None) -> Tensor:
    """Return n - (G n + Γ(v, v))♯ for n = -J⁺ (vᵀ ∇²c v). Without a metric, that is n."""
    normals = -space.least_norm(space.linear.second_derivative(velocities))
    if metric is None:
        return normals
    covectors = metric.times(space.points, normals) + metric.christoffel(space.points, velocities)
    return normals - metric.sharp(space, covectors)
