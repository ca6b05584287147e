"""Rules for SciPy's routines that iterate or look things up. The real routine gives the value.

To add one, write its rule and name it in the `RULES` of the module for its kind. A rule has three
tools. `callbacks.Callback` gives a plain copy of a function that the routine takes, and its
Jacobians. `primitives.to_first_order` and `equations.implicit` make nodes from slopes, or from an
equation that the answer meets. `elementary.elementary` makes one node of any function of a few
numbers.
"""

import functools
import importlib

from implicit_manifolds.recorder.primitives import METHOD_RULES, PLAIN_PYTHON, RULES, TAKE_CALLBACKS

# Each subpackage of SciPy, and our modules that have rules for it.
_MODULES = {
    "optimize": ["equations"],
    "linalg": ["matrices"],
    "sparse": ["sparse"],
    "integrate": ["odes", "integrals"],
    "interpolate": ["tables"],
    "stats": ["laws"],
    "spatial": ["distances"],
}
# These need no rule, because they only call NumPy on their arguments.
_PLAIN_PYTHON = {
    "linalg": "block_diag convolution_matrix hankel khatri_rao toeplitz",
    "special": "softplus",
    "signal": "convolve correlate",
    "integrate": "cumulative_simpson romb",
    "optimize": "rosen_der rosen_hess rosen_hess_prod",
}


@functools.cache
def add_rules_for(subpackage: str) -> None:
    """Add the rules for one of SciPy's subpackages. Some are slow to import, so they wait."""
    names = _PLAIN_PYTHON.get(subpackage, "").split()
    if names:
        library = importlib.import_module(f"scipy.{subpackage}")
        PLAIN_PYTHON.update(filter(None, (getattr(library, name, None) for name in names)))
    for module_name in _MODULES.get(subpackage, ()):
        module = importlib.import_module(f"{__name__}.{module_name}")
        with_callbacks = getattr(module, "RULES_WITH_CALLBACKS", {})
        RULES.update(getattr(module, "RULES", {}) | with_callbacks)
        TAKE_CALLBACKS.update(with_callbacks)
        METHOD_RULES.update(getattr(module, "METHOD_RULES", {}))
        PLAIN_PYTHON.update(getattr(module, "PLAIN_PYTHON", ()))
