"""Every error that the package raises on its own account."""

import inspect
import itertools
import traceback
from typing import Self


class ImplicitManifoldError(Exception):
    """The root of this package's errors."""


class InputError(ImplicitManifoldError, ValueError):
    """An argument, or what a user's function returned, cannot be used."""


class InfeasibleError(ImplicitManifoldError, ValueError):
    """No feasible point was found."""


class SolveError(ImplicitManifoldError, RuntimeError):
    """A run failed where only an answer will do. `result` is that run's."""

    def __init__(self, message: str, result: object = None) -> None:
        super().__init__(message)
        self.result = result


class SensitivityError(ImplicitManifoldError, ValueError):
    """A derivative of the answer does not exist. The message says what is to blame."""


class NoHessianError(ImplicitManifoldError, AttributeError, KeyError):
    """A result has no `hess_inv`, so `hasattr` says no."""

    def __str__(self) -> str:
        return str(self.args[0])  # a KeyError would show it in quotes


class DenseLimitError(ImplicitManifoldError, MemoryError):
    """The request needs a dense array larger than `dense_limit`."""

    def __new__(cls, *arguments: object) -> Self:
        """MemoryError's own refuses this subclass, when Dask copies an error between workers."""
        return Exception.__new__(cls, *arguments)


class MissingHessianError(NoHessianError, SensitivityError):
    """A result has no `hess_inv`, because that derivative does not exist."""


class OversizedHessianError(NoHessianError, DenseLimitError):
    """A result has no `hess_inv`, because it would exceed `dense_limit`."""


class TimeLimitError(ImplicitManifoldError):
    """Unwinds a run whose time is up. The run ends with a status, and the user never sees this."""


def reraise_interruption(error: Exception) -> None:
    """Raise an error again if it is the time limit's or a signal handler's, and so no code's fault.

    A signal's handler is known by its argument, which is the frame that it interrupted.
    """
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    for caller, frame in itertools.pairwise(frames):
        arguments = inspect.getargvalues(frame)
        given = [arguments.locals.get(name) for name in arguments.args]
        if any(
            each is caller for each in (*given, *arguments.locals.get(arguments.varargs or "", ()))
        ):
            raise error
    if isinstance(error, TimeLimitError):
        raise error


def describe_error(error: Exception) -> str:
    first_line = str(error).partition("\n")[0][:100]
    return f"{type(error).__name__}: {first_line}"
