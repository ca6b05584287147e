"""Array operations on whatever a user's function returns, under any autodiff library."""

import sys
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.tracer import isbox


def concatenated(parts: list[Any]) -> Any:
    """Join numbers and arrays of any shapes into one vector, in the library that made them."""
    parts = [part.reshape(-1) if getattr(part, "ndim", 0) > 1 else part for part in parts]
    for module in ("torch", "jax.numpy"):
        if any(type(part).__module__.startswith(module[:3]) for part in parts):
            library = sys.modules[module]
            return library.hstack([library.asarray(p) if np.isscalar(p) else p for p in parts])
    return (anp if any(map(isbox, parts)) else np).hstack(parts)
