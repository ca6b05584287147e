"""The manifold for geoopt, against geoopt's own and closed forms."""

import io

import pytest

from implicit_manifolds.errors import InfeasibleError, InputError

torch, geoopt = pytest.importorskip("torch"), pytest.importorskip("geoopt")
Manifold = pytest.importorskip("implicit_manifolds.geoopt").Manifold

OPTIMIZERS = [
    lambda parameters: geoopt.optim.RiemannianSGD(parameters, 0.05, momentum=0.5, stabilize=50),
    lambda parameters: geoopt.optim.RiemannianAdam(parameters, 0.1),
]


def frames(rows, columns):
    return Manifold((rows, columns), c=lambda X: X.T @ X - torch.eye(columns))


@pytest.mark.parametrize("shape", [(12, 1), (12, 2), (12, 5), (3, 4, 12, 5)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_geometry_is_stiefels(shape, dtype):
    ours, theirs = frames(*shape[-2:]), geoopt.EuclideanStiefel()
    noise, close = torch.randn(2, *shape, dtype=dtype), 300 * torch.finfo(dtype).eps
    x = ours.projx(noise[0])
    u = ours.proju(x, noise[1])
    y = ours.retr(x, u / 10)
    assert (x.dtype, u.dtype, y.dtype) == (dtype,) * 3
    torch.testing.assert_close(u, theirs.proju(x, noise[1]), atol=close, rtol=0)
    torch.testing.assert_close(y, theirs.projx(x + u / 10), atol=close, rtol=0)
    torch.testing.assert_close(ours.expmap(x, u / 10), theirs.expmap(x, u / 10), atol=1e-3, rtol=0)
    assert ours.check_point_on_manifold(y)
    assert not ours.check_point_on_manifold(2 * y)
    assert ours.check_vector_on_tangent(x, u)


@pytest.mark.parametrize("make", OPTIMIZERS)
@pytest.mark.parametrize("shape", [(20, 6), (50, 4, 1)])
def test_training_finds_the_polar_factor(make, shape):
    manifold, target = frames(*shape[-2:]), torch.randn(shape)
    weight = geoopt.ManifoldParameter(
        manifold.projx(target + torch.randn(shape)), manifold=manifold
    )
    optimizer = make([weight])
    for _ in range(200):
        optimizer.zero_grad()
        (weight - target).square().sum().backward()
        optimizer.step()
    truth = geoopt.EuclideanStiefel().projx(target)
    torch.testing.assert_close(weight.detach().as_subclass(torch.Tensor), truth, atol=1e-2, rtol=0)


def test_a_long_step_still_ends_on_the_set():
    surface = Manifold(3, c=lambda x: x.pow(4).sum() - 1)
    x = surface.random(10, 3)
    assert surface.check_point_on_manifold(
        surface.retr(x, 1e3 * surface.proju(x, torch.randn(10, 3)))
    )


def test_a_saved_model_loads_again():
    layer, manifold = torch.nn.Linear(3, 8), frames(8, 3)
    layer.weight = geoopt.ManifoldParameter(manifold.projx(layer.weight), manifold=manifold)
    torch.save([layer, layer.state_dict()], stream := io.BytesIO())
    loaded, state = torch.load(io.BytesIO(stream.getvalue()), weights_only=False)
    loaded.load_state_dict(state)
    assert torch.equal(loaded.weight, layer.weight)
    assert loaded.weight.manifold.check_point_on_manifold(loaded.weight)


def test_bad_input():
    with pytest.raises(InputError, match="must end in"):
        frames(8, 3).projx(torch.ones(3, 8))
    with pytest.raises(InfeasibleError):
        Manifold(2, c=lambda x: x @ x + 1).projx(torch.ones(2))
    with pytest.raises(InfeasibleError):
        frames(8, 3).projx(torch.zeros(8, 3))
