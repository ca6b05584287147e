"""Rules for SciPy's routines that iterate or look things up. The real routine gives the value.

To add one, write its rule and name it in the `RULES` of the module for its kind. A rule has three
tools. `callbacks.Callback` gives a plain copy of a function that the routine takes, and its
Jacobians. `primitives.to_first_order` and `equations.implicit` make nodes from slopes, or from an
equation that the answer meets. `elementary.elementary` makes one node of any function of a few
numbers.
"""

import functools
import importlib
import sys

from implicit_manifolds.recorder.primitives import METHOD_RULES, RULES, TAKE_CALLBACKS

# Each module of SciPy, and ours that have rules for it.
_MODULES = {
    "scipy.optimize": ["equations"],
    "scipy.linalg": ["matrices"],
    "scipy.sparse": ["sparse"],
    "scipy.integrate": ["odes", "integrals"],
    "scipy.interpolate": ["tables"],
    "scipy.stats": ["laws"],
}


def add_rules() -> None:
    """Add the rules for those of SciPy's modules that are imported. Some are slow to import."""
    for name in _MODULES:
        if sys.modules.get(name) is not None:
            _add_rules_for(name)


@functools.cache
def _add_rules_for(name: str) -> None:
    for own in _MODULES[name]:
        module = importlib.import_module(f"{__name__}.{own}")
        with_callbacks = getattr(module, "RULES_WITH_CALLBACKS", {})
        RULES.update(getattr(module, "RULES", {}) | with_callbacks)
        TAKE_CALLBACKS.update(with_callbacks)
        METHOD_RULES.update(getattr(module, "METHOD_RULES", {}))
