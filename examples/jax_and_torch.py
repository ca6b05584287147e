"""The nearest point of an ellipse, written once in JAX and once in PyTorch."""

import importlib
import importlib.util

import numpy as np
import pymanopt

from implicit_manifolds import LFPSQP, ImplicitManifold

for backend, module, decorator in (("jax", "jax.numpy", "jax"), ("torch", "torch", "pytorch")):
    if importlib.util.find_spec(backend) is None:
        print(f"Skipping {backend}: install the [{backend}] extra to run it.")
        continue
    xp = importlib.import_module(module)
    ellipse = ImplicitManifold(2, c=lambda x, xp=xp: xp.hypot(x[0] / 2, x[1]) - 1, backend=backend)
    cost = getattr(pymanopt.function, decorator)(ellipse)(lambda x: (x[0] - 1) ** 2 + x[1] ** 2)
    result = LFPSQP(verbosity=0).run(pymanopt.Problem(ellipse, cost), initial_point=[0.0, 1.0])
    print(backend, result.point, result.derivatives)
    assert np.allclose(result.point, [4 / 3, np.sqrt(5) / 3])
