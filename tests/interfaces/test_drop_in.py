"""What libraries expect of `minimize` beyond the answer."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning, rosen

from implicit_manifolds import Status, minimize, multistart
from implicit_manifolds.errors import InputError


def test_the_fields_of_trust_constr():
    rows = [NonlinearConstraint(lambda x: x @ x, 0, 1), LinearConstraint([[1, -1]], 0.3, 0.3)]
    arguments = {"constraints": rows, "bounds": [(-5, 5), (-5, 0.2)]}
    ours = minimize(rosen, [0.3, 0], **arguments)
    theirs = scipy.optimize.minimize(rosen, [0.3, 0], method="trust-constr", tol=1e-12, **arguments)
    for name in ("v", "constr"):
        assert_allclose(np.concatenate(ours[name]), np.concatenate(theirs[name]), atol=2e-3)
    assert_allclose(ours.grad, theirs.grad, atol=2e-3)
    assert_allclose(ours.lagrangian_grad, 0, atol=1e-6)
    assert ours.execution_time > 0


def test_a_given_gradient_takes_about_as_few_calls_as_slsqp():
    calls = []

    def cost(x):
        calls.append(x)
        value = (x[0] - 3) ** 2 + x[0] * x[1] + (x[1] + 4) ** 2
        return value, np.array([2 * x[0] - 6 + x[1], x[0] + 2 * x[1] + 8])

    assert minimize(cost, [3, -4], jac=True, bounds=[(-50, 50)] * 2).success
    assert len(calls) <= 12


def test_workers_take_the_differences():
    sizes, options = [], {"backend": "differences"}
    with ThreadPoolExecutor(2) as pool:

        def workers(function, points):
            sizes.append(len(points))
            return pool.map(function, points)

        threaded = minimize(rosen, np.zeros(4), options=options | {"workers": workers})
    alone = minimize(rosen, np.zeros(4), options=options)
    assert sum(sizes) > alone.nfev / 2
    for result in (threaded, minimize(rosen, np.zeros(4), options=options | {"workers": 2})):
        assert (result.nfev, result.fun) == (alone.nfev, alone.fun)
    with pytest.raises(InputError, match="must pickle"):
        minimize(lambda x: x @ x, [1.0], options={"workers": 2})
    with pytest.raises(InputError, match="workers must"):
        minimize(rosen, [1.0, 1.0], options={"workers": 0})


def test_a_conflict_names_its_rows_and_bounds_alone():
    rows = [
        {"type": "ineq", "fun": lambda x: 10 - x @ x},
        {"type": "eq", "fun": lambda x: x[0] + x[1] - 3},
        {"type": "ineq", "fun": lambda x: x[2] - x[0]},
    ]
    result = minimize(rosen, np.zeros(3), bounds=[(0, 1), (0, 1), (0, 9)], constraints=rows)
    assert result.status is Status.INFEASIBLE
    assert (
        "These conflict: constraints[1], the bound x[0] <= 1 and the bound x[1] <= 1."
        in result.message
    )


def test_a_conflict_of_curved_rows():
    discs = NonlinearConstraint(lambda x: [x @ x, x[0], (x - 3) @ (x - 3)], -np.inf, [1, 9, 1])
    message = minimize(rosen, np.zeros(2), constraints=discs).message
    assert "These conflict: constraints[0][0] and constraints[0][2]." in message


@pytest.mark.parametrize(
    ("wrong", "right"), [("max_iter", "maxiter"), ("tolerance", "tol"), ("display", "disp")]
)
def test_a_misspelt_option(wrong, right):
    with pytest.warns(OptimizeWarning, match=f"did you mean '{right}'"):
        minimize(rosen, [0, 0], options={wrong: 1})


def test_a_misspelt_key():
    for row, key in (({"type": "eq", "func": sum}, "fun"), ({"Type": "eq", "fun": sum}, "type")):
        with pytest.raises(InputError, match=f"did you mean '{key}'"):
            minimize(rosen, [0, 0], constraints=row)
    with pytest.warns(OptimizeWarning, match="did you mean 'jac'"):
        minimize(rosen, [0, 0], constraints={"type": "eq", "fun": sum, "jacobian": np.ones_like})


def test_nan_in_the_data_is_suggested():
    data = np.array([1.0, np.nan])
    of_cost = minimize(lambda x: x @ data, [0, 0]).message
    of_row = minimize(rosen, [0, 0], constraints={"type": "eq", "fun": lambda x: x @ data}).message
    assert all(word in of_cost for word in ("data", "from fun"))
    assert all(word in of_row for word in ("data", "constraints[0]"))


@pytest.mark.parametrize("bounds", [None, [(-2, 2)], [(None, 2)]])
def test_multistart_with_scipys_arguments(bounds):
    problem = {"fun": lambda x: (x[0] ** 2 - 1) ** 2 + x[0] / 2, "x0": [0.3], "bounds": bounds}
    minima = multistart(problem, 12, progress=False)
    assert_allclose([each.x[0] for each in minima], np.sort(np.roots([4, 0, -4, 0.5]))[::2], 1e-6)
    assert sum(minima.counts) == 12
    assert "2 distinct minima" in repr(minima)
    assert multistart(problem, 12, progress=False, n_jobs=2).counts == minima.counts
    with pytest.raises(InputError, match="did you mean 'bounds'"):
        multistart(problem | {"bound": None})
