"""Imports go one way: down the list of layers, and never in a circle."""

import ast
import graphlib
import re
from importlib.util import resolve_name

import pytest

from launch import ROOT

PACKAGE = ROOT / "dolfinx_acms"
LAYERS = [
    "_base",
    "_kernels",
    "_parallel",
    "_algebra",
    "_dolfinx",
    "_mesh",
    "_grids",
    "_decomposition",
    "_operator",
    "_modes",
    "_basis",
    "_coarse",
    "_iteration",
    "_method",
    "_outputs",
]
ON_TOP = ["_command", "__init__", "__main__"]  # above the modules that are in no folder
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")
}


def imported_names(source, module):
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            found |= {base, *(f"{base}.{alias.name}" for alias in node.names)}
    return found


def imports_of(module):
    names = imported_names(MODULES[module].read_text(encoding="utf-8"), module)
    return names & set(MODULES)


def height(module):
    layer = module.split(".")[1]
    return LAYERS.index(layer) if layer in LAYERS else len(LAYERS) + (layer in ON_TOP)


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == {*LAYERS, "_command"}


def test_no_module_imports_from_a_higher_layer():
    pairs = [(module, other) for module in MODULES for other in imports_of(module)]
    assert len(pairs) > len(MODULES)
    assert [pair for pair in pairs if height(pair[0]) < height(pair[1])] == []


def test_no_layer_but_the_kernels_and_the_grids_has_over_sixteen_modules():
    sizes = {layer: len(list((PACKAGE / layer).glob("*.py"))) for layer in LAYERS}
    assert {layer for layer, size in sizes.items() if size > 16} <= {"_kernels", "_grids"}


def test_no_imports_form_a_circle():
    graph = {module: imports_of(module) for module in MODULES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)


def test_one_module_reaches_into_the_cpp_layer_of_dolfinx():
    users = [name for name, path in MODULES.items() if "_cpp_object" in path.read_text("utf-8")]
    assert users == ["dolfinx_acms._dolfinx.compat"]


@pytest.mark.parametrize(
    "statement",
    ["import p.up.x", "from p.up import x", "from ..up import x", "from ..up.x import name"],
)
def test_every_spelling_of_an_import_is_seen(statement):
    assert "p.up.x" in imported_names(statement, "p.down.y")


def test_the_public_classes_read_no_private_attribute_of_each_other():
    faces = [PACKAGE / name for name in ("_problem.py", "_preconditioner.py", "plot.py")]
    for path in faces:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
                assert ast.unparse(node.value) == "self", f"{path.name}: {ast.unparse(node)}"
