"""A cost on a product of implicit and built-in manifolds."""
