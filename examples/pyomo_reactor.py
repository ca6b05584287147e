"""A batch reactor in Pyomo.DAE: the temperature profile that makes the most of B in A → B → C."""

import os
import sysconfig

import pyomo.environ as pyo
from pyomo import dae

# Pyomo finds the command on the PATH, where an activated environment has put it already.
os.environ["PATH"] = sysconfig.get_path("scripts") + os.pathsep + os.environ.get("PATH", "")

m = pyo.ConcreteModel()
m.t = dae.ContinuousSet(bounds=(0, 1))
m.a, m.b = pyo.Var(m.t, initialize=1), pyo.Var(m.t, initialize=0)
m.kelvin = pyo.Var(m.t, bounds=(298, 398), initialize=340)
m.da, m.db = dae.DerivativeVar(m.a), dae.DerivativeVar(m.b)
m.first = pyo.Expression(m.t, rule=lambda m, t: 4000 * pyo.exp(-2500 / m.kelvin[t]) * m.a[t] ** 2)
m.second = pyo.Expression(m.t, rule=lambda m, t: 620_000 * pyo.exp(-5000 / m.kelvin[t]) * m.b[t])
m.of_a = pyo.Constraint(m.t, rule=lambda m, t: m.da[t] == -m.first[t])
m.of_b = pyo.Constraint(m.t, rule=lambda m, t: m.db[t] == m.first[t] - m.second[t])
m.a[0].fix(1)
m.b[0].fix(0)
m.product = pyo.Objective(expr=m.b[1], sense=pyo.maximize)
pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=40, ncp=3)

pyo.assert_optimal_termination(pyo.SolverFactory("lfpsqp").solve(m, tee=True))
assert abs(m.product() - 0.6108) < 1e-4
