"""The paper's linear cost on the solid unit ball, with the orthographic retraction."""

import numpy as np
import pymanopt

from implicit_manifolds import LFPSQP, ImplicitManifold


def ball():
    weights = np.random.default_rng(0).normal(size=1000)
    manifold = ImplicitManifold(1000, d=lambda x: x @ x - 1, retraction="orthographic")

    @pymanopt.function.autograd(manifold)
    def cost(x):
        return weights @ x

    result = LFPSQP(verbosity=0).run(pymanopt.Problem(manifold, cost), initial_point=np.zeros(1000))
    assert result.success
    assert np.linalg.norm(result.point + weights / np.linalg.norm(weights)) < 1e-8
    assert result.iterations <= 10
    here = f"-c/‖c‖ to 1e-8; {result.iterations} iterations"
    return "Linear cost on the ball, n = 1000", "7 iterations", here


if __name__ == "__main__":
    print(*ball(), sep="\n  ")
