"""Run benchmarks, print their tables, and write tables and plots into the docs."""

import argparse
import compileall
import importlib
import warnings

import implicit_manifolds
from benchmarks.tools import DOCS

NAMES = (
    "paper",
    "forms",
    "matrices",
    "other_matrix_sets",
    "widths",
    "methods",
    "lifting",
    "geometry",
    "robustness",
    "modes",
    "small",
    "programs",
    "simulations",
    "downstream",
    "plain_models",
    "bridge",
    "sparse",
    "grids",
    "command",
    "casadi_mpc",
    "sensitivities",
    "warm",
    "race",
    "scaling",
    "structured",
)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", help=f"any of {', '.join(NAMES)}")
    names = parser.parse_args().names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"no benchmark is named {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore")
    # As an install from a wheel does, so that no new process is timed while it compiles.
    compileall.compile_dir(implicit_manifolds.__path__[0], quiet=1)
    page = DOCS / "benchmarks.md"
    for name in names:
        table = importlib.import_module(f"benchmarks.{name}").run()
        print(f"\n{name}\n\n{table}", flush=True)
        before, marker, rest = page.read_text("utf-8").partition(f"<!-- {name} -->\n")
        page.write_text(f"{before}{marker}{table}\n{rest[rest.index('<!-- end -->') :]}", "utf-8")


if __name__ == "__main__":
    main()
