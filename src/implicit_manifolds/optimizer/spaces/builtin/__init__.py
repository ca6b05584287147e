"""A cost on one of Pymanopt's own manifolds."""
