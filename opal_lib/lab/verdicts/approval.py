"""Point out a layout or a value that is new, and hold its rows if lab.new_layout says so."""

from collections.abc import Callable, Sequence

from opal_lib.columns.names import column_key
from opal_lib.core.verdict_codes import Code
from opal_lib.lab.layout.record import ValueCounts, is_bare, one_for_each_shape, statement
from opal_lib.lab.values.entries import Entry
from opal_lib.lab.values.recording import TableRead
from opal_lib.lab.verdicts.layouts import LayoutHistory, unknown_among
from opal_lib.lab.verdicts.receipts import Receipt
from opal_lib.labels.base import Status, held

_NEW_LAYOUT = (
    "the file's layout is new, and waits for approval; check how it was read in `opal status`, "
    "and run `opal approve`, or mend the reading with lab.accept, lab.ignore or lab.columns"
)
_NEW_VALUE = "run `opal approve` if such rows count, or else list the values that do in lab.accept"


def review_layouts(
    receipt: Receipt,
    tables: Sequence[TableRead],
    history: LayoutHistory,
    must_wait: Callable[[Entry], bool] | None,
) -> None:
    """Note what is new in the receipt. With no `must_wait`, no row waits for approval."""
    assert receipt.file is not None
    history = history.without_unused(receipt.file)

    def hold(entry: Entry, code: Code, reason: str) -> None:
        if must_wait and entry.status in (Status.VALUE, Status.FAILED) and must_wait(entry):
            entry.value = held(code, reason)

    for record in one_for_each_shape(table.record for table in tables if table.record["rows"]):
        shape = record["shape"]
        own = [table for table in tables if table.record["shape"] == shape]
        layout = history.with_record(receipt.file, record)
        if layout.record is record and not is_bare(record):
            receipt.statements += statement(record)
        for table in own:
            if shape in history.by_shape or shape in history.approvals:
                seen = (
                    history.by_shape[shape].seen if shape in history.by_shape else layout.accepted
                )
                known = layout.accepted if must_wait and layout.approved else seen
                _point_out_new_values(table, known)
            for entry in table.entries:
                if record["doubts"] and not layout.approved:
                    hold(entry, Code.NEW_LAYOUT, _NEW_LAYOUT)
                elif entry.novelty and layout.approved:
                    hold(entry, Code.NEW_VALUE, _NEW_VALUE)


def _point_out_new_values(table: TableRead, known: ValueCounts) -> None:
    record = table.record
    for name, field in table.countable.items():
        if (earlier := known.get(column_key(name))) is None:
            continue
        # Remarks differ from row to row, and so do values that have never repeated.
        is_open = field.is_comment and any(earlier)
        if is_open or (name not in record["counts"] and max(earlier.values(), default=0) < 2):
            continue
        if new := unknown_among(table.layout.tally(field), earlier):
            record["new_values"][name] = new
        for entry in table.entries if new else []:
            value = field.kinds[entry.row]
            if value in new and entry.row in table.layout.result_rows and not entry.novelty:
                says = f"says {value!r}" if value else "is empty"
                entry.novelty = f"the column {name!r} {says}, which is new for this layout"
