"""The command line. NumPy is imported only once there is a model, since Pyomo asks `-v` first."""

import argparse
import contextlib
import gc
import sys
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from implicit_manifolds.errors import ImplicitManifoldError, InputError
from implicit_manifolds.interfaces.ampl.settings import OPTIONS, read_settings

_EPILOG = f"""\
options of the solver, as name=value here or in the variable lfpsqp_options:
{textwrap.indent(OPTIONS, "  ")}

exit code:
  0  solved; with -AMPL, whenever the .sol file was written
  1  not solved
  2  the model or the options cannot be used"""
# The bits of wantsol.
_WRITES_SOL, _SHOWS_VARIABLES, _SHOWS_DUALS, _HIDES_SUMMARY = 1, 2, 4, 8


def _parser(name: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "lfpsqp",
        description="Solve a nonlinear program from an .nl file.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        add_help=False,
    )
    parser.add_argument("model", help="the .nl file, with or without that ending")
    parser.add_argument("settings", nargs="*", default=[], metavar="name=value")
    parser.add_argument("-AMPL", action="store_true", help="answer a modelling language")
    parser.add_argument("-s", action="store_true", help="write the .sol file, as -AMPL does too")
    parser.add_argument("-e", action="store_true", help=argparse.SUPPRESS)  # we echo no options
    parser.add_argument("-=", action="store_true", help="list the solver's options")
    parser.add_argument("-h", "-?", "--help", action="help", help="show this help")
    # Pyomo looks for the letters ASL.
    parser.add_argument("-v", "--version", action="version", version=f"{name}, reads ASL .nl files")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command `lfpsqp`.

    Args:
        arguments: The words of the command line. The default is `sys.argv[1:]`.

    Returns:
        The exit code: 0 if the model is solved, or with -AMPL if the .sol file was written; 1 if it
        is not solved; 2 if the file or an option is unusable; 130 after Ctrl-C outside the run.

    Raises:
        SystemExit: After the help or the version is shown, or if the arguments do not parse.
    """
    arguments = sys.argv[1:] if arguments is None else arguments
    if "-=" in arguments:
        print(OPTIONS)
        return 0
    name = f"lfpsqp {version('implicit-manifolds')}"
    parsed = _parser(name).parse_intermixed_args(arguments)
    path = _model_path(parsed.model)
    with contextlib.suppress(AttributeError):  # a model's names may not fit the console's encoding
        sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _print_error(message)
            settings = read_settings(parsed.settings)
            wantsol = settings.pop("wantsol", 0)
            if wantsol not in range(16):
                raise InputError(f"wantsol must be a whole number from 0 to 15, not {wantsol!r}.")
            wantsol = _WRITES_SOL if parsed.AMPL else int(wantsol)
            if parsed.s:
                wantsol |= _WRITES_SOL
            return _run(name, path, settings, wantsol, is_ampl=parsed.AMPL)
    except (ImplicitManifoldError, MemoryError) as error:
        _print_error(f"{path}: {str(error) or 'out of memory'}")
    except OSError as error:
        _print_error(f"{error.filename or path}: {error.strerror}")
    except KeyboardInterrupt:
        return 130
    return 2


def _model_path(given: str) -> Path:
    if given.lower().endswith(".nl"):
        return Path(given)
    lower, upper = Path(f"{given}.nl"), Path(f"{given}.NL")
    return upper if upper.is_file() and not lower.is_file() else lower


def _print_error(message: object) -> None:
    print(f"lfpsqp: {message}", file=sys.stderr)


def _names(path: Path, count: int) -> list[str]:
    """Read the first names of a .row or .col file. Return none if it is missing or too short."""
    names = path.read_text("utf-8-sig", "replace").splitlines() if path.is_file() else []
    return names[:count] if len(names) >= count else []


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Keep the garbage collector away from the objects made here. That saves a tenth of a run."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


class _Log:
    """Prints the iterations in IPOPT's ten columns, which Pyomo parses. Four do not apply."""

    def __init__(self, sense: float) -> None:
        self._sense = sense
        self.rows = 0
        self._calls = 0

    def __call__(self, iterate: Any) -> None:
        if not self.rows:
            print(
                "iter    objective    inf_pr   inf_du lg(mu)  ||d||  lg(rg) alpha_du alpha_pr  ls"
            )
        calls = iterate.cost_evaluations - self._calls
        self._calls = iterate.cost_evaluations
        print(
            f"{self.rows:4d} {self._sense * iterate.cost: .7e} {iterate.violation:.2e} "
            f"{iterate.kkt_error:.2e} {'-':>5} {iterate.step_size:.2e} "
            f"{'-':>5} {'-':>8} {'-':>8} {calls:4d}"
        )
        self.rows += 1


def _run(name: str, path: Path, settings: dict[str, Any], wantsol: int, *, is_ampl: bool) -> int:
    """Read the model, solve it and report. Return the exit code.

    `wantsol` has the bits of that option, and `is_ampl` says that a modelling language is asking.
    """
    with _without_collection():
        from implicit_manifolds.interfaces.ampl.reader import read_nl
        from implicit_manifolds.interfaces.ampl.sol_file import Solution
        from implicit_manifolds.interfaces.ampl.solution import solve
        from implicit_manifolds.interfaces.modelling import translate_options

    stub = str(path)[: -len(".nl")]
    sol_path = Path(f"{stub}.sol")
    options = translate_options({"print_level": 5} | settings)
    if wantsol & _WRITES_SOL:
        sol_path.unlink(missing_ok=True)  # an earlier one must not pass for this run's
    with _without_collection():
        model = read_nl(path.read_bytes())
    rows, variables = model.limits.lower.size, model.start.size
    is_shown = options.get("verbosity", 0) > 0
    if is_shown:
        negated = ", maximised: the cost is minus the objective" if model.sense < 0 else ""
        print(f"{name}: {variables} variables and {rows} constraints{negated}")
    log = None
    if is_ampl and options.get("verbosity") == 2:
        options["verbosity"] = 1  # IPOPT's table replaces ours
        log = _Log(model.sense)
    row_names = _names(Path(f"{stub}.row"), rows)
    variable_names = _names(Path(f"{stub}.col"), variables)
    result = solve(model, options, row_names, variable_names, log)
    if is_shown and not wantsol & _HIDES_SUMMARY:
        print(f"Number of Iterations: {max(log.rows - 1, 0) if log else result.nit}")
        print(f"Objective  {model.sense * result.fun + 0.0:.12g}")
        print(f"Violation  {result.violation:.2g}\nKKT error  {result.kkt_error:.2g}")
    solution = Solution.of(model, result, f"{name}: {result.message}")
    if wantsol & _SHOWS_VARIABLES:
        _print_table(("variable", "value"), variable_names, "_svar", solution.x)
    if wantsol & _SHOWS_DUALS:
        _print_table(("constraint", "dual value"), row_names, "_scon", solution.duals)
    if wantsol & _WRITES_SOL:
        solution.write(sol_path, model.header)
    return 0 if is_ampl or result.success else 1


def _print_table(
    heading: tuple[str, str], names: list[str], generic: str, values: list[float]
) -> None:
    """Print a name and a value on each line. Without names, they are AMPL's `generic[i]`."""
    names = names or [f"{generic}[{number}]" for number in range(1, len(values) + 1)]
    width = max(map(len, [heading[0], *names]))
    print()
    for name, value in [heading, *zip(names, values, strict=True)]:
        print(f"{name:{width}}  {value}")
