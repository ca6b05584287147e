"""Models as Pyomo's users write them, each in three sizes."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
from pyomo import dae


def _collocated(m, size):
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=size, ncp=3)
    return m


def _control(size, end, states, rates, start, cost, limit):
    """`rates(x, u)` gives the derivatives of the states, and `cost(x)` is of the last ones."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, end))
    m.x = pyo.Var(range(states), m.t, initialize=lambda _, i, t: start[i])
    m.u, m.dx = pyo.Var(m.t, bounds=limit, initialize=sum(limit) / 2), dae.DerivativeVar(m.x)
    m.motion = pyo.Constraint(
        range(states),
        m.t,
        rule=lambda m, i, t: m.dx[i, t] == rates([m.x[k, t] for k in range(states)], m.u[t])[i],
    )
    for i in range(states):
        m.x[i, 0].fix(start[i])
    m.goal = pyo.Objective(expr=cost([m.x[i, end] for i in range(states)]))
    return _collocated(m, size)


def oscillator(size):
    def rates(x, u):
        return x[1], (1 - x[0] ** 2) * x[1] - x[0] + u, x[0] ** 2 + x[1] ** 2 + u**2

    return _control(10 * size, 5, 3, rates, (1, 0, 0), lambda x: x[2], (-0.75, 1))


def reactor(size):
    def rates(x, u):
        return -(u + u**2 / 2) * x[0], u * x[0]

    return _control(10 * size, 1, 2, rates, (1, 0), lambda x: -x[1], (0, 5))


def pendulum(size):
    def rates(x, u):
        return x[1], u - pyo.sin(x[0]), u**2

    return _control(
        10 * size, 3, 3, rates, (0, 0, 0), lambda x: x[2] + 9 * (x[0] - 2) ** 2, (-1, 1)
    )


def grid(size):
    """AC power flow on a square mesh of buses, with a generator at every third."""
    side, rng, m = 3 + int(4 * size**0.5), np.random.default_rng(0), pyo.ConcreteModel()
    buses = list(itertools.product(range(side), repeat=2))
    plants = [bus for bus in buses if (bus[0] + 2 * bus[1]) % 3 == 0]
    m.v, m.angle = pyo.Var(buses, bounds=(0.9, 1.1), initialize=1), pyo.Var(buses, initialize=0)
    m.p, m.q = (pyo.Var(plants, bounds=limits, initialize=0.5) for limits in ((0, 2), (-1, 1)))
    m.angle[0, 0].fix(0)
    m.rows, set_of_plants = pyo.ConstraintList(), set(plants)
    for i, j in buses:
        active, reactive, v = rng.uniform(0.1, 0.5), 0.1, m.v[i, j]
        for other in ((i + 1, j), (i - 1, j), (i, j + 1), (i, j - 1)):
            if other in m.v:
                gap, both = m.angle[i, j] - m.angle[other], v * m.v[other]
                active += v**2 - both * (pyo.cos(gap) - 8 * pyo.sin(gap))
                reactive += 8 * v**2 - both * (8 * pyo.cos(gap) + pyo.sin(gap))
        for load, supply in ((active, m.p), (reactive, m.q)):
            m.rows.add(load == (supply[i, j] if (i, j) in set_of_plants else 0))
    m.goal = pyo.Objective(expr=sum(rng.uniform(1, 3) * p + p**2 for p in m.p.values()))
    return m


def heating(size):
    side, m = 4 + int(5 * size**0.5), pyo.ConcreteModel()
    cells = list(itertools.product(range(side), repeat=2))
    m.y, m.u = pyo.Var(cells, initialize=0), pyo.Var(cells, bounds=(0, 30), initialize=1)

    def balance(m, i, j):
        near = [m.y[c] for c in ((i + 1, j), (i - 1, j), (i, j + 1), (i, j - 1)) if c in m.y]
        return side**2 * (4 * m.y[i, j] - sum(near)) + m.y[i, j] ** 3 == m.u[i, j]

    m.rows = pyo.Constraint(cells, rule=balance)
    m.goal = pyo.Objective(expr=sum((m.y[c] - 1) ** 2 + 1e-3 * m.u[c] ** 2 for c in cells))
    return m


def transport(size):
    count, rng, m = 4 + int(8 * size**0.5), np.random.default_rng(0), pyo.ConcreteModel()
    places = range(count)
    m.flow = pyo.Var(places, places, bounds=(0, None), initialize=1 / count)
    m.supply = pyo.Constraint(places, rule=lambda m, i: sum(m.flow[i, :]) <= 1.2)
    m.demand = pyo.Constraint(places, rule=lambda m, j: sum(m.flow[:, j]) >= 1)
    m.goal = pyo.Objective(expr=sum(rng.random() * f + f**2 for f in m.flow.values()))
    return m


def growth(size):
    periods, m = range(50 * size), pyo.ConcreteModel()
    m.capital = pyo.Var(range(len(periods) + 1), bounds=(0.1, None), initialize=1)
    m.eaten = pyo.Var(periods, bounds=(0.01, None), initialize=0.5)
    m.capital[0].fix(1)
    m.rows = pyo.Constraint(
        periods,
        rule=lambda m, t: m.capital[t + 1] + m.eaten[t] <= m.capital[t] ** 0.3 + 0.9 * m.capital[t],
    )
    utility = sum(math.exp(-2 * t / len(periods)) * pyo.log(m.eaten[t]) for t in periods)
    m.goal = pyo.Objective(expr=utility, sense=pyo.maximize)
    return m


def entropy(size):
    points, m = np.linspace(-3, 3, 100 * size), pyo.ConcreteModel()
    m.p = pyo.Var(range(points.size), bounds=(1e-12, None), initialize=0.2)
    m.rows = pyo.ConstraintList()
    for power, moment in enumerate((1, 0.3, 1)):
        m.rows.add(sum(t**power * m.p[i] for i, t in enumerate(points)) * 6 / points.size == moment)
    m.goal = pyo.Objective(expr=-sum(p * pyo.log(p) for p in m.p.values()), sense=pyo.maximize)
    return m


def smoothing(size):
    count, rng, m = 100 * size, np.random.default_rng(0), pyo.ConcreteModel()
    data = np.sqrt(np.arange(count) / 100) + rng.standard_t(3, count) / 10
    m.y = pyo.Var(range(count), initialize=lambda _, i: i / count)
    m.rows = pyo.Constraint(range(count - 1), rule=lambda m, i: (0, m.y[i + 1] - m.y[i], 0.05))
    m.goal = pyo.Objective(expr=sum(pyo.sqrt(1 + (m.y[i] - y) ** 2) for i, y in enumerate(data)))
    return m


def equations(size):
    """Bratu's problem, with no objective."""
    count, m = 100 * size, pyo.ConcreteModel()
    m.y = pyo.Var(range(count + 1), initialize=0)
    m.y[0].fix(0)
    m.y[count].fix(0)
    m.rows = pyo.Constraint(
        range(1, count),
        rule=lambda m, i: (
            count * (m.y[i - 1] - 2 * m.y[i] + m.y[i + 1]) + pyo.exp(m.y[i]) / count == 0
        ),
    )
    return m


MODELS = (
    oscillator,
    reactor,
    pendulum,
    grid,
    heating,
    transport,
    growth,
    entropy,
    smoothing,
    equations,
)
SIZES = (1, 10, 150)
