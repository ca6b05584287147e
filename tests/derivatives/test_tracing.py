"""Traced derivatives against differences, over NumPy's calls and their keywords."""

import copy
import pickle

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from implicit_manifolds import ImplicitManifold, minimize

X = np.random.default_rng(0).uniform(0.2, 0.9, 12)
A = np.random.default_rng(1).normal(size=(4, 12))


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
"""
CASES = [
    *(f"np.{name}(x)" for name in UNARY.split()),
    *(f"special.{name}(x)" for name in SPECIAL.split()),
    *(f"{name}(M(x), x[:4] ** 2 + 0.05)" for name in BINARY.split()),
    *(call.strip() for call in CALLS.replace("\n", ";").split(";") if call.strip()),
]


def central(function, step):
    return np.array([(function(X + h) - function(X - h)) / (2 * step) for h in step * np.eye(12)]).T


@pytest.mark.parametrize("call", CASES)
def test_both_derivatives_agree_with_differences(call):
    def function(x):
        return eval(call, {**globals(), "special": special, "copy": copy, "x": x})

    manifold = ImplicitManifold(12, c=function, backend="autograd")
    jacobian = manifold.c_jacobian(X)
    assert_allclose(jacobian, central(lambda x: np.ravel(function(x)), 1e-6), atol=1e-7, rtol=1e-7)
    weights, vector = np.cos(np.arange(len(jacobian))), A[1]
    hessian = central(lambda x: weights @ manifold.c_jacobian(x), 1e-6)
    assert_allclose(manifold.c_hessian_product(X, weights, vector), hessian @ vector, 1e-5, 1e-6)


@pytest.mark.parametrize(
    "call",
    [
        "np.sum(x, initial=1.0) ** 2",
        "np.linalg.cholesky(S(x), upper=True)",
        "np.add.reduce(x) ** 2",
        "np.median(x)",
        "np.mean([x[0], x[1]])",
        "np.interp(0.5, np.arange(12), x)",
        "np.convolve(x, x)",
        "np.einsum('ii', S(x))",
        "special.logsumexp(x)",
        "anp.linalg.cholesky(S(x))",
        "anp.var(x, correction=1)",
        "anp.transpose(x[:8].reshape(2, 2, 2), (-1, 0, 1)) * A[0, :8].reshape(2, 2, 2)",
    ],
)
def test_what_has_no_right_rule_goes_to_differences(call):
    def function(x):
        return eval(call, {**globals(), "anp": anp, "x": x})

    expected = central(lambda x: np.ravel(function(x)), 1e-6)
    assert_allclose(ImplicitManifold(12, c=function).c_jacobian(X), expected, atol=1e-7)


def traced_calls(cost, size):
    """How often the cost was given anything but a plain array, and the result."""
    kinds = []

    def watched(x):
        kinds.append(type(x))
        return cost(x)

    result = minimize(watched, np.zeros(size))
    assert result.success
    return sum(kind is not np.ndarray for kind in kinds), result


@pytest.mark.parametrize(
    "cost",
    [
        lambda x: np.sum((np.ones((200, 60)).dot(x) - 1) ** 2) + x @ x,
        lambda x: np.sum((np.asarray(x) - 1) ** 2),
        lambda x: sum((x - 1) ** 2),
        lambda x: sum((x[i] - 1) ** 2 for i in range(60)),
    ],
)
def test_a_trace_of_single_numbers_is_given_up_at_once(cost):
    count, result = traced_calls(cost, 60)
    assert count == 1
    assert result.derivatives["fun"].startswith("first: finite differences")


def test_pandas_operands_are_traced_whole_or_not_at_all():
    pd = pytest.importorskip("pandas")
    frame, series = pd.DataFrame(np.diag(np.arange(1.0, 41))), pd.Series(np.ones(40))
    _, result = traced_calls(lambda x: x.dot(frame).dot(x) - 2 * np.sum(series * x), 40)
    assert result.derivatives["fun"].startswith("first: autograd")
    assert_allclose(result.x, 1 / np.arange(1, 41), atol=1e-7)
    # A Series takes its variance over n - 1, and an array over n.
    _, result = traced_calls(lambda x: (series * x - np.arange(40)).var() + x @ x / 39, 40)
    assert_allclose(result.x, (np.arange(40) - 19.5) / 2, atol=1e-5)


@pytest.mark.parametrize("options", [{}, {"backend": "autograd"}])
@pytest.mark.parametrize("what", ["x", "term", "total"])
def test_what_a_cost_keeps_acts_as_numbers(what, options):
    history = []

    def cost(x):
        term = np.sum((x - 1) ** 2)
        total = term + 1
        history.append({"x": x, "term": term, "total": total}[what])
        return total

    assert_allclose(minimize(cost, [0.0, 3.0], options=options).x, 1, atol=1e-6)
    assert np.array(history).dtype == float
    for kept in pickle.loads(pickle.dumps(history)):
        assert isinstance(kept, np.ndarray | float)
    for kept in history:
        number = kept[0] if what == "x" else kept
        assert f"{number:.3f}" == f"{float(number):.3f}"
        assert "Box" not in f"{kept!r} {kept} {2 * kept + 1!r} {np.exp(kept)!r} {kept.sum()!r}"
    assert what == "x" or min(history) == pytest.approx(float(what == "total"), abs=1e-9)


def test_other_traces_get_autograds_own_boxes():
    def cost(x):
        return np.sum(autograd.grad(lambda y: anp.sum(y**3) / 3)(x - 1))

    assert_allclose(minimize(cost, [0.0, 3.0]).x, 1, atol=1e-6)
    kinds = []
    autograd.grad(lambda x: kinds.append(type(x).__name__) or x)(1.0)
    assert kinds == ["ArrayBox"]
