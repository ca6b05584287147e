"""Real Pyomo, through the installed command."""

import os
import sysconfig

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae, mpec
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.opt import TerminationCondition

from implicit_manifolds.interfaces.ampl.command import main
from implicit_manifolds.pyomo import Lfpsqp


@pytest.fixture
def solve(monkeypatch):
    monkeypatch.setenv("PATH", sysconfig.get_path("scripts"), prepend=os.pathsep)
    return lambda model, **more: pyo.SolverFactory("lfpsqp").solve(model, **more).solver


def consumer(sense=pyo.maximize):
    """With x = (2, 5, 1) at the answer, where the utility's slopes are (0.5, 0.4, 3)."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=lambda _, i: [(2, None), (0, None), (0, 1)][i], initialize=1.0)
    m.utility = pyo.Expression(expr=sum((i + 1) * pyo.log(m.x[i]) for i in range(3)))
    m.goal = pyo.Objective(expr=-sense * m.utility, sense=sense)
    m.budget = pyo.Constraint(expr=(0, 2 * m.x[0] + m.x[1] + m.x[2], 10))
    m.enough = pyo.Constraint(expr=m.utility >= -5)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
    for side in "LU":
        m.add_component(f"ipopt_z{side}_out", pyo.Suffix(direction=pyo.Suffix.IMPORT))
        m.add_component(f"ipopt_z{side}_in", pyo.Suffix(direction=pyo.Suffix.EXPORT))
    return m


def written(model, folder, name="model"):
    path = folder / f"{name}.nl"
    model.write(str(path), io_options={"symbolic_solver_labels": True})
    return str(path)


@pytest.mark.parametrize("sense", [pyo.maximize, pyo.minimize])
def test_duals_are_the_slopes_of_the_objective(solve, sense):
    m = consumer(sense)
    assert solve(m).termination_condition == TerminationCondition.optimal
    assert [v.value for v in m.x.values()] == pytest.approx([2, 5, 1], abs=1e-6)
    duals = [m.dual[m.budget], m.dual[m.enough], m.ipopt_zL_out[m.x[0]], m.ipopt_zU_out[m.x[2]]]
    assert duals == pytest.approx(-sense * np.array([0.4, 0, -0.3, 2.6]), abs=1e-6)


@pytest.mark.parametrize("with_bounds", [True, False])
def test_given_duals_warm_start_the_run(solve, with_bounds):
    m = consumer()
    solve(m)
    if with_bounds:
        m.ipopt_zL_in.update(m.ipopt_zL_out)
        m.ipopt_zU_in.update(m.ipopt_zU_out)
    m.budget.set_value((0, m.budget.body, 10.01))
    assert solve(m, options={"max_iter": 1}).termination_condition == TerminationCondition.optimal
    assert m.x[1].value == pytest.approx(5.01)


@pytest.mark.parametrize("name", ["lfpsqp", "ipopt"])
def test_the_newer_interface(name, caplog):
    """It reads the log, and passes some options in a file."""
    executable = os.path.join(sysconfig.get_path("scripts"), "lfpsqp")
    solver, m = (
        SolverFactory(name, **({"executable": executable} if name == "ipopt" else {})),
        consumer(),
    )
    caplog.clear()
    result = solver.solve(m, time_limit=60, solver_options={"tol": 1e-9, "max_wall_time": 50})
    assert result.incumbent_objective == pytest.approx(np.log(50))
    assert result.solution_loader.get_duals()[m.budget] == pytest.approx(0.4)
    log = result.extra_info.iteration_log
    assert len(log) == result.extra_info.iteration_count + 1
    assert log[-1]["objective"] == pytest.approx(np.log(50))
    if name == "lfpsqp":
        assert isinstance(solver, Lfpsqp)
        assert solver.available()
        assert not caplog.records


def test_collocation(solve):
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.x, m.u, m.spent = (pyo.Var(m.t) for _ in range(3))
    m.dx, m.rate = dae.DerivativeVar(m.x), dae.DerivativeVar(m.spent)
    m.motion = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t])
    m.spending = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == m.x[t] ** 2 + m.u[t] ** 2)
    m.x[0].fix(1)
    m.spent[0].fix(0)
    m.goal = pyo.Objective(expr=m.spent[1])
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=20, ncp=3)
    solve(m)
    assert m.goal() == pytest.approx(np.tanh(1), abs=1e-7)


def test_each_ending_has_its_condition(solve):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=3)
    m.root = pyo.Constraint(expr=m.x**3 == 8)
    assert solve(m).termination_condition == TerminationCondition.optimal
    assert m.x.value == pytest.approx(2)
    m.x.setub(1)
    ending = solve(m, symbolic_solver_labels=True)
    assert ending.termination_condition == TerminationCondition.infeasible
    assert "root and the bound x <= 1" in ending.message
    m.root.deactivate()
    m.goal = pyo.Objective(expr=m.x)
    assert solve(m).termination_condition == TerminationCondition.unbounded
    limited = solve(consumer(), options={"max_iter": 0})
    assert limited.termination_condition == TerminationCondition.maxIterations


def test_a_failure_is_a_solver_error(solve):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=-3, bounds=(-5, -1))
    m.goal = pyo.Objective(expr=pyo.log(m.x))
    ending = solve(m, load_solutions=False)
    assert ending.termination_condition == TerminationCondition.internalSolverError
    assert "NaN" in ending.message


def test_by_hand(tmp_path, capsys, monkeypatch):
    path = written(consumer(), tmp_path, "un modèle")
    content = (tmp_path / "un modèle.nl").read_bytes()
    (tmp_path / "un modèle.nl").write_bytes(b"\xef\xbb\xbf" + content.replace(b"\n", b"\r\n"))
    assert main([path]) == 0
    shown = capsys.readouterr().out
    assert "Iteration" in shown
    assert f"Objective  {np.log(50):.6f}" in shown
    assert not list(tmp_path.glob("*.sol*"))
    monkeypatch.setenv("lfpsqp_options", "max_iter=0 print_level 0")
    assert main([path]) == 1
    assert main([path, "-AMPL", "max_iter=50"]) == 0
    assert not capsys.readouterr().out
    assert "objno 0 0" in (tmp_path / "un modèle.sol").read_text()
    for wrong, word in (("tol=fine", "tol"), ("tol", "name=value"), ("steps=long", "steps")):
        assert main([path, wrong]) == 2
        assert word in capsys.readouterr().err
    assert main([str(tmp_path / "missing")]) == 2


@pytest.mark.parametrize("flag", ["-v", "--help"])
def test_flags(flag, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([flag])
    assert "lfpsqp" in capsys.readouterr().out


@pytest.mark.parametrize("cause", ["integer", "complementarity", "external", "ends"])
def test_refusals_take_one_line_and_leave_no_solution(cause, tmp_path, capsys):
    m = consumer()
    if cause == "integer":
        m.x[0].domain = pyo.Integers
    if cause == "complementarity":
        m.y = pyo.Var()
        m.either = mpec.Complementarity(expr=mpec.complements(m.y >= 0, m.x[1] >= 1))
        pyo.TransformationFactory("mpec.nl").apply_to(m)
    path, file = written(m, tmp_path), tmp_path / "model.nl"
    text = file.read_text()
    changed = {"external": text + "F0 1 -1 f\n", "ends": text[:-30]}
    file.write_text(changed.get(cause, text))
    (tmp_path / "model.sol").write_text("from an earlier run")
    assert main([path, "-AMPL"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line.partition(": line ")[2]
    assert not list(tmp_path.glob("*.sol*"))


def test_kinks_are_lifted(solve):
    m, targets = pyo.ConcreteModel(), np.linspace(-2, 2, 600)
    m.x = pyo.Var(range(600), initialize=1.0)
    m.goal = pyo.Objective(
        expr=sum((m.x[i] - t) ** 2 / 2 + abs(m.x[i]) for i, t in enumerate(targets))
    )
    assert solve(m).termination_condition == TerminationCondition.optimal
    truth = targets - np.clip(targets, -1, 1)
    assert [v.value for v in m.x.values()] == pytest.approx(truth, abs=1e-5)
