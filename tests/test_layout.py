import ast
import graphlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import implicit_manifolds
from implicit_manifolds import extend

PACKAGE = Path(implicit_manifolds.__file__).parent
LAYERS = [
    "errors",
    "common",
    "stored",
    "linalg",
    "recorder",
    "derivatives",
    "problem",
    "geometry",
    "solver",
    "sensitivities",
    "geodesics",
    "manifold",
    "interfaces",
    "casadi",
    "pyomo",
    "geoopt",
    "extend",
    "__init__",
]


def test_imports_point_down():
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("implicit_manifolds."):
                assert LAYERS.index(node.module.split(".")[1]) <= LAYERS.index(layer), path


def test_only_the_recorder_knows_its_insides():
    doors = {"implicit_manifolds.recorder", "implicit_manifolds.recorder.symbols"}
    for path in PACKAGE.rglob("*.py"):
        if path.relative_to(PACKAGE).parts[0] == "recorder":
            continue
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and ".recorder" in node.module:
                assert node.module in doors, path
            assert getattr(node, "attr", "") not in ("schedule", "tape"), path


def test_no_import_cycle():
    imports = {}
    for path in PACKAGE.rglob("*.py"):
        name = ".".join(("implicit_manifolds", *path.relative_to(PACKAGE).with_suffix("").parts))
        nodes = [
            n for n in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(n, ast.ImportFrom)
        ]
        imports[name] = {n.module for n in nodes} | {
            f"{n.module}.{a.name}" for n in nodes for a in n.names
        }
    assert set(graphlib.TopologicalSorter(imports).static_order()) >= set(imports)


def test_minimize_does_not_import_pymanopt():
    script = "import sys, implicit_manifolds as m; m.minimize(abs, 1); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "implicit_manifolds.solver.loop" in loaded
    assert not {"pymanopt", "jax", "torch"} & set(loaded)


def test_every_export_loads():
    assert all(callable(getattr(implicit_manifolds, name)) for name in implicit_manifolds.__all__)


def test_the_api_page_lists_every_export():
    page = (Path(__file__).parent.parent / "docs" / "api.md").read_text("utf-8")
    assert [name for name in implicit_manifolds.__all__ + extend.__all__ if name not in page] == []


@pytest.mark.parametrize("name", implicit_manifolds.__all__)
def test_help_names_every_argument(name):
    member = getattr(implicit_manifolds, name)
    methods = vars(member).items() if inspect.isclass(member) else []
    hooks = {"c", "d", "psd", "metric", "variable_sizes"}
    documented = [member] if name != "Status" else []
    documented += [
        method
        for title, method in methods
        if inspect.isfunction(method)
        and not title.startswith(("_", "c_", "d_"))
        and title not in hooks
    ]
    for each in documented:
        arguments = set(inspect.signature(each).parameters) - {"self"}
        assert arguments <= set(re.findall(r"\w+", inspect.getdoc(each))), each.__qualname__
