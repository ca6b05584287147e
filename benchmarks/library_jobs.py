"""Small jobs on the public API of libraries that call scipy.optimize.minimize.

Each imports its library and makes its data, and returns the part to be timed. That returns the
value that the library minimised, or NaN if it reports a failure.
"""

import functools

import numpy as np


def _openmdao(build, optimizer="SLSQP", **options):
    import openmdao.api as om

    problem = om.Problem(reports=False)
    start = build(om, problem.model)
    problem.driver = om.ScipyOptimizeDriver(optimizer=optimizer, disp=False, **options)
    problem.setup()
    for name, value in start.items():
        problem.set_val(name, value)
    problem.final_setup()

    def run():
        result = problem.run_driver()
        cost = next(iter(problem.driver.get_objective_values().values())).item()
        return cost if result.success else np.nan

    return run


def _paraboloid(om, model, **limits):
    formulas = ["f = (x - 3)**2 + x * y + (y + 4)**2 - 3", "g = x + y"]
    model.add_subsystem("parts", om.ExecComp(formulas), promotes=["*"])
    for name in "xy":
        model.add_design_var(name, lower=-50, upper=50)
    model.add_objective("f")
    if limits:
        model.add_constraint("g", **limits)
    return {"x": 3.0, "y": -4.0}


def _sellar(om, model):
    from openmdao.test_suite.components.sellar import SellarDerivatives

    solvers = {
        "nonlinear_solver": om.NonlinearBlockGS(iprint=-1),
        "linear_solver": om.DirectSolver(),
    }
    sellar = model.add_subsystem("sellar", SellarDerivatives(), promotes=["*"])
    for name, solver in solvers.items():
        setattr(sellar, name, solver)
    model.add_design_var("z", lower=np.array([-10.0, 0.0]), upper=10.0)
    model.add_design_var("x", lower=0.0, upper=10.0)
    model.add_objective("obj")
    for name in ("con1", "con2"):
        model.add_constraint(name, upper=0.0)
    return {}


def _beam(om, model, count=20):
    arrays = {"h": np.ones(count), "moment": np.linspace(1, 0.05, count)}
    formulas = ["compliance = sum(moment**2 / h**3) / 1000", "volume = sum(h)"]
    model.add_subsystem("beam", om.ExecComp(formulas, **arrays), promotes=["*"])
    model.add_design_var("h", lower=0.01, upper=10.0)
    model.add_objective("compliance")
    model.add_constraint("volume", equals=count / 10)
    return {}


def _returns(count=1500):
    rng, variance, returns = np.random.default_rng(0), 1.0, []
    for shock in rng.standard_t(8, count) * 0.87:
        returns.append(variance**0.5 * shock)
        variance = 0.05 + (0.05 + 0.08 * (shock < 0)) * returns[-1] ** 2 + 0.86 * variance
    return np.array(returns)


def _arch(**model):
    from arch import arch_model

    built = arch_model(_returns(), **model)

    def run():
        fit = built.fit(disp="off", show_warning=False)
        return np.nan if fit.convergence_flag else -fit.loglikelihood

    return run


def _statsmodels(name, method):
    import statsmodels.api as sm

    rng = np.random.default_rng(0)
    exog = sm.add_constant(rng.normal(size=(2000, 5)))
    index = exog @ rng.normal(size=6) / 2
    if name == "SARIMAX":
        model = sm.tsa.SARIMAX(
            np.convolve(rng.normal(size=300), 0.7 ** np.arange(9)), order=(1, 0, 1)
        )
    elif name == "Logit":
        model = sm.Logit(rng.logistic(index) > 0, exog)
    else:
        model = sm.NegativeBinomial(rng.poisson(np.exp(index) * rng.gamma(2, 0.5, 2000)), exog)

    def run():
        fit = model.fit(method="minimize", min_method=method, maxiter=500, disp=False)
        return -fit.llf if fit.mle_retvals["converged"] else np.nan

    return run


def _smoothing():
    from statsmodels.tsa.holtwinters import ExponentialSmoothing

    t = np.arange(96)
    series = (
        50 + t / 2 + 8 * np.sin(t * np.pi / 2) + np.random.default_rng(0).normal(size=96).cumsum()
    )
    model = ExponentialSmoothing(series, trend="add", seasonal="add", seasonal_periods=4)
    return lambda: model.fit().sse


def _control(method, *, is_linear):
    import control
    from control import optimal

    def bicycle(t, x, u, params):
        return np.array([u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[0] / 3 * np.tan(u[1])])

    if is_linear:
        system = control.ss([[1, 1], [0, 1]], [[0.5], [1]], np.eye(2), 0, dt=1)
        times, start, more = np.arange(10), [4.0, 0.0], {}
        cost = optimal.quadratic_cost(system, np.eye(2), np.eye(1))
        limits = [optimal.input_range_constraint(system, [-0.7], [0.7])]
    else:
        system = control.nlsys(bicycle, None, inputs=2, states=3)
        times, start, goal = np.linspace(0, 10, 10), [0.0, -2.0, 0.0], [100.0, 2.0, 0.0]
        cost = optimal.quadratic_cost(system, np.diag([0, 0, 0.1]), np.eye(2), goal, [10, 0])
        limits = [optimal.input_range_constraint(system, [8, -0.1], [12, 0.1])]
        final = optimal.quadratic_cost(system, 1000 * np.eye(3), None, goal)
        more = {"terminal_cost": final, "initial_guess": np.array([10.0, 0.0])}

    def run():
        result = optimal.solve_optimal_trajectory(
            system,
            times,
            start,
            cost,
            limits,
            trajectory_method=method,
            print_summary=False,
            **more,
        )
        return result.cost if result.success else np.nan

    return run


def _portfolio(kind, count=20):
    from pypfopt import EfficientFrontier, objective_functions

    rng = np.random.default_rng(0)
    loadings, means = rng.normal(size=(count, 3)) / 8, rng.uniform(0.02, 0.2, count)
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.02, 0.08, count))

    def parity(weights, covariance):
        risks = weights * (covariance @ weights)
        return 1e4 * np.sum((risks[:, None] - risks) ** 2)

    cost, args = {
        "sharpe": (objective_functions.sharpe_ratio, (means, covariance)),
        "parity": (parity, (covariance,)),
    }[kind]

    def run():
        weights = EfficientFrontier(means, covariance).nonconvex_objective(cost, args)
        return cost(np.array(list(weights.values())), *args)

    return run


def _lmfit(method):
    from lmfit.models import GaussianModel, LinearModel

    x, model = np.linspace(0, 10, 400), GaussianModel() + LinearModel()
    y = 8 * np.exp(-((x - 5.5) ** 2)) + 0.3 * x + np.random.default_rng(0).normal(0, 0.2, 400)
    start = model.make_params(amplitude=10, center=5, sigma=1, slope=0.1, intercept=0.5)

    def run():
        fit = model.fit(y, start, x=x, method=method, calc_covar=False)
        return fit.chisqr if fit.success else np.nan

    return run


def _scikit_learn(kind):
    from sklearn import datasets, gaussian_process, linear_model, metrics, preprocessing

    if kind == "process":
        x = np.linspace(0, 10, 150)[:, None]
        y = np.sin(x[:, 0]) + np.random.default_rng(0).normal(0, 0.2, 150)
        kernel = 1.0 * gaussian_process.kernels.RBF() + gaussian_process.kernels.WhiteKernel()
        model = gaussian_process.GaussianProcessRegressor(kernel)
        return lambda: -model.fit(x, y).log_marginal_likelihood_value_
    x, y = getattr(datasets, f"load_{kind}")(return_X_y=True)
    x = preprocessing.scale(x)

    def poisson():
        model = linear_model.PoissonRegressor().fit(x, y)
        return metrics.mean_poisson_deviance(y, model.predict(x)) + np.sum(model.coef_**2)

    def logistic():
        model = linear_model.LogisticRegression().fit(x, y)
        return metrics.log_loss(y, model.predict_proba(x)) + np.sum(model.coef_**2) / 2 / len(y)

    return poisson if kind == "diabetes" else logistic


job = functools.partial
JOBS = {
    "OpenMDAO, paraboloid": job(_openmdao, _paraboloid),
    "OpenMDAO, with an equality": job(_openmdao, job(_paraboloid, equals=2.0)),
    "OpenMDAO, with a range": job(_openmdao, job(_paraboloid, lower=0.0, upper=10.0)),
    "OpenMDAO, L-BFGS-B": job(_openmdao, _paraboloid, "L-BFGS-B"),
    "OpenMDAO, trust-constr": job(_openmdao, job(_paraboloid, lower=0.0), "trust-constr"),
    "OpenMDAO, Sellar": job(_openmdao, _sellar, tol=1e-8),
    "OpenMDAO, beam": job(_openmdao, _beam, tol=1e-9),
    "arch, GARCH": job(_arch),
    "arch, GJR with Student's t": job(_arch, o=1, dist="t"),
    "arch, EGARCH": job(_arch, vol="EGARCH", o=1),
    "arch, TARCH": job(_arch, o=1, power=1.0, mean="AR", lags=1),
    "statsmodels, logit": job(_statsmodels, "Logit", "BFGS"),
    "statsmodels, negative binomial": job(_statsmodels, "NegativeBinomial", "L-BFGS-B"),
    "statsmodels, SARIMAX": job(_statsmodels, "SARIMAX", "L-BFGS-B"),
    "statsmodels, Holt-Winters": _smoothing,
    "python-control, linear MPC": job(_control, "shooting", is_linear=True),
    "python-control, lane change": job(_control, "collocation", is_linear=False),
    "PyPortfolioOpt, Sharpe ratio": job(_portfolio, "sharpe"),
    "PyPortfolioOpt, risk parity": job(_portfolio, "parity"),
    "lmfit, L-BFGS-B": job(_lmfit, "lbfgsb"),
    "lmfit, SLSQP": job(_lmfit, "slsqp"),
    "lmfit, Nelder-Mead": job(_lmfit, "nelder"),
    "lmfit, trust-constr": job(_lmfit, "trust-constr"),
    "scikit-learn, logistic": job(_scikit_learn, "breast_cancer"),
    "scikit-learn, multinomial": job(_scikit_learn, "digits"),
    "scikit-learn, Poisson": job(_scikit_learn, "diabetes"),
    "scikit-learn, Gaussian process": job(_scikit_learn, "process"),
}
