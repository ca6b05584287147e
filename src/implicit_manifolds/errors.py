"""Every error that the package raises on its own account."""


class ImplicitManifoldError(Exception):
    """The root of this package's errors."""


class InputError(ImplicitManifoldError, ValueError):
    """An argument, or what a user's function returned, cannot be used."""


class InfeasibleError(ImplicitManifoldError, ValueError):
    """No feasible point was found."""


class DenseLimitError(ImplicitManifoldError, MemoryError):
    """The request needs a dense array larger than `dense_limit`."""
