"""Train a layer that stays unitary, Uᴴ U = I, to learn a quantum gate from noisy pairs of states.

Geoopt has no complex manifold. The best such layer is the polar factor of the pairs' correlation.
"""

import geoopt
import torch

from implicit_manifolds.geoopt import Manifold

torch.manual_seed(0)
size = 8
gate = torch.fft.fft(torch.eye(size), norm="ortho")  # the Fourier transform on three qubits
inputs = torch.randn(500, size, dtype=torch.cfloat)
outputs = inputs @ gate.T + 0.1 * torch.randn_like(inputs)

unitary = Manifold((size, size), c=lambda U: U.mH @ U - torch.eye(size))
layer = torch.nn.Linear(size, size, bias=False, dtype=torch.cfloat)
layer.weight = geoopt.ManifoldParameter(unitary.projx(layer.weight), manifold=unitary)

optimizer = geoopt.optim.RiemannianAdam(layer.parameters(), lr=0.2)
for _ in range(200):
    optimizer.zero_grad()
    loss = (layer(inputs) - outputs).abs().square().mean()
    loss.backward()
    optimizer.step()

left, _, right = torch.linalg.svd(outputs.T @ inputs.conj())
error = (layer.weight - left @ right).abs().max().item()
fidelity = (layer.weight.mH @ gate).trace().abs().item() / size
print(f"loss {loss.item():.5f}, fidelity {fidelity:.5f}, and {error:.0e} from the best layer")
assert unitary.check_point_on_manifold(layer.weight)
assert error < 1e-2
