"""Sparse matrices from few products: detect a pattern, colour it, fill it and verify it."""
