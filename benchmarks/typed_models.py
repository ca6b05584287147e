"""Models of hundreds to thousands of variables, typed for SciPy with no derivatives.

Each function takes a size and returns the arguments of `minimize`. OPTIMA holds the least cost
known at the default size.
"""

import math
from math import exp

import numpy as np
import scipy.sparse as sp


def swing_up(N=200):
    """A cart and pole, by trapezoidal collocation."""
    h, cart, pole, length, g = 2 / (N - 1), 1.0, 0.3, 0.5, 9.81

    def dynamics(state, force):
        _, angle, speed, spin = state
        s, c = np.sin(angle), np.cos(angle)
        mass = cart + pole * s**2
        return np.array(
            [
                speed,
                spin,
                (length * pole * s * spin**2 + force + pole * g * c * s) / mass,
                -(length * pole * c * s * spin**2 + force * c + (cart + pole) * g * s)
                / (length * mass),
            ]
        )

    def defects(z):
        X, u = z[: 4 * N].reshape(N, 4), z[4 * N :]
        rows = []
        for k in range(N - 1):
            rows.extend(
                X[k + 1] - X[k] - h / 2 * (dynamics(X[k], u[k]) + dynamics(X[k + 1], u[k + 1]))
            )
        return np.concatenate([rows, X[0], X[-1] - [1, np.pi, 0, 0]])

    def effort(z):
        total = 0
        for k in range(N - 1):
            total += h / 2 * (z[4 * N + k] ** 2 + z[4 * N + k + 1] ** 2)
        return total

    guess = np.outer(np.linspace(0, 1, N), [1, np.pi, 0, 0])
    box = ([(-2, 2)] + [(None, None)] * 3) * N + [(-20, 20)] * N
    return {
        "fun": effort,
        "x0": np.r_[guess.ravel(), np.zeros(N)],
        "bounds": box,
        "constraints": {"type": "eq", "fun": defects},
    }


def soap_film(N=30):
    """The least area over a square frame that encloses a volume and stays under a roof."""
    h = 1 / (N + 1)

    def area(z):
        u = np.zeros((N + 2, N + 2))
        u[1:-1, 1:-1] = z.reshape(N, N)
        total = 0.0
        for i in range(N + 1):
            for j in range(N + 1):
                total += h * math.sqrt(
                    h * h + (u[i + 1, j] - u[i, j]) ** 2 + (u[i, j + 1] - u[i, j]) ** 2
                )
        return total

    volume = {"type": "eq", "fun": lambda z: h * h * sum(z) - 0.08}
    return {
        "fun": area,
        "x0": np.zeros(N * N),
        "bounds": [(0, 0.13)] * (N * N),
        "constraints": volume,
    }


def storage(T=720):
    """A battery trades for a month. There is one constraint for each hour, made in a loop."""
    hours = np.arange(T)
    price = 50 + 25 * np.sin(2 * np.pi * hours / 24) + np.random.default_rng(0).normal(0, 8, T)

    def loss(x):
        return sum(price[t] * (x[t] - x[T + t]) + 0.02 * (x[t] + x[T + t]) ** 2 for t in range(T))

    def balance(x, t):
        before = x[2 * T + t - 1] if t > 0 else 200.0
        return x[2 * T + t] - before - 0.95 * x[t] + x[T + t] / 0.95 + 2e-4 * x[T + t] ** 2

    constraints = [{"type": "eq", "fun": balance, "args": (t,)} for t in range(T)]
    constraints.append({"type": "ineq", "fun": lambda x: x[-1] - 200})
    return {
        "fun": loss,
        "x0": np.zeros(3 * T),
        "bounds": [(0, 100)] * (2 * T) + [(40, 400)] * T,
        "constraints": constraints,
    }


def dispatch(N=150):
    """AC power flow on a ring with chords, bus by bus, from a list of lines."""
    r = np.random.default_rng(1)
    lines = [(i, (i + 1) % N) for i in range(N)] + [(i, (i + 9) % N) for i in range(0, N, 4)]
    lines = [
        {"from": i, "to": j, "y": 1 / complex(r.uniform(0.005, 0.02), r.uniform(0.03, 0.08))}
        for i, j in lines
    ]
    load, plants = r.uniform(0.1, 0.5, N), list(range(0, N, 5))
    a, b, G = r.uniform(2, 8, len(plants)), r.uniform(15, 40, len(plants)), len(plants)

    def flow(x, i, j, y):
        v, d = x[i] * x[j], x[N + i] - x[N + j]
        return (
            y.real * x[i] ** 2 - v * (y.real * math.cos(d) + y.imag * math.sin(d)),
            -y.imag * x[i] ** 2 - v * (y.real * math.sin(d) - y.imag * math.cos(d)),
        )

    def mismatch(x):
        P, Q = -load.copy(), -0.3 * load
        for k, bus in enumerate(plants):
            P[bus] += x[2 * N + k]
            Q[bus] += x[2 * N + G + k]
        for line in lines:
            for i, j in ((line["from"], line["to"]), (line["to"], line["from"])):
                p, q = flow(x, i, j, line["y"])
                P[i] -= p
                Q[i] -= q
        return np.hstack([P, Q, x[N]])

    def headroom(x):
        return [
            0.9**2 - sum(part**2 for part in flow(x, line["from"], line["to"], line["y"]))
            for line in lines
        ]

    return {
        "fun": lambda x: np.sum(a * x[2 * N : 2 * N + G] ** 2 + b * x[2 * N : 2 * N + G]),
        "x0": np.r_[np.ones(N), np.zeros(N), np.ones(G), np.zeros(G)],
        "bounds": [(0.95, 1.05)] * N + [(None, None)] * N + [(0, 3)] * G + [(-1.5, 1.5)] * G,
        "constraints": [{"type": "eq", "fun": mismatch}, {"type": "ineq", "fun": headroom}],
    }


class Cable:
    def __init__(self, links):
        self.links, self.length = links, 13 / links

    def joints(self, x):
        return np.vstack([[0, 4], np.asarray(x, dtype=float).reshape(-1, 2), [10, 5]])

    def energy(self, x):
        return 9.81 * self.length * self.joints(x)[:, 1].sum()

    def stretch(self, x):
        p = self.joints(x)
        return [np.linalg.norm(p[i + 1] - p[i]) - self.length for i in range(self.links)]

    def clearance(self, x):
        p = self.joints(x)[1:-1]
        return p[:, 1] - (1.2 + 0.3 * np.sin(p[:, 0]))


def cable(links=400):
    """A chain that sags onto uneven ground, as methods of a class."""
    model, t = Cable(links), np.linspace(0, 1, links + 1)[1:-1]
    constraints = [{"type": "eq", "fun": model.stretch}, {"type": "ineq", "fun": model.clearance}]
    return {
        "fun": model.energy,
        "x0": np.c_[10 * t, 4 + t - 2.5 * np.sin(np.pi * t)].ravel(),
        "constraints": constraints,
    }


def transport(m=40):
    """Shipping with congestion. The totals repeat one another once."""
    r, n = np.random.default_rng(2), m + 10
    rate, supply, demand = r.uniform(1, 10, (m, n)), r.uniform(50, 150, m), r.uniform(50, 150, n)
    demand *= supply.sum() / demand.sum()

    def cost(x):
        total = 0
        for i in range(m):
            for j in range(n):
                total += rate[i][j] * x[i * n + j] * (1 + 0.05 * x[i * n + j])
        return total

    rows = [
        {"type": "eq", "fun": lambda x, i=i: sum(x[i * n : (i + 1) * n]) - supply[i]}
        for i in range(m)
    ]
    columns = [{"type": "eq", "fun": lambda x, j=j: sum(x[j::n]) - demand[j]} for j in range(n)]
    return {
        "fun": cost,
        "x0": np.ones(m * n),
        "bounds": [(0, None)] * (m * n),
        "constraints": rows + columns,
    }


def reactor(N=300):
    """A stirred tank is steered to a new state, in kelvins and moles, by implicit Euler steps."""
    dt = 6 / N

    def residual(z):
        c, T, cooling = z[:N], z[N : 2 * N], z[2 * N :]
        out = np.empty(2 * N)
        for k in range(N):
            c0, T0 = (0.877, 324.5) if k == 0 else (c[k - 1], T[k - 1])
            rate = 7.2e10 * exp(-8750 / T[k]) * c[k]
            out[k] = c[k] - c0 - dt * (1 - c[k] - rate)
            out[N + k] = T[k] - T0 - dt * (350 - T[k] + 209.2 * rate + 2.092 * (cooling[k] - T[k]))
        return out

    def tracking(z):
        return float(
            dt * (1e3 * np.sum((z[:N] - 0.6) ** 2) + 0.01 * np.sum(np.diff(z[2 * N :]) ** 2) / dt)
        )

    box = [(0, 1)] * N + [(250, 360)] * N + [(280, 320)] * N
    return {
        "fun": tracking,
        "x0": np.repeat([0.877, 324.5, 300.0], N),
        "bounds": box,
        "constraints": {"type": "eq", "fun": residual},
    }


def portfolio(n=800):
    """A dense covariance, a cap on risk and caps on sectors."""
    r = np.random.default_rng(3)
    F = r.normal(0.5, 0.5, (n, 10)) * 0.06
    S, mu, sector = (
        F @ F.T + np.diag(r.uniform(0.02, 0.1, n)),
        r.normal(0.07, 0.03, n),
        r.integers(11, size=n),
    )
    constraints = [
        {"type": "eq", "fun": lambda w: w.sum() - 1},
        {"type": "ineq", "fun": lambda w: 0.08 - math.sqrt(S.dot(w).dot(w))},
    ]
    constraints += [
        {"type": "ineq", "fun": lambda w, k=k: 0.12 - w[sector == k].sum()} for k in range(11)
    ]
    return {
        "fun": lambda w: -mu.dot(w),
        "x0": np.ones(n) / n,
        "bounds": [(0, 0.02)] * n,
        "constraints": constraints,
    }


def racing_line(N=800):
    """The least curvature between a track's edges. It is vectorised, behind `np.asarray`."""
    t = np.linspace(0, 2 * np.pi, N, endpoint=False)
    radius = 400 + 120 * np.sin(3 * t) + 50 * np.cos(5 * t)

    def bending(offset):
        r = radius + np.asarray(offset)
        x, y = r * np.cos(t), r * np.sin(t)
        dx, dy = (np.roll(x, -1) - np.roll(x, 1)) / 2, (np.roll(y, -1) - np.roll(y, 1)) / 2
        ddx, ddy = np.roll(x, -1) - 2 * x + np.roll(x, 1), np.roll(y, -1) - 2 * y + np.roll(y, 1)
        return np.sum((dx * ddy - dy * ddx) ** 2 / (dx**2 + dy**2) ** 2.5)

    return {"fun": bending, "x0": np.zeros(N), "bounds": [(-7, 7)] * N}


def savings(T=600):
    """Monthly spending over a life. Interest branches on the balance, smoothly."""
    income = [3000 + 4 * t if t < 0.7 * T else 1200 for t in range(T)]

    def interest(balance):
        if balance < 0:
            return 0.003 * balance - 2e-7 * balance**2
        return 0.003 * balance

    def budget(x):
        spend, wealth = x[:T], [0.0, *x[T:]]
        return [
            wealth[t] + interest(wealth[t]) + income[t] - spend[t] - wealth[t + 1] for t in range(T)
        ]

    box = [(1, None)] * T + [(-20000, None)] * (T - 1) + [(0, None)]
    return {
        "fun": lambda x: -sum(0.9965**t * math.log(x[t]) for t in range(T)),
        "x0": income + [0] * T,
        "bounds": box,
        "constraints": {"type": "eq", "fun": budget},
    }


def heating(N=40):
    """Control of a semilinear heat equation, with a SciPy sparse matrix as it comes."""
    h, line = 1 / (N + 1), sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (N, N))
    A, s = (sp.kronsum(line, line) / h**2).tocsr(), np.linspace(h, 1 - h, N)
    wanted, n = (1 + 32 * np.outer(s * (1 - s), s * (1 - s))).ravel(), N * N
    return {
        "fun": lambda z: h * h * (np.sum((z[:n] - wanted) ** 2) + 1e-3 * np.sum(z[n:] ** 2)),
        "x0": np.zeros(2 * n),
        "bounds": [(None, 2.0)] * n + [(0, 40)] * n,
        "constraints": {"type": "eq", "fun": lambda z: A @ z[:n] + z[:n] ** 3 - z[n:]},
    }


def smoother(T=1500):
    """A rising curve through data with outliers. The loss is Huber's, with an `if`."""
    r = np.random.default_rng(4)
    y = np.log1p(np.arange(T) / 50) + 0.15 * r.standard_t(2, T)

    def loss(level):
        total = 0.0
        for t in range(T):
            error = abs(level[t] - y[t])
            total += error**2 / 2 if error <= 0.3 else 0.3 * (error - 0.15)
        return total + 500 * np.sum(np.diff(level, 2) ** 2)

    return {"fun": loss, "x0": np.zeros(T), "constraints": {"type": "ineq", "fun": np.diff}}


OPTIMA = {
    swing_up: 58.8306055,
    soap_film: 1.08933746,
    storage: -504878.599,
    dispatch: 1543.83518,
    cable: 286.576017,
    transport: 11698.8696,
    reactor: 38.0235128,
    portfolio: -0.121686005,
    racing_line: 0.0789394648,
    savings: -2033.45756,
    heating: 1.52560360,
    smoother: 61.1564782,
}
