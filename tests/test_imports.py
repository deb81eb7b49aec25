"""Imports point one way. docs/architecture.md gives the same order."""

import ast
import re
from graphlib import TopologicalSorter

from tests.helpers import ROOT

PACKAGES = {"opal_lib": "opal_lib", "tasks": "opal_tasks", "flows": "opal_flows"}
PACKAGES |= {"opal_cli": "opal_cli"}
FOLDERS = (
    "core store tables labels columns config lab sampling estimands inference policy encoders "
    "models pool method events campaign simulation report"
)
LAYERS = [*(f"opal_lib.{name}" for name in FOLDERS.split()), *list(PACKAGES.values())[1:]]
MODULES = {
    ".".join([package, *path.relative_to(ROOT / folder).with_suffix("").parts]): path
    for folder, package in PACKAGES.items()
    for path in (ROOT / folder).rglob("*.py")
    if path.stem != "__init__"
}


def imported_by(module):
    """Imports inside functions count too."""
    names = set()
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
    return names & MODULES.keys()


def layer(module):
    return next(k for k, name in enumerate(LAYERS) if module.startswith(f"{name}."))


def test_no_module_imports_from_a_later_layer():
    pairs = [(module, other) for module in MODULES for other in imported_by(module)]
    assert len(pairs) > len(MODULES)
    assert [(module, other) for module, other in pairs if layer(other) > layer(module)] == []


def test_no_modules_import_each_other_in_a_circle():
    order = TopologicalSorter({module: imported_by(module) for module in MODULES}).static_order()
    assert set(order) == MODULES.keys()


def test_the_docs_list_the_folders_in_this_order():
    page = (ROOT / "docs" / "architecture.md").read_text().partition("## The library")[2]
    assert re.findall(r"^\| `(\w+)/` ", page.partition("\n## ")[0], re.M) == FOLDERS.split()
