"""The fields of the Label Studio tasks that OPAL writes, and their annotations in an export.

Label Studio gives `$`, `.` and brackets a meaning in names, and writes its own `id` over a task's.
So fields and controls have fixed names, and each task says which columns they stand for.
"""

import re
from collections.abc import Sequence

from opal_lib.tables.cells import cell_text
from opal_lib.tables.structure.fields import Cells, Fields, Record, decoded

PREFIX = "opal_"  # of every field
ID, ROUND, COLUMNS, UNITS = "opal_id", "opal_round", "opal_columns", "opal_units"
TEXT, IMAGE, DETAILS = "opal_text", "opal_image", "opal_details"
_BOOKKEEPING = {"id", "task_id", "annotation_id", "annotator", "was_cancelled", "lead_time"}
_BOOKKEEPING |= {"created_at", "updated_at", "agreement", "history"}


def control_name(label_number: int) -> str:
    return f"answer_{label_number + 1}"


def question_field(label_number: int) -> str:
    return f"{PREFIX}question_{label_number + 1}"


def is_own_task(data: Record) -> bool:
    return ID in data and (COLUMNS in data or DETAILS in data)


def as_exported(header: Sequence[str]) -> list[str]:
    """Undo a change of case or spacing, after which the task's number would pass for the id.

    >>> as_exported(["Opal Id", "OPAL_COLUMNS", "Answer 1", "ID", "My QC"])
    ['opal_id', 'opal_columns', 'answer_1', 'id', 'My QC']
    """
    plain = [name.lower().replace(" ", "_") for name in header]
    if ID not in plain or COLUMNS not in plain:
        return list(header)
    return [
        new if new in _BOOKKEEPING or re.fullmatch(rf"{PREFIX}.*|answer_\d+", new) else old
        for old, new in zip(header, plain, strict=True)
    ]


def own_task_fields(data: Record, annotations: list[Cells]) -> Fields:
    """The id and the answers, under the campaign's names. What was only shown is left out."""
    columns, units = dict(decoded(data.get(COLUMNS))), dict(decoded(data.get(UNITS)) or {})
    id_column = columns.pop(ID, ID)
    # A skip is no answer. Only the JSON export lists skips, and all three must give the same.
    given = [one for one in annotations if cell_text(one.get("was_cancelled")).lower() != "true"]
    answers = [_answer(one, columns, units) for one in given or [{}] * bool(annotations)]
    return Fields({id_column: data[ID]}, answers=answers)


def _answer(annotation: Cells, columns: dict[str, str], units: dict[str, str]) -> Cells:
    cells: Cells = {}
    for control, column in columns.items():
        is_taken = column in columns or column in _BOOKKEEPING
        # The user may have renamed the control for its label.
        cells[column] = annotation.get(control, None if is_taken else annotation.get(column))
        if control in units:
            is_bare = cell_text(cells[column])[-1:].isdigit()
            cells[f"{column} unit"] = units[control] if is_bare else None
    if annotator := cell_text(annotation.get("annotator")):
        cells.setdefault("completed_by", f"user {annotator}")
    # A control that the user has added, such as a QC verdict, is a column like any other.
    for name, cell in annotation.items():
        if not (name in columns or name in _BOOKKEEPING or name.startswith(PREFIX)):
            cells.setdefault(name, cell)
    return cells
