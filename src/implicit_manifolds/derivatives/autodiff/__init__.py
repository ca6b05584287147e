"""Derivatives by autograd, JAX and PyTorch, and Jacobians from their passes."""
