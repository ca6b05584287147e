"""The command line. NumPy is imported only once there is a model, since Pyomo asks `-v` first."""

import argparse
import contextlib
import gc
import os
import shlex
import sys
import warnings
from collections.abc import Iterator, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from implicit_manifolds.errors import ImplicitManifoldError, InputError

_EPILOG = """\
options of the solver, as name=value here or in the variable lfpsqp_options:
  tol=1e-8        the KKT error at which to stop
  max_iter        by default the larger of 1000 and five for each variable
  max_cpu_time    in seconds, on the wall clock
  print_level=5   0 prints nothing, 1 to 4 the summary, and 5 the iterations too
  and any option of implicit_manifolds.minimize that is a number or a word

exit code:
  0  solved; with -AMPL, whenever the .sol file was written
  1  not solved
  2  the model or the options cannot be used"""


def main(arguments: Sequence[str] | None = None) -> int:
    name = f"lfpsqp {version('implicit-manifolds')}"
    parser = argparse.ArgumentParser(
        "lfpsqp",
        description="Solve a smooth nonlinear program from a text .nl file.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("model", help="the .nl file, with or without that ending")
    parser.add_argument("settings", nargs="*", metavar="name=value")
    parser.add_argument("-AMPL", action="store_true", help="write the .sol file beside the model")
    # Pyomo's newer interface looks for the letters ASL.
    parser.add_argument("-v", "--version", action="version", version=f"{name}, reads ASL .nl files")
    given = parser.parse_intermixed_args(arguments)
    stub = given.model.removesuffix(".nl")
    with contextlib.suppress(AttributeError):  # a model's names may not fit the console's encoding
        sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _complain(message)
            return _run(name, stub, _read_settings(given.settings), writes_sol=given.AMPL)
    except (ImplicitManifoldError, MemoryError) as error:
        _complain(f"{stub}.nl: {error or 'out of memory'}")
    except OSError as error:
        _complain(f"{error.filename or stub}: {error.strerror}")
    except KeyboardInterrupt:
        return 130
    return 2


def _complain(message: object) -> None:
    print(f"lfpsqp: {message}", file=sys.stderr)


def _read_settings(arguments: list[str]) -> dict[str, Any]:
    """Arguments win over the environment, where AMPL also allows `name value`."""
    try:
        words = shlex.split(os.environ.get("lfpsqp_options", "").replace("=", " "))  # noqa: SIM112
    except ValueError as error:
        raise InputError(f"lfpsqp_options cannot be read: {error}.") from None
    if len(words) % 2:
        raise InputError("lfpsqp_options must hold pairs such as tol=1e-6.")
    settings = dict(zip(words[::2], words[1::2], strict=True))
    for argument in arguments:
        name, sign, value = argument.partition("=")
        if not sign:
            raise InputError(f"Write the option {argument!r} as name=value.")
        settings[name] = value.strip('"')
    return {name: _typed(value) for name, value in settings.items()}


def _typed(text: str) -> Any:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return {"true": True, "false": False}.get(text.lower(), text)


def _names(path: Path, count: int) -> list[str]:
    """None if the file is missing or too short. A .row file also lists the objectives."""
    names = path.read_text("utf-8-sig", "replace").splitlines() if path.is_file() else []
    return names[:count] if len(names) >= count else []


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """For objects that stay until the end. Searching them for garbage is a tenth of a short run."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _run(name: str, stub: str, settings: dict[str, Any], *, writes_sol: bool) -> int:
    with _without_collection():
        from implicit_manifolds.ampl.reader import read_nl
        from implicit_manifolds.ampl.solution import solve, write_sol
        from implicit_manifolds.api.modelling import translate_options

    options, sol = translate_options({"print_level": 5} | settings), Path(f"{stub}.sol")
    if writes_sol:
        sol.unlink(missing_ok=True)  # an earlier one must not pass for this run's
    with _without_collection():
        model = read_nl(Path(f"{stub}.nl").read_bytes())
    rows, variables = model.limits.lower.size, model.start.size
    if is_shown := options.get("verbosity", 0) > 0:
        negated = ", maximised: the cost is minus the objective" * (model.sense < 0)
        print(f"{name}: {variables} variables and {rows} constraints{negated}")
    names = _names(Path(f"{stub}.row"), rows), _names(Path(f"{stub}.col"), variables)
    result = solve(model, options, *names)
    if is_shown:
        print(f"Objective  {model.sense * result.fun + 0.0:.12g}")
        print(f"Violation  {result.violation:.2g}\nKKT error  {result.kkt_error:.2g}")
    if writes_sol:
        write_sol(sol, model, result, f"{name}: {result.message}")
    return 0 if writes_sol or result.success else 1
