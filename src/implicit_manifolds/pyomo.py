"""Importing this registers the command with Pyomo's newer interface, `pyomo.contrib.solver`."""

import sysconfig
from importlib.metadata import version
from pathlib import Path
from shutil import which
from typing import Any

from implicit_manifolds.common.extras import import_extra

__all__ = ["Lfpsqp"]

_ipopt = import_extra("pyomo.contrib.solver.solvers.ipopt", "pyomo")
_factory = import_extra("pyomo.contrib.solver.common.factory", "pyomo")


class Lfpsqp(_ipopt.Ipopt):  # type: ignore[name-defined,misc]
    """Pyomo's interface to IPOPT, with the command `lfpsqp` in its place.

    `SolverFactory("lfpsqp")` of `pyomo.contrib.solver` returns one. Its `solve(model)` takes,
    returns and raises what that of Pyomo's `Ipopt` does.

    Args:
        **options: The configuration of Pyomo's `Ipopt`. By default `executable` is the `lfpsqp`
            beside this Python, or else the one on the PATH.
    """

    def __init__(self, **options: Any) -> None:
        beside_python = which("lfpsqp", path=sysconfig.get_path("scripts"))
        super().__init__(**{"executable": beside_python or "lfpsqp"} | options)

    def _get_version(self, exe: Path | str | None) -> tuple[int, ...] | None:
        numbers = version("implicit-manifolds").split(".")[:3]
        return None if exe is None else tuple(map(int, filter(str.isdigit, numbers)))


_SUMMARY = Lfpsqp.__doc__ and Lfpsqp.__doc__.partition("\n")[0]
_factory.SolverFactory.register("lfpsqp", legacy_name="lfpsqp_v2", doc=_SUMMARY)(Lfpsqp)
