"""Imports go one way: down the list of layers, and never in a circle."""

import ast
import graphlib

from launch import ROOT

PACKAGE = ROOT / "dolfinx_acms"
LAYERS = ["_base", "_kernels", "_parallel", "_algebra", "_inputs", "_grids", "_stages", "_solving"]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")
}


def imports_of(module):
    found = set()
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            found |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
    return found & set(MODULES)


def height(module):
    layer = module.split(".")[1]
    return LAYERS.index(layer) if layer in LAYERS else len(LAYERS)


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)


def test_no_module_imports_from_a_higher_layer():
    pairs = [(module, other) for module in MODULES for other in imports_of(module)]
    assert len(pairs) > len(MODULES)
    assert [pair for pair in pairs if height(pair[0]) < height(pair[1])] == []


def test_no_imports_form_a_circle():
    graph = {module: imports_of(module) for module in MODULES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)


def test_one_module_reaches_into_the_cpp_layer_of_dolfinx():
    users = [name for name, path in MODULES.items() if "_cpp_object" in path.read_text("utf-8")]
    assert users == ["dolfinx_acms._inputs.compat"]
