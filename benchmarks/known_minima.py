"""Random programs whose one local minimum is known, posed in the ways that users pose them."""

import zlib
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint

from implicit_manifolds import minimize

# Each has its only minimum at zero, and the last is concave far out.
WELLS = (
    (lambda u: u * u / 2, lambda u: u),
    (lambda u: np.sqrt(1 + u * u) - 1, lambda u: u / np.sqrt(1 + u * u)),
    (lambda u: np.exp(u / 4) - u / 4 - 1, lambda u: (np.exp(u / 4) - 1) / 4),
    (lambda u: u**4 / 4 + u * u / 200, lambda u: u**3 + u / 100),
)


@dataclass(frozen=True)
class Posing:
    #: "given", "recorded" or "differences".
    derivatives: str
    #: The units of the variables, the rows and the cost range over ten to this power either way.
    spread: float
    #: A share of the cost's first excess. It is the same at the same point, unless it `is_random`.
    noise: float
    is_random: bool
    has_kink: bool
    repeats_rows: bool

    @classmethod
    def draw(cls, rng):
        return cls(
            str(rng.choice(["given", "recorded", "differences", "differences"])),
            float(rng.choice([0, 2, 4])),
            float(rng.choice([0, 0, 0, 1e-9, 1e-6, 1e-3])),
            *(bool(each) for each in rng.random(3) < (0.5, 0.25, 0.3)),
        )


class Program:
    """A convex cost on a plane, in a ball and above bounds. The KKT conditions hold at y = 0."""

    def __init__(self, rng):
        n = self.size = int(rng.integers(2, 13))
        turn = np.linalg.qr(rng.normal(size=(n, n)))[0]
        self.matrix = np.logspace(0, -rng.uniform(0, 2), n)[:, None] * turn
        self.well, self.well_slope = WELLS[rng.integers(len(WELLS))]
        self.plane, self.centre = rng.normal(size=(rng.integers(n // 2 + 1), n)), rng.normal(size=n)
        self.is_held, self.kink = np.arange(n) < rng.integers(n // 3 + 1), rng.normal(size=n)
        self.ball_price = rng.choice([0.0, 0.3])
        self.radius = np.linalg.norm(self.centre) * (1 if self.ball_price else 3)
        prices = rng.normal(size=len(self.plane))
        self.slope = prices @ self.plane + self.ball_price * self.centre + 0.5 * self.is_held
        self.start = self.centre + 0.5 * rng.normal(size=n)

    def excess(self, y, has_kink):
        smooth = np.sum(self.well(self.matrix @ y)) + self.slope @ y
        return smooth + 0.3 * np.abs(self.kink @ y) if has_kink else smooth

    def gradient(self, y, has_kink):
        smooth = self.well_slope(self.matrix @ y) @ self.matrix + self.slope
        return smooth + 0.3 * has_kink * np.sign(self.kink @ y) * self.kink

    def rows(self, y):
        return np.append(self.plane @ y, np.sum((y - self.centre) ** 2) - self.radius**2)


def outcome(seed):
    """Return the result, how far its true cost is above the minimum, and how far it may be."""
    rng = np.random.default_rng(seed)
    program, posing = Program(rng), Posing.draw(rng)
    n, count, spread = program.size, len(program.plane) + 1, posing.spread
    unit, row_unit, (cost_unit,) = (10 ** rng.uniform(-spread, spread, k) for k in (n, count, 1))
    answer, offset = rng.normal(size=n), rng.choice([0, 10, 1e4])
    first = abs(program.excess(program.start, posing.has_kink)) + 1
    noise = posing.noise * first

    def cost(x):
        value = offset + program.excess(x / unit - answer, posing.has_kink)
        if noise:
            source = rng if posing.is_random else np.random.default_rng(zlib.crc32(x.tobytes()))
            value = value + noise * source.normal()
        return cost_unit * value

    def rows(x):
        return np.tile(row_unit * program.rows(x / unit - answer), 1 + posing.repeats_rows)

    def gradient(x):
        return cost_unit * program.gradient(x / unit - answer, posing.has_kink) / unit

    lower = np.tile(np.append(np.zeros(count - 1), -np.inf), 1 + posing.repeats_rows)
    result = minimize(
        cost,
        unit * (answer + program.start),
        jac=gradient if posing.derivatives == "given" else None,
        bounds=Bounds(np.where(program.is_held, unit * answer, -np.inf), np.inf),
        constraints=NonlinearConstraint(rows, lower, 0),
        options={"backend": "differences"} if posing.derivatives == "differences" else {},
    )
    excess = program.excess(result.x / unit - answer, posing.has_kink)
    return result, excess, 1e-4 * first + 10 * noise
