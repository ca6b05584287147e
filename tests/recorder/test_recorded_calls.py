"""Recorded derivatives against differences, over NumPy's calls and their keywords."""

import cmath
import copy
import math

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sparse_linalg
from numpy.testing import assert_allclose
from scipy import integrate, linalg, optimize, special, stats
from scipy.spatial import distance

from implicit_manifolds import ImplicitManifold, minimize
from implicit_manifolds.common.arrays import dense
from implicit_manifolds.recorder import record

X = np.random.default_rng(0).uniform(0.2, 0.9, 12)
A = np.random.default_rng(1).normal(size=(4, 12))
B = np.random.default_rng(2).normal(size=(108, 108)) / 100


def M(x):
    return x.reshape(3, 4)


def T(x):
    return x.reshape(2, 3, 2)


def S(x):
    """Not symmetric, but positive definite in either triangle."""
    return x[:9].reshape(3, 3) + 3 * np.eye(3)


def Z(x):
    return x[:6] + 1j * x[6:]


UNARY = """sqrt cbrt square reciprocal exp exp2 expm1 log log2 log10 log1p sin cos tan arcsin arccos
    arctan sinh cosh tanh arcsinh arctanh deg2rad degrees abs fabs positive negative sinc"""
SPECIAL = "gammaln gamma digamma erf erfc expit log_expit logit ndtr log_ndtr ndtri entr"
BINARY = "np.hypot np.arctan2 np.logaddexp np.power np.float_power np.maximum np.fmin np.remainder"
BINARY += " special.xlogy special.xlog1py special.rel_entr special.kl_div special.betaln"
CALLS = """
np.sum(M(x), axis=-1); np.sum(M(x), 0, keepdims=True); np.sum(T(x), axis=(0, -1))
np.sum(x**2, where=x > 0.5); M(x).sum(1); np.nansum(x); np.mean(M(x), axis=-2)
np.mean(M(x), 1, where=M(x) > 0.3); np.average(M(x), 0, weights=x[:3]); np.average(x, weights=x)
np.var(x, correction=1); np.var(M(x), axis=-1, ddof=1); M(x).std(0, keepdims=True); np.var(Z(x))
np.max(M(x), axis=0); x.min(); np.ptp(M(x), -1); np.prod(M(x), axis=-1)
np.prod(x - X[3] + x[3] * 0)
np.cumsum(M(x), 0); np.cumsum(M(x)); np.cumsum(T(x), axis=-2); np.cumprod(M(x), -1); x.cumprod()
np.repeat(M(x), 2, axis=-1); np.repeat(x[:3], [1, 2, 3]); M(x).repeat(2, -2); np.tile(x[:2], (2, 3))
np.transpose(T(x), (-1, 0, 1)); T(x).transpose(1, -1, 0); T(x).T; T(x).mT; np.swapaxes(T(x), 0, -2)
np.moveaxis(T(x), 0, -1); np.roll(M(x), (1, 2), (0, 1)); np.flip(M(x), -1); np.rot90(M(x))
np.diag(x[:3], 1); np.diag(M(x), -1); np.diagonal(T(x), 0, 0, 2); np.trace(M(x), 1)
np.triu(M(x), 1)
np.take(M(x), [0, 0, 2], axis=1); np.delete(x, 3); np.insert(x, 2, x[0]); np.sort(M(x), 0)
np.sort(x)
np.pad(x, 2); np.pad(M(x), 1, "edge"); np.broadcast_to(x[:4], (2, 4)); np.split(x, [2, 5])[1]
x.reshape(3, 4, order="F"); M(x).ravel("F"); M(x).flatten(); np.expand_dims(x, -1); np.atleast_2d(x)
M(x)[None].squeeze(); M(x)[[0, 0, 2], 1:]; x[x > 0.5]; M(x)[..., ::-2]; x.copy(); copy.deepcopy(x)
np.concatenate([M(x), np.ones((3, 1))], axis=-1); np.concatenate([M(x), x], axis=None)
np.stack([x, x**2], axis=-1); np.hstack([x[0], x, 1.0]); np.dstack([M(x), M(x)]); np.append(M(x), 1)
np.array([x[0], x[1] ** 2]) * x[:2]; np.exp(np.array([x[0], x[1]])); sum(x**2); np.asarray(x) ** 2
np.diff(M(x), 2, 1); np.diff(x, prepend=0); np.trapezoid(x**2, dx=0.5)
np.trapezoid(M(x), x[:3], axis=0)
np.where(M(x) > 0.5, x[:4], 1.0); np.where(x > 0.5, x[0], x); np.clip(x, 0.4, 0.6)
x.clip(max=x[0] + 0.01)
np.polyval(x[:3], x); np.polyval([1, 2, 3], x); np.nan_to_num(x); np.full_like(x, x[0]); 2**x; x**0
x.dot(x); np.dot(A, x); x @ A.T; M(x) @ M(x).T; np.dot(x[0], x); T(x) @ x[:2]
np.dot(T(x), M(x)[:2])
np.outer(M(x), x[:2]); np.inner(M(x), M(x)); np.kron(M(x), x[:2]); np.cross(x[:3], M(x).T)
np.einsum("ij,kj->ik", M(x), M(x)); np.tensordot(T(x), M(x), (1, 0)); np.subtract.outer(x, x[:2])
np.linalg.multi_dot([M(x), M(x).T, M(x)]); np.linalg.matrix_power(S(x), -2); np.linalg.det(S(x))
np.linalg.slogdet(S(x))[1]; np.linalg.inv(S(x)); np.linalg.solve(S(x), x[9:])
np.linalg.solve(S(x), M(x))
np.linalg.cholesky(S(x)); np.linalg.eigvalsh(S(x)); np.linalg.eigvalsh(S(x), "U")
np.linalg.eigh(S(x))[0]
np.linalg.svd(M(x), compute_uv=False); np.linalg.norm(M(x)); np.linalg.norm(M(x), 2)
np.linalg.norm(x, 1)
np.linalg.norm(M(x), "nuc"); np.linalg.norm(x, np.inf); np.linalg.norm(M(x), 3, -1, True)
np.linalg.norm(Z(x))
abs(Z(x)); np.angle(Z(x)); (Z(x) ** 2).imag; np.vdot(Z(x), A[0, :6] * Z(x) ** 2).imag
np.exp(1j * x).real
(Z(x).conj() @ (A[0, 0] * 1j + Z(x))).real; x.astype(float); anp.concatenate([x, anp.sin(x)])
np.linalg.eigh(S(x))[1] ** 2; np.linalg.svd(M(x), full_matrices=False)[0] ** 2
np.append(x, 1j).imag
"""
# Autograd has no rule for these, or a wrong one.
CALLS += """
np.linalg.cholesky(S(x), upper=True); np.add.reduce(x) ** 2; np.median(x); np.mean([x[0], x[1]])
np.interp(0.5, np.arange(12), x); np.interp(x, [0, 0.5, 1], [1, 0, 4]) ** 2; np.convolve(x, x)
np.convolve(x, [1, 2, 4, 8], "same") ** 2; np.einsum("ii", S(x)); special.logsumexp(M(x), 1)
anp.linalg.cholesky(S(x)); anp.var(x, correction=1); special.softmax(x); np.r_[x, 1:3, x[0]] ** 2
np.einsum("...j,jk,k", T(x), M(x)[:2], x[:4]); np.einsum("bij,bjk->bki", T(x), T(x).mT)
np.c_[x, x**2]; np.block([[M(x), M(x)]]); np.full(3, x[0]) ** 2; np.linspace(x[0], x[1], 4) ** 2
np.gradient(M(x) ** 2, 0.5)[1]; np.gradient(x**2, np.arange(12.0) ** 2, edge_order=2)
np.bincount(np.arange(12) % 5, x**2); np.select([x < 0.4, x < 0.7], [x, x**2], 1.0)
abs(np.fft.fft(x)); np.linalg.solve(S(x) + 1j * S(x).T, x[:3]).imag; (1 / Z(x) ** 0.5).real
np.linalg.eigvalsh(S(x) + 1j * S(x).T); np.linalg.det(np.outer(x[:6], x[6:]) + np.eye(6))
np.outer(x, np.ones(40)).T @ np.cos(np.outer(x, np.arange(50))); np.tile(x, 9) @ B @ np.tile(x, 9)
x[np.argsort(x)] * x[np.argmax(x)]; np.maximum.accumulate(x) ** 2; np.cov(M(x)); x[1:] ** x[0]
linalg.solve(S(x), x[:3]); distance.pdist(M(x)); integrate.simpson(x**2, x=np.arange(12.0))
integrate.cumulative_trapezoid(x**2, initial=0); stats.norm.logpdf(x[2:], x[0], x[1])
sp.csr_matrix(A) * x**2; sp.csc_array(A).dot(x**2); x[:4] ** 2 @ sp.coo_array(A); optimize.rosen(x)
sparse_linalg.spsolve(sp.csr_array(S(X)), x[:3] ** 2); sparse_linalg.aslinearoperator(A) @ x**2
A.dot(x) ** 2; np.ones((2, 12), int).dot(x**2); np.vectorize(math.erf)(x); np.fromiter(x**2, float)
[math.atan2(*x[:2]), math.hypot(*x), math.log(*x[:2]), math.dist(x[:6], x[6:]), math.prod(x)]
[max(x), min(x[0], x[1], 0.5), abs(x[0] - 1), x[0] % 0.1, float(x[0]) ** 3, math.fsum(x**2)]
[cmath.exp(complex(x[0], x[1])).real, abs(cmath.rect(x[0], x[1]) - 1), sorted(x)[1] ** 2]
"""
CASES = [
    *(f"np.{name}(x)" for name in UNARY.split()),
    *(f"special.{name}(x)" for name in SPECIAL.split()),
    *(f"{name}(M(x), x[:4] ** 2 + 0.05)" for name in BINARY.split()),
    *(call.strip() for call in CALLS.replace("\n", ";").split(";") if call.strip()),
]


def central(function, step):
    return np.array([(function(X + h) - function(X - h)) / (2 * step) for h in step * np.eye(12)]).T


def compiled(call):
    modules = (
        anp,
        cmath,
        copy,
        distance,
        integrate,
        linalg,
        math,
        optimize,
        sp,
        sparse_linalg,
        stats,
    )
    names = "anp cmath copy distance integrate linalg math optimize sp sparse_linalg stats"
    return eval(
        f"lambda x: {call}",
        globals() | dict(zip(names.split(), modules, strict=True)) | {"special": special},
    )


@pytest.mark.parametrize("backend", ["auto", "autograd"])
@pytest.mark.parametrize("call", CASES)
def test_both_derivatives_agree_with_differences(call, backend):
    function = compiled(call)
    assert record([function], X).faults == {}
    manifold = ImplicitManifold(12, c=function, backend=backend)
    jacobian = dense(manifold.c_jacobian(X))
    assert_allclose(jacobian, central(lambda x: np.ravel(function(x)), 1e-6), atol=1e-7, rtol=1e-7)
    weights, vector = np.cos(np.arange(len(jacobian))), A[1]
    hessian = central(lambda x: weights @ manifold.c_jacobian(x), 1e-6)
    assert_allclose(manifold.c_hessian_product(X, weights, vector), hessian @ vector, 1e-5, 1e-6)


@pytest.mark.parametrize(
    "call",
    [
        "np.sum(x, initial=1.0) ** 2",
        "linalg.expm(S(x) / 5)",
        "special.j0(x)",
        "np.polyfit(x, x**3, 1)",
    ],
)
def test_what_has_no_rule_goes_to_differences(call):
    function = compiled(call)
    expected = central(lambda x: np.ravel(function(x)), 1e-6)
    assert_allclose(ImplicitManifold(12, c=function).c_jacobian(X), expected, atol=1e-7)


def test_a_tall_jacobian_through_eigenvectors():
    def weights(x):
        return (np.linalg.eigh(np.diag([0.0, 1, 3]) + x[0] * np.ones((3, 3)))[1] ** 2).ravel()

    rows = {"type": "eq", "fun": lambda x: weights(x) - weights([0.2])}
    for backend in ("auto", "autograd"):
        result = minimize(lambda x: x @ x, [0.3], constraints=rows, options={"backend": backend})
        assert result.success
        assert_allclose(result.x, 0.2)


@pytest.mark.parametrize("backend", ["auto", "autograd"])
def test_real_and_complex_values_in_one_array(backend):
    result = minimize(
        lambda x: np.sum(np.abs(np.append(x, 1j) - 1) ** 2),
        [0.0, 0.0],
        options={"backend": backend},
    )
    assert result.success
    assert_allclose(result.x, 1)


def test_pandas_operands_are_recorded_whole_or_not_at_all():
    pd = pytest.importorskip("pandas")
    frame, series = pd.DataFrame(np.diag(np.arange(1.0, 41))), pd.Series(np.ones(40))
    result = minimize(lambda x: x.dot(frame).dot(x) - 2 * np.sum(series * x), np.zeros(40))
    assert result.derivatives["fun"].startswith("first: recorded graph")
    assert_allclose(result.x, 1 / np.arange(1, 41), atol=1e-7)
    # A Series takes its variance over n - 1, and an array over n.
    result = minimize(lambda x: (series * x - np.arange(40)).var() + x @ x / 39, np.zeros(40))
    assert_allclose(result.x, (np.arange(40) - 19.5) / 2, atol=1e-5)


def test_large_arrays_of_data_stay_whole(rng):
    features = rng.normal(size=(20_000, 3))
    labels = special.expit(features @ [1.0, -2.0, 0.5])
    result = minimize(
        lambda w: np.mean((special.expit(np.dot(features, w)) - labels) ** 2), np.zeros(3)
    )
    assert result.derivatives["fun"].startswith("first: autograd")
    assert_allclose(result.x, [1, -2, 0.5], atol=1e-6)


def test_a_function_that_uses_autograd_itself_is_traced_by_it():
    result = minimize(
        lambda x: np.sum(autograd.grad(lambda y: anp.sum(y**3) / 3)(x - 1)), [0.0, 3.0]
    )
    assert result.derivatives["fun"].startswith("first: autograd")
    assert_allclose(result.x, 1, atol=1e-6)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.floor(x[0] / 49),
        lambda x: np.floor(x / 49 + 1) + np.ceil(49 / x),
        lambda x: np.floor(x[0] / x[0]),
        lambda x: [x[0] // 49, x[0] % 49, np.fmod(-x[0], 49), x[3] // 0.1],
        lambda x: [np.floor(np.log10(x[1])), np.ceil(np.log2(x[1] * 2**29 / 1000))],
        lambda x: np.ceil(10 ** x[2]),
    ],
)
def test_a_staircase_rounds_as_the_code_does(function):
    x = np.array([49.0, 1000.0, 3.0, 1.0])
    assert_allclose(record([function], x + 0.25).graph.at(x).values, np.ravel(function(x)))


def test_a_comparison_of_a_quotient_on_its_edge():
    def cost(x):
        return np.where(x[0] / 49 >= 1, 0.0, 5.0) + x[0] + x[1] ** 2

    result = minimize(cost, [49.0, 1.0], bounds=[(49, 49), (None, None)])
    assert result.fun == pytest.approx(49)
    assert result.derivatives["fun"].startswith("first: recorded graph")


@pytest.mark.parametrize("size", [100_000, 300_000])
def test_a_long_sum_is_recorded_though_numpy_adds_in_another_order(size):
    result = minimize(
        lambda x: x @ x,
        np.full(size, 0.1),
        jac=lambda x: 2 * x,
        hessp=lambda x, v: 2 * v,
        constraints={"type": "eq", "fun": lambda x: np.sum(x) - size / 10},
    )
    assert all("finite differences" not in each for each in result.derivatives.values())
