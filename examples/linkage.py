"""Move a closed four-bar linkage. Saves linkage.png in the working directory.

The set is typed as a mechanic writes it: the motions along the loop multiply to the identity.
Three of those nine equations are independent, and the others repeat them or vanish with them.
"""

import matplotlib.pyplot as plt
import numpy as np
import pymanopt

from implicit_manifolds import LFPSQP, ImplicitManifold

LENGTHS = (1.0, 2.5, 2.0, 3.0)  # crank, coupler, rocker and ground


def frames(angles):
    """Return the frame at each joint, from the ground's and round the loop back to it."""
    poses = [np.eye(3)]
    for angle, length in zip(angles, LENGTHS, strict=True):
        cos, sin = np.cos(angle), np.sin(angle)
        link = np.array([[cos, -sin, length * cos], [sin, cos, length * sin], [0, 0, 1]])
        poses.append(poses[-1] @ link)
    return poses


def pen(angles):
    """Return where a pen is that is fixed to the coupler."""
    return (frames(angles)[2] @ np.array([-1.25, 1.0, 1.0]))[:2]


linkage = ImplicitManifold(4, c=lambda angles: frames(angles)[-1] - np.eye(3))
assert linkage.dim == 1

# Follow the one tangent until the crank has turned once.
motion = [linkage.feasible_point([2.0, 1.0, 2.0, 1.3])]
while motion[-1][0] < motion[0][0] + 2 * np.pi:
    tangent = linkage.projection(motion[-1], np.eye(4)[0])
    motion.append(linkage.retraction(motion[-1], 0.05 * tangent / np.linalg.norm(tangent)))
curve = np.array([pen(angles) for angles in motion])

# Lift the pen as high as it goes.
depth = pymanopt.function.autograd(linkage)(lambda angles: -pen(angles)[1])
start = motion[int(np.argmax(curve[:, 1])) - 10]
result = LFPSQP(verbosity=0).run(pymanopt.Problem(linkage, depth), initial_point=start)
assert result.success
assert 0 <= -result.cost - curve[:, 1].max() < 1e-3
print(f"The pen reaches a height of {-result.cost:.6f}.")

figure, ax = plt.subplots(layout="constrained")
for angles in motion[::15]:
    ax.plot(*np.array(frames(angles))[:, :2, 2].T, color="0.85")
ax.plot(*np.array(frames(result.point))[:, :2, 2].T, "o-", label="highest pose")
ax.plot(*curve.T, label="path of the pen")
ax.set_aspect("equal")
ax.legend()
figure.savefig("linkage.png", dpi=100)
