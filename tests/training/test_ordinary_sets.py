"""The manifold for geoopt on badly scaled sets, in every dtype and mode, and with a metric."""

import copy
import math
import pickle
from pathlib import Path

import pytest

from benchmarks.typed_sets import SETS
from implicit_manifolds.errors import InfeasibleError, InputError

torch, geoopt = pytest.importorskip("torch"), pytest.importorskip("geoopt")
Manifold = pytest.importorskip("implicit_manifolds.geoopt").Manifold
torch_sets = pytest.importorskip("benchmarks.torch_sets")
assert_close = torch.testing.assert_close


def isometries(rows, columns):
    return Manifold((rows, columns), c=lambda U: U.mH @ U - torch.eye(columns))


def plain(tensor):
    return tensor.detach().as_subclass(torch.Tensor)


@pytest.mark.parametrize("form", torch_sets.FORMS)
@pytest.mark.parametrize("build", SETS)
def test_every_form_has_the_geometry_of_dense_algebra(build, form):
    assert list(torch_sets.faults(build, form, 0)) == []


@pytest.mark.parametrize("form", ["plain", "other units", "with flat rows"])
@pytest.mark.parametrize("build", SETS)
def test_forms_in_float32(build, form):
    assert list(torch_sets.faults(build, form, 1, torch.float32, 1e-3)) == []


@pytest.mark.parametrize("count", [2, 6])
@pytest.mark.parametrize("unit", [1.0, 1e-8])
def test_rows_that_contradict_each_other_are_infeasible(count, unit):
    matrix, rhs = torch.randn(count, 30).double(), torch.ones(count).double()
    matrix[1], rhs[1] = unit * matrix[0], 2 * unit
    with pytest.raises(InfeasibleError):
        Manifold(30, c=lambda x: matrix @ x - rhs).projx(torch.randn(30).double())


@pytest.mark.parametrize(("shape", "centre"), [((40, 6), 0.0), ((40, 1), 5.0)])
def test_a_thin_ellipsoid_is_feasible(shape, centre):
    basis = torch.linalg.qr(torch.randn(40, 40))[0]
    metric = basis * torch.logspace(0, 3, 40) @ basis.T

    def c(W):
        return (W - centre).T @ metric @ (W - centre) - torch.eye(shape[1])

    manifold = Manifold(shape, c=c)
    point = manifold.projx(torch.randn(shape))
    assert c(point).abs().max() < 1e-2
    assert manifold.check_point_on_manifold(point)


@pytest.mark.parametrize(("radius", "unit"), [(100.0, 1.0), (1.0, 1e-8), (1.0, 1e8)])
def test_the_check_of_a_point_does_not_depend_on_units(radius, unit):
    sphere = Manifold(3, c=lambda x: unit * (x @ x - radius**2))
    points = sphere.projx(radius * torch.randn(20, 3))
    assert sphere.check_point_on_manifold(points)
    assert not sphere.check_point_on_manifold(1.001 * points)


@pytest.mark.parametrize("size", [0.0, 1e-9])
def test_a_tiny_start_reaches_the_set(size):
    matrix = torch.randn(6, 30)
    point = Manifold(30, c=lambda x: matrix @ x - 1).projx(size * torch.randn(30))
    assert_close(matrix @ point, torch.ones(6), atol=1e-4, rtol=0)


def test_a_step_stays_in_the_domain_of_c():
    point = Manifold(3, c=lambda x: x.log().sum() + 9).projx(torch.ones(3))
    assert_close(point, torch.full((3,), -3.0).exp(), atol=1e-5, rtol=0)


@pytest.mark.parametrize("count", [1, 3, 6])
def test_changed_data_give_the_new_tangent_space(count):
    normals, x, u = torch.randn(count, 9).double(), *torch.randn(2, 9).double()
    plane = Manifold(9, c=lambda y: normals @ (y - x))
    plane.proju(x, u)
    normals.normal_()
    truth = u - torch.linalg.pinv(normals) @ normals @ u
    normals[0] *= 1e-14
    assert_close(plane.proju(x, u), truth)


@pytest.mark.parametrize("method", ["retr", "expmap"])
@pytest.mark.parametrize("columns", [1, 3])
def test_a_step_with_a_nan_is_refused(method, columns):
    frames = isometries(5, columns)
    x, u = frames.random(4, 5, columns), torch.zeros(4, 5, columns)
    u[2, 0, 0] = torch.nan
    with pytest.raises(InputError, match="step u has NaN"):
        getattr(frames, method)(x, u)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("shape", [(6, 2), (3, 4, 4)])
def test_complex_frames_have_their_closed_forms(shape, dtype):
    manifold, (noise, v) = isometries(*shape[-2:]), torch.randn(2, *shape, dtype=dtype)
    left, _, right = torch.linalg.svd(noise, full_matrices=False)
    close = {"atol": 500 * torch.finfo(dtype).eps, "rtol": 0}
    assert_close(x := manifold.projx(noise), left @ right, **close)
    assert_close(u := manifold.proju(x, v), v - x @ (x.mH @ v + v.mH @ x) / 2, **close)
    assert_close(manifold.norm(x, u), torch.linalg.matrix_norm(u))


def test_a_unitary_geodesic_is_a_matrix_exponential():
    group, noise = isometries(4, 4), torch.randn(4, 4, dtype=torch.complex128)
    x, turn = group.random(dtype=torch.complex128), noise - noise.mH
    assert_close(plain(group.expmap(x, x @ turn)), x @ turn.matrix_exp(), atol=1e-7, rtol=0)


def test_training_finds_a_unitary_matrix():
    group = isometries(4, 4)
    target = group.projx(torch.randn(4, 4, dtype=torch.cfloat))
    start = group.projx(target + torch.randn_like(target) / 2)
    weight = geoopt.ManifoldParameter(start, manifold=group)
    optimizer = geoopt.optim.RiemannianAdam([weight], 0.1)
    for _ in range(200):
        optimizer.zero_grad()
        (weight - target).abs().square().sum().backward()
        optimizer.step()
    assert_close(plain(weight), target, atol=1e-2, rtol=0)


@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize("mode", ["autocast", "inference"])
def test_modes_change_no_result(mode, batch, device):
    def results():
        gram = torch.diag(torch.arange(1.0, 6))  # in inference mode, this has no history
        manifold = Manifold((5, 3), c=lambda W: W.T @ gram @ W - torch.eye(3))
        x = manifold.projx(noise[0] + 0)
        return x, *manifold.retr_transp(x, manifold.proju(x, noise[1]) / 9, noise[1])

    noise = torch.randn(2, *batch, 5, 3)
    expected = results()
    with torch.autocast(device) if mode == "autocast" else torch.inference_mode():
        assert_close(results(), expected)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("has_half_data", [False, True])
def test_half_precision_is_solved_in_float32(dtype, has_half_data):
    gram = torch.eye(8).to(dtype if has_half_data else torch.float32)
    ours = Manifold((8, 3), c=lambda W: W.T @ gram @ W - torch.eye(3))
    theirs, (noise, v) = geoopt.EuclideanStiefel(), torch.randn(2, 2, 8, 3).to(dtype)
    x = ours.projx(noise)
    u = ours.proju(x, v)
    y = ours.retr(x, u / 10)
    assert (x.dtype, u.dtype, y.dtype) == (dtype,) * 3
    close = {"atol": 3 * torch.finfo(dtype).eps, "rtol": 0}
    assert_close(x.float(), theirs.projx(noise.float()), **close)
    assert_close(u.float(), theirs.proju(x.float(), v.float()), **close)
    assert ours.check_vector_on_tangent(x, u)
    assert ours.check_point_on_manifold(y)
    assert not ours.check_point_on_manifold(1.1 * y)


def test_tensors_and_results_of_the_wrong_kind_are_named():
    sphere = Manifold(3, c=lambda x: x @ x - 1)
    with pytest.raises(InputError, match=r"x has dtype torch\.int64"):
        sphere.projx(torch.tensor([2, 0, 0]))
    with pytest.raises(InputError, match="u is complex"):
        sphere.proju(torch.eye(3)[0], torch.ones(3) * 1j)
    with pytest.raises(InputError, match="c must return a tensor"):
        Manifold(3, c=lambda x: 1.0).projx(torch.ones(3))
    with pytest.raises(InputError, match="does not depend"):
        Manifold(3, c=lambda x: x.detach().sum()).projx(torch.ones(3))


def test_the_poincare_ball_is_geoopts():
    theirs = geoopt.PoincareBall().double()
    ours = Manifold(3, metric=lambda x, v: 4 * v / (1 - x @ x) ** 2)
    x, u, v = torch.rand(3, 5, 3).double() - 0.5
    assert_close(ours.inner(x, u, v, keepdim=True), theirs.inner(x, u, v, keepdim=True))
    assert_close(ours.egrad2rgrad(x, u), theirs.egrad2rgrad(x, u))
    assert_close(ours.expmap(x, u), theirs.expmap(x, u), atol=1e-6, rtol=0)


def test_the_hyperboloid_has_its_closed_forms():
    signs = torch.tensor([-1.0, 1, 1, 1]).double()
    plane = Manifold(4, c=lambda x: x @ (signs * x) + 1, metric=lambda x, v: signs * v)
    space, v = torch.randn(5, 3).double(), torch.randn(5, 4).double()
    x = torch.cat([(1 + space.square().sum(1, keepdim=True)).sqrt(), space], 1)
    assert_close(u := plane.proju(x, v), v + (x * signs * v).sum(1, keepdim=True) * x)
    assert_close(plane.egrad2rgrad(x, signs * v), u)
    u = u / plane.norm(x, u, keepdim=True)
    assert_close(plane.expmap(x, u), x * math.cosh(1) + u * math.sinh(1))


@pytest.mark.parametrize(
    ("metric", "message"),
    [
        (lambda x, v: -v, "not positive"),
        (lambda x, v: v + v.roll(1), "not symmetric"),
        (lambda x, v: v[:2], "shape of its vector"),
    ],
)
def test_a_bad_metric_is_named(metric, message):
    with pytest.raises(InputError, match=message):
        Manifold(3, metric=metric).egrad2rgrad(torch.zeros(3), torch.ones(3))


def test_a_training_step_seldom_calls_c_or_waits_for_the_device():
    class Waits(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, _, args=(), kwargs=None):
            counts["waits"] += function.__name__ in ("__bool__", "__float__", "item", "equal")
            return function(*args, **(kwargs or {}))

    def c(W):
        counts["calls"] += 1
        return W.T @ W - torch.eye(8, dtype=W.dtype)

    counts, frames = {"waits": 0, "calls": 0}, Manifold((64, 8), c=c)
    starts = frames.random(2, 64, 8, dtype=torch.float64)
    weights = [geoopt.ManifoldParameter(start.clone(), manifold=frames) for start in starts]
    for weight in weights:
        weight.grad = torch.randn_like(weight)
    optimizer = geoopt.optim.RiemannianAdam(weights, 1e-4)
    optimizer.step()
    counts.update(waits=0, calls=0)
    with Waits():
        optimizer.step()
    assert 0 < counts["calls"] <= 9 * len(weights)
    assert 0 < counts["waits"] <= 5 * len(weights)


def test_the_users_generator_is_left_alone():
    frames, noise = isometries(6, 3), torch.randn(6, 3)
    torch.manual_seed(1)
    frames.projx(noise)
    drawn = torch.rand(3)
    torch.manual_seed(1)
    assert torch.equal(drawn, torch.rand(3))


def test_a_manifold_that_a_release_stored_opens():
    stored = Path(__file__).with_name("release_4.pickle")
    plane = pickle.loads(stored.read_bytes())  # its c is torch.sum
    assert_close(plane.projx(torch.tensor([3.0, 0, 0])), torch.tensor([2.0, -1, -1]))
    assert repr(plane) == "Implicit(shape=(3,), rows=1) manifold"


def test_a_module_whose_equation_refers_to_it_can_be_copied():
    module = torch.nn.Linear(3, 1)
    module.radius = 2.0
    module.sphere = Manifold(3, c=lambda x: x @ x - module.radius**2)
    for other in (copy.deepcopy(module), pickle.loads(pickle.dumps(module))):
        assert_close(other.sphere.projx(torch.eye(3)[0]), 2 * torch.eye(3)[0])


def test_the_inner_product_of_a_metric_has_its_whole_gradient():
    x, u = torch.tensor([[1.0, 2.0], [3.0, 4.0]], requires_grad=True)
    inner = Manifold(2, metric=lambda x, v: x * v).inner(x, u)
    assert_close(torch.autograd.grad(inner, (x, u)), (u * u, 2 * x * u))


def test_scalar_points_have_an_inner_product_each():
    phases, z = Manifold((), c=lambda z: z.abs() - 1), torch.tensor([1j, -1, 1])
    assert_close(phases.inner(z, 2j * z), torch.full((3,), 4.0))


def test_a_huge_vector_is_projected():
    frames = isometries(6, 3)
    x, v = frames.random(), torch.randn(6, 3)
    assert_close(frames.proju(x, 1e20 * v) / 1e20, frames.proju(x, v))


def test_products_keep_their_digits_inside_a_method():
    def c(x):
        seen.add(torch.get_float32_matmul_precision())
        return x @ x - 1

    seen = set()
    torch.set_float32_matmul_precision("high")
    try:
        Manifold(3, c=c).projx(torch.ones(3))
        assert (seen, torch.get_float32_matmul_precision()) == ({"highest"}, "high")
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_rows_that_are_only_rounding_add_no_normal(dtype):
    form = torch.kron(torch.tensor([[0.0, 1], [-1, 0]]), torch.eye(4)).to(dtype)
    group = Manifold((8, 8), c=lambda X: X.T @ form @ X - form)
    first, second, noise = torch.randn(3, 8, 8, dtype=dtype) / 8
    x = (form @ (first + first.T)).matrix_exp()
    u = x @ form @ (second + second.T) / 100
    close = {"atol": 1e3 * torch.finfo(dtype).eps, "rtol": 0}
    assert_close(group.proju(x, u + form @ x @ (noise - noise.T)), u, **close)
    assert (group.retr(x, u) - x - u).norm() < u.norm() / 50
    y = group.projx(x + noise)
    assert_close(y.T @ form @ y, form, **close)


@pytest.mark.parametrize("is_fixed", [False, True])
def test_a_large_variable_loosens_no_other_row(is_fixed):
    manifold = Manifold(4, c=lambda x: [x[1:] @ x[1:] - 1] + is_fixed * [x[0] - 1e5])
    x = manifold.projx(torch.tensor([1e5, 1.5, 0, 0]))
    assert_close(x[1:], torch.eye(3)[0])
    assert_close(manifold.proju(x, torch.tensor([0.0, 1, 1, 0])), torch.eye(4)[2])


def test_a_row_in_tiny_units_is_met():
    manifold = Manifold(3, c=lambda x: [x @ x - 1, (x[0] - x[1]) / 1e25])
    assert_close(manifold.projx(torch.eye(3)[0]), torch.tensor([1.0, 1, 0]) / 2**0.5)


def test_a_long_step_stays_on_its_sheet_of_the_hyperboloid():
    signs, time = torch.tensor([-1.0, 1]).double(), torch.tensor(2.0).double()
    plane = Manifold(2, c=lambda x: x @ (signs * x) + 1, metric=lambda x, v: signs * v)
    x = torch.stack([time.cosh(), time.sinh()])
    assert_close(
        plane.retr(x, -1.5 * x.flip(0)), torch.stack([(time / 4).cosh(), (time / 4).sinh()])
    )


def test_an_empty_batch_is_refused_and_autograd_stays_on():
    with pytest.raises(InputError, match="holds no point"):
        isometries(3, 2).projx(torch.ones(0, 3, 2))
    assert torch.is_grad_enabled()
