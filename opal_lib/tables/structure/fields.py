"""A nested record's fields as cells under dotted names."""

import ast
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from opal_lib.columns.answers import names_a_suggestion

Record = Mapping[str, Any]
Cells = dict[str, object]
_DEEPEST = 8
_LONGEST_LITERAL = 10_000


@dataclass
class Fields:
    """A record's cells, by who wrote them. On a shared name, a later kind here wins."""

    own: Cells  # the record's or the tool's
    user: Cells = field(default_factory=dict)  # what the user gave the tool
    answers: list[Cells] | None = None  # one for each annotator; None if it is not an export


def flattened(record: Record, prefix: str = "", depth: int = 0) -> Cells:
    """
    >>> flattened({"id": 1, "result": {"tags": ["a"], "reads": [1, 2]}})
    {'id': 1, 'result.tags': 'a', 'result.reads': '[1, 2]'}
    """
    if not prefix and {list, dict}.isdisjoint(map(type, record.values())):
        return dict(record)
    cells: Cells = {}
    for key, value in record.items():
        if isinstance(value, list | dict):
            value = _unwrapped(value)
            if isinstance(value, dict) and depth < _DEEPEST:
                for name, cell in flattened(value, f"{prefix}{key}.", depth + 1).items():
                    cells.setdefault(name, cell)
                continue
            value = as_cell(value)
        cells[f"{prefix}{key}"] = value
    return cells


def as_cell(value: object) -> object:
    """A list's only item, or JSON text for what is not one value."""
    value = _unwrapped(value)
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=str) if value else None
    return value


def without(record: Record, *names: str) -> dict[str, Any]:
    return {name: value for name, value in record.items() if name not in names}


def decoded(value: object) -> Any:
    """The list or record that a cell spells as JSON or as Python does; else the cell."""
    if not isinstance(value, str) or not value.startswith(("[", "{")):
        return value
    try:
        return json.loads(value)
    except (ValueError, RecursionError):
        pass
    try:
        # NumPy leaves out the commas, and Python would join the texts.
        literal = ast.literal_eval(re.sub(r"'\s+'", "', '", value[:_LONGEST_LITERAL]))
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return value
    return literal if isinstance(literal, list | dict) else value


def _unwrapped(value: object) -> object:
    while isinstance(value, list) and len(value) == 1:
        value = value[0]
    return value


def plain_names(name: str) -> tuple[str, ...]:
    """The shorter names that a nested field goes by. A model's output has none.

    >>> plain_names("data.item.id"), plain_names("prediction.label")
    (('item.id', 'id'), ())
    """
    parts = name.split(".")
    if names_a_suggestion(".".join(parts[:-1])):
        return ()
    if len(parts) > 1 and parts[-1] == "responses":
        question = name.removesuffix(".responses")  # Argilla's
        return (question, f"responses.{question}", f"responses.{question}.value")
    if "responses" in parts[1:-1]:
        return ()
    if parts[0] == "Answer" and len(parts) == 3 and parts[2] == "label":
        return (f"{parts[1]}.label", parts[1], "label")  # MTurk's classifier
    return tuple(".".join(parts[k:]) for k in range(1, len(parts)) if parts[k])
