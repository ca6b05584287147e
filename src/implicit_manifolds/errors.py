"""The errors that the package raises."""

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
    """A run or a search failed, and the caller needs its answer.

    Attributes:
        result: The result of the failed run, or None if there was no run.
    """

    def __init__(self, message: str, result: object = None) -> None:
        super().__init__(message)
        self.result = result


class SensitivityError(ImplicitManifoldError, ValueError):
    """The answer has no derivative in the data. The message says why."""


class NoHessianError(ImplicitManifoldError, AttributeError, KeyError):
    """A result has no `hess_inv`. It is an AttributeError, so `hasattr` returns False."""

    def __str__(self) -> str:
        return str(self.args[0])  # a KeyError would show it in quotes


class DenseLimitError(ImplicitManifoldError, MemoryError):
    """The request needs a dense array, or a sparse factor, larger than `dense_limit` bytes."""

    def __new__(cls, *arguments: object) -> Self:
        """Bypass MemoryError.__new__, which refuses this subclass when Dask copies an error."""
        return Exception.__new__(cls, *arguments)


class MissingHessianError(NoHessianError, SensitivityError):
    """A result has no `hess_inv`, because that derivative does not exist."""


class OversizedHessianError(NoHessianError, DenseLimitError):
    """A result has no `hess_inv`, because it would exceed `dense_limit`."""


class TimeLimitError(ImplicitManifoldError):
    """Unwinds a run whose time is up. The run ends with a status, and the user never sees this."""


def reraise_interruption(error: Exception) -> None:
    """Raise an error again if the time limit or a signal handler caused it, and not the code.

    A signal handler is recognised by its argument, which is the frame that it interrupted.
    """
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    for caller, frame in itertools.pairwise(frames):
        arguments = inspect.getargvalues(frame)
        named = [arguments.locals.get(name) for name in arguments.args]
        starred = arguments.locals.get(arguments.varargs or "", ())
        if any(argument is caller for argument in (*named, *starred)):
            raise error
    if isinstance(error, TimeLimitError):
        raise error


def describe_error(error: Exception) -> str:
    """Return an error's type and the start of its message, on one line."""
    first_line = str(error).partition("\n")[0][:100]
    return f"{type(error).__name__}: {first_line}"
