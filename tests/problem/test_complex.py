import pickle

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import problem_on, solve
from pymanopt.manifolds import ComplexCircle, Product, Sphere
from pymanopt.optimizers import ConjugateGradient, TrustRegions

from implicit_manifolds import LFPSQP, BlockManifold, ImplicitManifold, check_manifold, multistart
from implicit_manifolds.errors import InfeasibleError, InputError


def normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def hermitian(rng, size):
    return (half := normal(rng, size, size)) + half.conj().T


def orthonormal(U):
    return np.conj(U).T @ U - np.eye(U.shape[1])


def stiefel(n, p, **options):
    return ImplicitManifold((n, p), dtype=complex, c=orthonormal, **options)


@given(seed=st.integers(0, 10**6))
@pytest.mark.parametrize("c", [lambda z: np.abs(z) ** 2 - 1, lambda z: z * np.conj(z) - 1])
def test_the_geometry_is_that_of_pymanopts_circles(c, seed):
    rng, theirs = np.random.default_rng(seed), ComplexCircle(4)
    ours = ImplicitManifold(4, dtype=complex, c=c)
    z, gradient, product, noise = np.exp(1j * rng.normal(size=4)), *normal(rng, 3, 4)
    v = 0.3 * theirs.projection(z, noise)
    end = z * np.exp(v / z)  # Pymanopt 2.2's exp loses the imaginary parts
    assert_allclose(ours.exp(z, v), end, atol=1e-8)
    for method, arguments in {
        "projection": (z, noise),
        "inner_product": (z, v, theirs.projection(z, gradient)),
        "norm": (z, v),
        "euclidean_to_riemannian_gradient": (z, gradient),
        "euclidean_to_riemannian_hessian": (z, gradient, product, v),
        "log": (z, end),
        "dist": (z, end),
        "transport": (z, end, v),
    }.items():
        truth = getattr(theirs, method)(*arguments)
        assert_allclose(getattr(ours, method)(*arguments), truth, atol=1e-8, err_msg=method)
    assert ours.dim == theirs.dim


@pytest.mark.parametrize("backend", ["auto", "differences"])
@pytest.mark.parametrize(("n", "p"), [(5, 2), (4, 4), (3, 1), (30, 6)])
def test_the_dimension_of_the_stiefel_manifold(n, p, backend, rng):
    assert stiefel(n, p, backend=backend).dim == 2 * n * p - p**2
    metric = hermitian(rng, n) + 30 * np.eye(n)
    skewed = ImplicitManifold(
        (n, p), dtype=complex, c=lambda U: U.conj().T @ metric @ U - np.eye(p), backend=backend
    )
    assert skewed.dim == 2 * n * p - p**2


@pytest.mark.parametrize("optimizer", [LFPSQP, TrustRegions, ConjugateGradient])
@pytest.mark.parametrize("source", ["autograd", "jax", "pytorch", "hand"])
def test_the_lowest_eigenvalues_of_a_hermitian_matrix(optimizer, source, rng):
    matrix, options = hermitian(rng, 6), {}
    if source == "pytorch":
        torch = pytest.importorskip("torch")
        A, eye = torch.tensor(matrix), torch.eye(2)
    else:
        A, eye = matrix, np.eye(2)
    backend = {"jax": "jax", "pytorch": "torch"}.get(source, "auto")
    pytest.importorskip(backend if backend != "auto" else "autograd")
    manifold = ImplicitManifold(
        (6, 2), dtype=complex, c=lambda U: U.conj().T @ U - eye, backend=backend
    )
    decorate = getattr(pymanopt.function, "numpy" if source == "hand" else source)(manifold)
    if source == "hand":
        options["euclidean_gradient"] = decorate(lambda U: 2 * A @ U)
        options["euclidean_hessian"] = decorate(lambda U, V: 2 * A @ V)
    if source == "autograd":
        cost = decorate(lambda U: anp.real(anp.sum(anp.conj(U) * (A @ U))))
    else:
        cost = decorate(lambda U: (U.conj() * (A @ U)).sum().real)
    result = optimizer(verbosity=0).run(pymanopt.Problem(manifold, cost, **options))
    values = np.linalg.eigvalsh(matrix)
    assert result.cost == pytest.approx(values[:2].sum())
    if optimizer is LFPSQP:
        assert result.success
        assert "differences" not in result.derivatives["c"]
        U, weights = result.point, result.multipliers.c
        assert_allclose(result.euclidean_gradient, 2 * matrix @ U, atol=1e-6)
        assert_allclose(2 * matrix @ U + U @ (weights + weights.conj().T), 0, atol=1e-6)


@pytest.mark.parametrize("form", ["matrix", "sparse", "function", "gradients", "pattern", "none"])
def test_the_shortest_solution_of_complex_equations(form, rng):
    A, b = normal(rng, 2, 5), normal(rng, 2)
    options = {
        "matrix": {"c_jacobian": A},
        "sparse": {"c_jacobian": sp.csr_array(A)},
        "function": {"c_jacobian": lambda z: A},
        "gradients": {"c_jacobian": lambda z: np.vstack([A.conj(), 1j * A.conj()])},
        "pattern": {"c_sparsity": np.ones((2, 5))},
        "none": {},
    }[form]
    manifold = ImplicitManifold(5, dtype=complex, c=lambda z: A @ z - b, **options)
    result = solve(manifold, lambda z: np.sum(np.abs(z) ** 2), np.ones(5))
    assert_allclose(result.point, np.linalg.pinv(A) @ b, atol=1e-7)
    assert check_manifold(manifold)


@pytest.mark.parametrize("c", [lambda z: np.abs(z) ** 2 - 1, lambda z: z * np.conj(z) - 1])
@pytest.mark.parametrize(
    "second",
    [
        {"c_hessian": lambda z, w: np.diag(2 * np.real(w))},
        {"c_hessian": lambda z, w: sp.diags_array(np.tile(2 * np.real(w), 2))},
        {"c_hessian_product": lambda z, w, v: 2 * np.real(w) * v},
    ],
)
def test_derivatives_by_hand_follow_pymanopt(c, second, rng):
    circles = ImplicitManifold(3, dtype=complex, c=c, c_jacobian=lambda z: np.diag(2 * z), **second)
    assert check_manifold(circles)
    target = normal(rng, 3)
    result = solve(circles, lambda z: np.sum(np.abs(z - target) ** 2))
    assert_allclose(result.point, target / np.abs(target), atol=1e-7)


def test_the_default_hooks_round_trip():
    class Wrapped(ImplicitManifold):
        def c_jacobian(self, U):
            return super().c_jacobian(U)

        def c_hessian_product(self, U, weights, V):
            product = super().c_hessian_product(U, weights, V)
            assert_allclose(product, V @ (weights + weights.conj().T), atol=1e-10)
            return product

    assert check_manifold(Wrapped((4, 2), dtype=complex, c=orthonormal))


@pytest.mark.parametrize("optimizer", [LFPSQP, TrustRegions])
def test_inequalities_on_complex_variables(optimizer):
    discs = ImplicitManifold(2, dtype=complex, d=lambda z: np.real(z * np.conj(z)) - 1)
    problem = problem_on(discs, lambda z: np.sum(np.abs(z - np.array([3 + 4j, 0.5j])) ** 2))
    result = optimizer(verbosity=0).run(problem)
    assert_allclose(result.point, [0.6 + 0.8j, 0.5j], atol=1e-6)
    assert check_manifold(discs)


def test_a_list_of_complex_numbers_as_the_result():
    manifold = ImplicitManifold(
        2, dtype=complex, c=lambda z: [z[0] * z[1] - 1j, abs(z[0]) ** 2 - 1]
    )
    result = solve(manifold, lambda z: np.imag(z[0]))
    assert manifold.dim == 1
    assert_allclose(result.point, [-1j, -1], atol=1e-6)


def test_products_multistart_and_pickles(rng):
    matrix, manifold = hermitian(rng, 3), pickle.loads(pickle.dumps(stiefel(3, 1)))
    problem = problem_on(
        Product([manifold, Sphere(2)]),
        lambda U, y: np.real(np.sum(np.conj(U) * (matrix @ U))) + y[0],
    )
    minima = multistart(problem, 3, n_jobs=1, progress=False, distinct="cost")
    assert minima.counts == [3]
    assert minima[0].cost == pytest.approx(np.linalg.eigvalsh(matrix)[0] - 1)


def test_slips_are_named():
    with pytest.raises(InputError, match=r"bounds cannot apply to complex.*Use d"):
        stiefel(3, 1, bounds=(0, 1))
    with pytest.raises(InputError, match="dtype must be float or complex"):
        stiefel(3, 1).__class__(3, dtype=int)
    with pytest.raises(InputError, match="dtype"):
        BlockManifold((3, 2), c=lambda x: x[:, 0], dtype=complex)
    with pytest.raises(InputError, match=r"cost is complex.*np.real"):
        solve(stiefel(3, 1), np.sum)
    with pytest.raises(InputError, match="result of d is complex"):
        ImplicitManifold(2, dtype=complex, d=np.sum).random_point()
    with pytest.raises(InputError, match="dtype=complex"):
        solve(ImplicitManifold(2, c=np.sum), np.sum, [1j, 0])
    with pytest.raises(InputError, match="holomorphic"):
        ImplicitManifold(2, dtype=complex, c=np.conj, c_jacobian=lambda z: np.eye(2)).random_point()
    with pytest.raises(InfeasibleError, match="Im c is violated by 1"):
        ImplicitManifold(1, dtype=complex, c=lambda z: np.real(z[0]) + 1j).random_point()
