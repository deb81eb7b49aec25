"""A table in which several labels share one column of values, and each row says whose it is."""

from opal_lib.config.schema import LabelDesign
from opal_lib.core.verdict_codes import Code
from opal_lib.lab.layout.fields import Field, subject
from opal_lib.lab.layout.roles import Layout, closeness, label_names
from opal_lib.lab.values.entries import Entries
from opal_lib.labels.base import Status, held


def _subjects(*designs: LabelDesign) -> set[str]:
    return {subject(name) for design in designs for name in label_names(design)} - {""}


def _is_shared(layout: Layout) -> bool:
    return any(
        closeness(field.column.name, other) >= max(closeness(field.column.name, layout.design), 1)
        for field in layout.values
        for other in layout.design.others
    )


def names_labels(field: Field, layout: Layout) -> bool:
    """Whether the column's cells say which label each row is."""
    if not _is_shared(layout) or field.is_comment:
        return False
    return not _subjects(layout.design, *layout.design.others).isdisjoint(
        map(subject, field.filled)
    )


def keep_own_rows(layout: Layout, entries: Entries, naming: list[Field]) -> None:
    """Skip the other labels' rows, and hold those that name no label."""
    if not _is_shared(layout):
        return
    ours, theirs = _subjects(layout.design), _subjects(*layout.design.others)
    for row in range(len(layout.block.lines)):
        said = {subject(field.texts[row]) for field in naming}
        is_ours, is_theirs = bool(said & (ours - theirs)), bool(said & (theirs - ours))
        for entry in [] if is_ours and not is_theirs else entries.in_row(row):
            entry.skipped = is_theirs and not is_ours
            if entry.status is Status.EMPTY and not entry.skipped:
                continue
            entry.other_endpoint = True
            entry.value = held(
                Code.OTHER_LABEL,
                "the row is another label's"
                if entry.skipped
                else "several labels share this column, and the row does not say which it is; "
                "add a column that names the label, or list the lab's name for it in lab.columns",
            )
