"""Import a package that only an extra installs."""

import importlib
from typing import Any


def import_extra(module: str, extra: str) -> Any:
    """Import a module, or raise an ImportError that names the extra to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        message = f"This needs {module}: install implicit-manifolds with its [{extra}] extra."
        raise ImportError(message) from error
