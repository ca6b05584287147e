"""The solver's options, from the environment, the arguments and IPOPT's options file."""

import contextlib
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from implicit_manifolds.errors import InputError

OPTIONS = """\
max_cpu_time      in seconds, on the wall clock
max_iter          by default the larger of 1000 and five for each variable
option_file_name  a file with a name and a value on each line; by default ipopt.opt, if it exists
print_level       0 prints nothing, 1 to 4 the summary, and 5, the default, the iterations too
tol               the KKT error at which to stop; by default 1e-8
wantsol           without -AMPL, a sum of: 1 write the .sol file, 2 print the variables,
                  4 print the duals, 8 print no summary
and any option of implicit_manifolds.minimize that is a number or a word"""

_VARIABLE = "lfpsqp_options"
_DEFAULT_FILE = "ipopt.opt"
# A name, and its value after a space or an equals sign. A word before such a sign is the next name.
_PAIR = re.compile(
    r"""\s*([^\s="']++)(?:\s*=\s*|\s+(?=\S))("[^"]*"|'[^']*'|[^\s="']++(?!\s*=)|(?<=[=\s]))\s*"""
)


def read_settings(arguments: Iterable[str]) -> dict[str, Any]:
    """Return the options by name. One with an empty value is left out, and keeps its default.

    Arguments win over the environment, and the file over both, as in IPOPT.
    """
    settings = _pairs(os.environ.get(_VARIABLE, ""), _VARIABLE)
    for argument in arguments:
        name, sign, value = argument.partition("=")
        if not sign:
            raise InputError(f"Write the option {argument!r} as name=value.")
        settings[name] = value.strip('"')
    default = _DEFAULT_FILE if Path(_DEFAULT_FILE).is_file() else ""
    if file := settings.pop("option_file_name", default):
        text = Path(file).read_text("utf-8-sig", "replace")
        settings |= _pairs(re.sub(r"(?m)(^|\s)#.*", " ", text), file)
    return {name: _typed(value) for name, value in settings.items() if value}


def _pairs(text: str, source: str) -> dict[str, str]:
    """Return the names and values in a text. `source` names the text in an error."""
    text = text.strip()
    pairs = {}
    at = 0
    while at < len(text):
        if (pair := _PAIR.match(text, at)) is None:
            near = text[at:].split()[0][:40]
            raise InputError(f"{source} must hold pairs such as tol 1e-6, but has {near!r}.")
        pairs[pair[1]] = pair[2].strip("\"'")
        at = pair.end()
    return pairs


def _typed(text: str) -> Any:
    """Return a value as an int, a float or a bool if it reads as one, and otherwise as it is."""
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(re.sub("[dD]", "e", text))  # Fortran writes 1d-6
    return {"true": True, "false": False}.get(text.lower(), text)
