"""The graphs of .nl files against Pyomo's own values, and files that are damaged."""

import io
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pyomo.repn.plugins.nl_writer import NLWriter
from scipy.optimize import approx_fprime

from implicit_manifolds.interfaces.ampl.reader import NlError, read_nl

UNARY = "sin cos tan sinh cosh tanh asin acos atan asinh atanh exp log log10 sqrt floor ceil"
HEADER = "g3 1 1 0\n{} 0 1 0 0\n0 1\n0 0\n0 1 0\n0 0 0 1\n0 0 0 0 0\n0 0\n0 0\n0 0 0 0 0\n"


def every_operator():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1), initialize=0.3), pyo.Var(initialize=0.6)
    x, y = m.x, m.y
    m.shared = pyo.Expression(expr=x * y + x / 4 + 0.01)
    bodies = [getattr(pyo, name)(m.shared / 2) + y for name in UNARY.split()]
    bodies += [pyo.acosh(2 + x), abs(x - y), x / y, x**y, 2**x, x**2.5, -(x**2), 3 / x, x - 2 * y]
    bodies += [
        pyo.Expr_if(condition, pyo.log(x), pyo.exp(y))
        for condition in (x <= y, x > y, x == y, pyo.inequality(0.2, x, 0.5))
    ]
    bodies += [pyo.Expr_if(x >= 2, y**2, x), sum(x**k for k in range(12))]
    m.rows = pyo.Constraint(range(len(bodies)), rule=lambda _, i: bodies[i] <= 9)
    m.goal = pyo.Objective(expr=m.shared**2)
    text = io.StringIO()
    return text, NLWriter().write(m, text, linear_presolve=False)


TEXT, INFO = every_operator()
CONTENT = TEXT.getvalue().encode()


def of_one_variable(body, variables=1):
    return f"{HEADER.format(variables)}O0 0\n{body}b\n3\n".encode()


@given(st.integers(0, 999))
def test_values_and_derivatives_agree_with_pyomo(seed):
    def truth(x):
        for variable, value in zip(INFO.variables, x, strict=True):
            variable.set_value(value)
        return np.array([pyo.value(row.body) - 9 for row in INFO.constraints])

    x, model = np.random.default_rng(seed).uniform(0.1, 0.9, 2), read_nl(CONTENT)
    graph, weights = model.rows, np.ones(model.rows.rows)
    with np.errstate(all="ignore"):
        assert_allclose(graph.at(x).values - model.limits.upper, truth(x), atol=1e-12)
        assert_allclose(graph.jacobian(graph.at(x)), approx_fprime(x, truth), 1e-5, 1e-5)
        second = approx_fprime(x, lambda y: graph.pull(graph.at(y), weights))
        found = graph.hessian(graph.at(x), weights)[0].times_columns(np.eye(2))
    assert_allclose(found, second, 1e-4, 1e-4)


@pytest.mark.parametrize(
    ("body", "value"),
    [
        ("o11 3 v0 n9 n8", 7),
        ("o12 2 v0 n9", 9),
        ("o4 v0 n4", 3),
        ("o55 v0 n2", 3),
        ("o6 v0 n5", 2),
        ("o1 n1 v0", -6),
        ("o35 o20 o29 v0 n8 o30 v0 n1 n1 n2", 1),
        ("o35 o34 o28 v0 n1 o43 o16 v0 v0", 7),
        ("o4 o16 v0 n4", -3),
        ("o57 o3 v0 n3 n2", 2.33),
        ("o58 o3 v0 n-6 n1", -1.1),
        ("o64 3 n-1 n-2 n0.5 n3 n2 v0", 9.5),
        ("o64 2 n3 n-9 n1 o16 v0", -7),
        ("o64 3 n1 n-9 n-2 n2.5 n0 o16 v0", 14),
        ("o79 v0", 1 / (1 + np.exp(-7))),
        ("o80 o16 v0 n1.5", -(7**1.5)),
        ("o80 n-2 v0", -128),
    ],
)
def test_operators_that_only_ampl_writes(body, value):
    model = read_nl(of_one_variable(body.replace(" ", "\n") + "\n"))
    with np.errstate(all="ignore"):
        assert model.cost.at(np.array([7.0])).values == pytest.approx([value])


@pytest.mark.parametrize(
    ("body", "x", "value"),
    [
        ("o13 o3 v0 n49", 49, 1),
        ("o13 o3 v0 v0", 49, 1),
        ("o13 o3 n49 n49", 0, 1),
        ("o13 o0 o3 o2 n2 v0 n49 n-1", 49, 1),
        ("o55 v0 n49", 49, 1),
        ("o4 v0 n49", 49, 0),
        ("o4 v0 n0.1", 1, math.fmod(1, 0.1)),
        ("o13 o42 v0", 1000, 3),
        ("o13 o42 n1000", 0, 3),
        ("o14 o5 n10 v0", 3, 1000),
        ("o35 o28 o3 v0 n49 n1 n5 n6", 49, 5),
        ("o0 o13 v2 o13 v2", 49, 2),
    ],
)
def test_a_staircase_rounds_as_ampl_does(body, x, value):
    """v1 is x / 49, and v2 is v1 again."""
    defined = b"V1 0 0\no3\nv0\nn49\nV2 0 0\nv1\nO0"
    model = read_nl(of_one_variable(body.replace(" ", "\n") + "\n").replace(b"O0", defined))
    with np.errstate(all="ignore"):
        assert model.cost.at(np.array([x], float)).values == pytest.approx([value], abs=1e-15)


@pytest.mark.parametrize("x", [-0.7, 0.0, 1.3])
def test_the_slopes_of_a_signed_power(x):
    graph = read_nl(of_one_variable("o80\nv0\nn2.5\n")).cost
    point, one = graph.at(np.array([x])), np.ones(1)
    assert_allclose(graph.pull(point, one), 2.5 * abs(x) ** 1.5)
    assert_allclose(graph.hessian(point, one)[0](one), 3.75 * np.sign(x) * abs(x) ** 0.5)


def test_a_refused_operator_is_named():
    with pytest.raises(NlError, match="line 12: alldiff is not supported"):
        read_nl(of_one_variable("o74\n2\nv0\nv0\n"))


def test_deep_nesting():
    depth = 20_000
    graph = read_nl(of_one_variable("o0\no41\nv0\no16\n" * depth + "v0\n")).cost
    assert graph.at(np.array([0.5])).values == pytest.approx([0.5])


def test_a_header_that_claims_too_much():
    with pytest.raises(NlError, match="header claims"):
        read_nl(of_one_variable("v0\n", variables=10**12))


@given(st.integers(0, len(CONTENT) - 1))
def test_any_cut_is_noticed(length):
    with pytest.raises(NlError, match=r"^line \d+: [^\n]+$"):
        read_nl(CONTENT[:length])


@given(st.integers(0, 10**6))
def test_damage_gives_a_model_or_one_line(seed):
    rng = np.random.default_rng(seed)
    words = [
        "",
        "-1",
        "o54",
        "o99",
        "v77",
        "n",
        "nan",
        "9" * 30,
        "C0",
        "V9 1 0",
        "J0 -2",
        "\xff",
        "0",
    ]
    for _ in range(20):
        lines = CONTENT.split(b"\n")
        lines[rng.integers(len(lines))] = str(rng.choice(words)).encode()
        try:
            outcome = read_nl(b"\n".join(lines)).start.size
        except NlError as error:
            outcome = str(error)
        assert outcome == 2 or (outcome.startswith("line ") and "\n" not in outcome)
