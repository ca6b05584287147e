import struct

import numpy as np
import pytest
from problems import solve, sphere, unit_norm
from scipy.optimize import Bounds

from implicit_manifolds import LFPSQP, ImplicitManifold, traceable
from implicit_manifolds.errors import InfeasibleError, InputError
from implicit_manifolds.extend import ArmijoSearch, NewtonDirection, ProjectionRetraction


def run(start=(1.0, 0.0, 0.0), cost=np.sum, **options):
    return solve(ImplicitManifold(3, **options), cost, start)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: ImplicitManifold(0), "shape must be"),
        (lambda: ImplicitManifold((2, 1.5)), "shape must be"),
        (lambda: run(c=3), "c must be a function"),
        (lambda: run(bounds=(1, 0)), "bounds: lower 1 and upper 0"),
        (lambda: run(bounds=([0, 2, 0], 1)), r"bounds\[1\]: lower 2"),
        (lambda: run(bounds=(np.nan, 1)), "bounds contains NaN"),
        (lambda: run(bounds=([0, 0], 1)), r"bounds has shape \(2,\)"),
        (lambda: run(bounds=[(0, 1)] * 3), "Bounds"),
        (lambda: run(bounds=(1j, 2)), "bounds is complex"),
        (lambda: ImplicitManifold(2, bounds=((0, 1), (2, 3))), "ambiguous.*Bounds"),
        (lambda: ImplicitManifold(2, bounds=[(0, None), (-1, 1)]), "ambiguous.*Bounds"),
        (lambda: run(d=np.sum, d_bounds=(2, 1)), "d_bounds: lower 2"),
        (lambda: run(d=np.sin, d_bounds=(0, [1, 1])), "d_bounds has shape"),
        (lambda: run(d_bounds=(0, 1)), "d_bounds was given without d"),
        (lambda: run(c_jacobian=np.sin), "c_jacobian was given without c"),
        (lambda: run(retraction="qr"), "retraction must be"),
        (lambda: run(backend="numba"), "backend must be one of"),
        (lambda: run(constraint_tolerance=0), "constraint_tolerance"),
        (lambda: run(start=[1, 0]), r"initial_point has shape \(2,\)"),
        (lambda: run(start=[1, np.nan, 0]), r"initial_point\[1\] is nan"),
        (lambda: run(start=[1j, 0, 0]), "initial_point is complex"),
        (lambda: run(start="abc"), "initial_point must be a number"),
        (lambda: run(c=lambda x: 1j * x[1]), "result of c is complex"),
        (lambda: run(c=lambda x: None), "result of c must be a number"),
        (lambda: run(cost=lambda x: x), "cost must return one number"),
        (lambda: run(c=unit_norm, c_jacobian=lambda x: x[:2]), r"Jacobian of c has shape \(2,\)"),
        (lambda: run(c=lambda x: x[1:], c_jacobian=lambda x: np.ones((3, 2))), r"shape \(2, 3\)"),
        (lambda: run(c=unit_norm, c_hessian=lambda x, w: np.eye(2)), "Hessian of c has shape"),
        (
            lambda: run(c=lambda x: struct.pack("d", x[1])[7], backend="autograd"),
            "autograd cannot trace c",
        ),
        (lambda: sphere(3).retraction(np.eye(3)[0], np.zeros(2)), "tangent_vector has shape"),
        (lambda: LFPSQP(direction="bfgs"), "direction must be"),
        (lambda: LFPSQP(line_searcher=ArmijoSearch), "line_searcher must be"),
        (lambda: LFPSQP(max_iterations=-1), "max_iterations"),
        (lambda: LFPSQP().run(np.sum), "pymanopt.Problem"),
        (lambda: ArmijoSearch(contraction=1), "contraction"),
        (lambda: NewtonDirection(forcing=2), "forcing"),
        (lambda: ProjectionRetraction(initial_penalty=0), "initial_penalty"),
        (lambda: traceable(np.eye(2)), "scipy.sparse"),
    ],
)
def test_bad_input_is_named(mistake, words):
    with pytest.raises(InputError, match=words):
        mistake()


def test_an_empty_set_is_named():
    with pytest.raises(InfeasibleError, match=r"infeasible.*c is violated by 8"):
        sphere(3, bounds=([3, -9, -9], 9)).feasible_point([0, 1, 1])


@pytest.mark.parametrize(
    "bounds",
    [(0, None), ([0, 0], None), Bounds([0, 0], [np.inf, 1e20]), (np.zeros((3, 2)), np.inf)],
)
def test_bounds_broadcast(bounds):
    target = np.array([[1.0, -1], [-2, 2], [3, -3]])
    result = solve(ImplicitManifold((3, 2), bounds=bounds), lambda x: np.sum((x - target) ** 2))
    assert result.point == pytest.approx(np.maximum(target, 0), abs=1e-7)


def test_the_users_arrays_are_never_changed():
    start, lower, buffer = np.array([3.0, 1.0, 2.0]), np.zeros(3), np.empty((1, 3))
    start.flags.writeable = lower.flags.writeable = False

    def scribbling_c(x):
        x *= x
        return x.sum() - 1

    def refilled_jacobian(x):
        buffer[:] = 2 * x
        x[:] = np.nan
        return buffer

    result = run(
        start,
        lambda x: -(x @ [1, 2, 2]),
        c=scribbling_c,
        c_jacobian=refilled_jacobian,
        bounds=(lower, 9),
    )
    assert result.point == pytest.approx(np.array([1, 2, 2]) / 3)
    assert list(start) == [3, 1, 2]
