"""Train a small network whose last layer puts its output on a curve, x⁴ + y⁴ = 1."""

import importlib.util
import sys

import numpy as np

from implicit_manifolds import torch_layer

if importlib.util.find_spec("torch") is None:
    print("This example needs the torch extra.")
    sys.exit()

import torch


def nearest(point):
    return {
        "fun": lambda x: np.sum((x - point) ** 2),
        "x0": point,
        "constraints": {"type": "eq", "fun": lambda x: np.sum(x**4) - 1},
    }


torch.manual_seed(0)
angles = torch.linspace(0.2, 1.4, 5, dtype=torch.float64)[:, None]
targets = torch.cat([angles.cos(), angles.sin()], dim=1).sqrt()
network = torch.nn.Sequential(
    torch.nn.Linear(1, 8), torch.nn.Tanh(), torch.nn.Linear(8, 2)
).double()
layer, optimizer, losses = torch_layer(nearest), torch.optim.Adam(network.parameters(), 0.03), []
for _ in range(30):
    optimizer.zero_grad()
    outputs = torch.stack([layer(point) for point in network(angles) + 1.2])
    loss = ((outputs - targets) ** 2).mean()
    loss.backward()
    optimizer.step()
    losses.append(loss.item())
print(f"The loss fell from {losses[0]:.3f} to {losses[-1]:.4f}, with every output on the curve.")
assert losses[-1] < losses[0] / 5
assert np.allclose((outputs.detach() ** 4).sum(dim=1), 1)
