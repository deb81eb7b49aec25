"""A lab's value passes through the stages in one direction, and so do the imports."""

from tests.test_imports import MODULES, imported_by

STAGES = ["tables", "lab.layout", "lab.values", "lab.verdicts", "lab.reader"]


def test_no_stage_imports_from_a_later_one():
    stage = {
        module: number
        for number, name in enumerate(STAGES)
        for module in MODULES
        if module.startswith(f"opal_lib.{name}")
    }
    pairs = [(module, other) for module in stage for other in imported_by(module) & stage.keys()]
    assert set(stage.values()) == set(range(len(STAGES)))
    assert [(module, other) for module, other in pairs if stage[other] > stage[module]] == []
