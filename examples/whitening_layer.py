"""Train a layer whose outputs stay white on its data: W C Wᵀ = I, for the data's covariance C.

Geoopt has no such manifold. The best such layer gives the canonical correlations with the targets.
"""

import geoopt
import torch

from implicit_manifolds.geoopt import Manifold

torch.manual_seed(0)
inputs = torch.randn(2000, 20) @ (torch.eye(20) + 0.1 * torch.randn(20, 20))
targets = inputs @ torch.randn(20, 4) / 4 + torch.randn(2000, 4)
covariance = inputs.T @ inputs / len(inputs)

white = Manifold((4, 20), c=lambda W: W @ covariance @ W.T - torch.eye(4))
layer = torch.nn.Linear(20, 4, bias=False)
layer.weight = geoopt.ManifoldParameter(white.projx(layer.weight), manifold=white)

optimizer = geoopt.optim.RiemannianAdam(layer.parameters(), lr=0.1)
for _ in range(150):
    optimizer.zero_grad()
    loss = -(layer(inputs) * targets).mean(0).sum()
    loss.backward()
    optimizer.step()

whitened = torch.linalg.solve(torch.linalg.cholesky(covariance), inputs.T @ targets / len(inputs))
best = -torch.linalg.svdvals(whitened).sum()
print(f"loss {loss.item():.5f}, and the least possible {best.item():.5f}")
assert white.check_point_on_manifold(layer.weight)
assert abs(loss.item() - best.item()) < 1e-3
