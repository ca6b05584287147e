"""The demo: every problem of Silmore and Swan's paper, checked, beside the paper's figures."""

from ball import ball
from pinch import pinch
from rayleigh import diagonal, orthant, sparse

for problem in (diagonal, sparse, orthant, ball, pinch):
    name, paper, here = problem()
    print(f"{name}\n  paper: {paper}\n  here:  {here}")
print("The paths through the pinches are drawn in pinch.png.")
