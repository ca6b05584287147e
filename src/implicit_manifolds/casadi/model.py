"""A CasADi problem as NumPy functions, with as many derivatives as CasADi can build."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from implicit_manifolds.common.arrays import Array, with_entries
from implicit_manifolds.common.extras import import_extra
from implicit_manifolds.derivatives.definition import Definition
from implicit_manifolds.errors import InputError

casadi = import_extra("casadi", "casadi")

# Up to this many entries, a dense matrix is quicker to work with.
_MAX_DENSE_ENTRIES = 2500


def read_problem(problem: Any) -> Any:
    """Return the problem as a Function (x, p) ↦ (f, g), in which only p may be sparse."""
    if isinstance(problem, casadi.Function) and (problem.n_in(), problem.n_out()) == (2, 2):
        symbols = problem.sx_in() if problem.is_a("SXFunction") else problem.mx_in()
        problem = dict(zip("xpfg", (*symbols, *problem.call(symbols, True)), strict=True))
    is_dict = isinstance(problem, Mapping) and set(problem) <= set("xpfg")
    parts = {key: getattr(part, "cat", part) for key, part in problem.items()} if is_dict else {}
    if not isinstance(x := parts.get("x"), casadi.SX | casadi.MX):
        raise InputError("problem must be a dict with 'x', an SX or MX, and any of 'p', 'f', 'g'.")
    kind = type(x)
    p, f, g = (kind(parts.get(key, 0 if key == "f" else kind(0, 1))) for key in "pfg")
    if f.numel() != 1:
        raise InputError(f"problem['f'] must be one number, not of shape {f.shape}. Sum it.")
    if not x.is_dense():
        raise InputError("problem['x'] must be dense. Pass x.nz[:], the vector of its nonzeros.")
    symbols = [casadi.vec(x), casadi.vec(p) if p.is_dense() else p]
    try:
        return casadi.Function("problem", symbols, [casadi.densify(casadi.vec(e)) for e in (f, g)])
    except RuntimeError as error:
        reason = str(error).splitlines()[-1]
        raise InputError(
            f"problem must depend on the symbols 'x' and 'p' alone: {reason}"
        ) from None


class Model:
    """The functions of a problem from `read_problem`, compiled for NumPy's arrays.

    Attributes:
        p: The nonzeros of the parameter, which every call reads.
        cost, rows: The Definitions of f and g. `rows` is None if g is empty.
        values: The function x ↦ g(x, p).
    """

    def __init__(self, problem: Any, *, expands: bool, has_hessians: bool) -> None:
        problem = problem.expand() if expands and not problem.is_a("SXFunction") else problem
        x, p = problem.sx_in() if problem.is_a("SXFunction") else problem.mx_in()
        f, g = problem.call([x, p], True)
        weights = type(x).sym("weights", g.numel())
        self.p = np.zeros(p.nnz())

        def compiled(build: Callable[[], Any], *more: Any, is_matrix: bool = False) -> Any:
            """Compile what `build` returns, or return None if CasADi lacks that derivative."""
            with contextlib.suppress(RuntimeError):
                call = _compile([x, p, *more], build(), is_matrix=is_matrix)
                return lambda point, *rest: call(point, self.p, *rest)
            return None

        def hessian(scalar: Any, *more: Any) -> Any:
            if not has_hessians:
                return None
            return compiled(lambda: casadi.hessian(scalar, x)[0], *more, is_matrix=True)

        cost_hessian = hessian(f)
        weighted = casadi.dot(weights, g)
        gradient = compiled(lambda: casadi.gradient(f, x))
        self.cost = Definition(
            "f", compiled(lambda: f), gradient, cost_hessian and (lambda y, _: cost_hessian(y))
        )
        self.values = compiled(lambda: g)
        self.rows = None
        if g.numel():
            jacobian = compiled(lambda: casadi.jacobian(g, x), is_matrix=True)
            self.rows = Definition(
                "g", self.values, jacobian, hessian(weighted, weights), backend="differences"
            )
        self._lam_p = compiled(lambda: -casadi.vec(casadi.gradient(f + weighted, p)), weights)
        self._p_nonzeros = p.sparsity().find()

    def lam_p(self, x: Array, lam_g: Array) -> Array:
        """Return −∂(f + lam_g·g)/∂p at the nonzeros of p, or NaN if CasADi cannot build it."""
        if self._lam_p is None or not self.p.size:
            return np.full(self.p.size, np.nan)
        return np.asarray(self._lam_p(x, lam_g)[self._p_nonzeros])


def _compile(symbols: list[Any], expression: Any, *, is_matrix: bool) -> Callable[..., Any]:
    """Return a function on NumPy's arrays. It avoids CasADi's conversions, which are slow."""
    shape = expression.shape
    is_sparse = is_matrix and expression.numel() > _MAX_DENSE_ENTRIES
    # CasADi stores by columns, so a transpose's entries are in the order of a CSR matrix.
    output = expression.T if is_sparse else casadi.densify(expression.T)
    buffer, run = casadi.Function("part", symbols, [output]).buffer()
    inputs = [np.zeros(symbol.nnz()) for symbol in symbols]
    entries = np.zeros(output.nnz())
    for index, array in enumerate(inputs):
        buffer.set_arg(index, array.data)
    buffer.set_res(0, entries.data)
    if is_sparse:
        indices = np.array(output.row(), np.int32), np.array(output.colind(), np.int32)
        pattern = sp.csr_array((entries, *indices), shape=shape)

    def call(*arguments: Array) -> Any:
        for array, argument in zip(inputs, arguments, strict=True):
            array[:] = argument
        values = entries.copy() if _succeeds(run) and not buffer.ret() else entries * np.nan
        if is_sparse:
            return with_entries(pattern, values)
        return values.reshape(shape if is_matrix else -1)

    return call


def _succeeds(run: Callable[[], None]) -> bool:
    """Run a function and say whether it worked. An integrator or a root finder may raise."""
    try:
        run()
    except RuntimeError as error:
        if "KeyboardInterrupt" in str(error):
            raise KeyboardInterrupt from None
        return False
    return True
