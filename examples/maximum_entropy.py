"""The least biased die with a mean of 4.5. The entropy is undefined off the simplex."""

import numpy as np
import pymanopt
from scipy.optimize import brentq
from scipy.special import softmax

from implicit_manifolds import LFPSQP, AffineManifold

faces = np.arange(1.0, 7)
dice = AffineManifold([np.ones(6), faces], [1, 4.5], bounds=(0, None))


@pymanopt.function.autograd(dice)
def negative_entropy(p):
    return p @ np.log(p)


result = LFPSQP().run(pymanopt.Problem(dice, negative_entropy), initial_point=np.full(6, 1 / 6))
print(result)

# The answer is a Gibbs distribution.
rate = brentq(lambda rate: softmax(rate * faces) @ faces - 4.5, 0, 5)
assert np.abs(result.point - softmax(rate * faces)).max() < 1e-8
