"""Imports point one way. docs/architecture.md gives the same order."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter

import pytest

from tests.helpers import ROOT

PACKAGES = {"opal_lib": "opal_lib", "tasks": "opal_tasks", "flows": "opal_flows"}
PACKAGES |= {"opal_cli": "opal_cli"}
FOLDERS = (
    "core store columns tables labels config lab sampling estimands inference policy encoders "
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


@pytest.mark.slow
def test_no_modules_import_each_other_in_a_circle():
    order = TopologicalSorter({module: imported_by(module) for module in MODULES}).static_order()
    assert set(order) == MODULES.keys()


def test_the_docs_list_the_folders_in_this_order():
    page = (ROOT / "docs" / "architecture.md").read_text().partition("## The library")[2]
    assert re.findall(r"^\| `(\w+)/` ", page.partition("\n## ")[0], re.M) == FOLDERS.split()


@pytest.mark.slow
def test_only_the_reading_of_older_formats_imports_the_frozen_arithmetic():
    frozen = {module for module in MODULES if ".inference.earlier." in module}
    users = {module for module in MODULES.keys() - frozen if imported_by(module) & frozen}
    assert users == {"opal_lib.events.formats"}


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_text()) for path in MODULES.values())
    names = Counter(node.name for t in trees for node in t.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
