"""How an answer moves with its data: the reduced Hessian's inverse, and derivatives in p."""
