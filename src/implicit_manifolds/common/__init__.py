"""Helpers that every layer shares: array types, boxes, input checks and BLAS threads."""
