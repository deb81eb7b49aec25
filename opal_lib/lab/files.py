"""A result file's verdicts, and its receipt."""

import re

from opal_lib.design.schema import Design
from opal_lib.lab.verdicts import Delivery, Judge, LineFilter, Verdict
from opal_lib.tables.cells import cell_text
from opal_lib.tables.reader import read_table
from opal_lib.tables.table import RESULT_LIMITS, UnreadableTable, Wanted
from opal_lib.tables.writing import csv_bytes

INBOX = "inbox/"
# Labs often put the < or > of a censored value in a column of its own.
_QUALIFIERS = ("qualifier", "relation", "standard relation", "operator", "modifier")
_SIGNS = ("<", ">", "<=", ">=", "≤", "≥")


def judge_file(
    judge: Judge, design: Design, key: str, data: bytes, only: LineFilter = None
) -> Delivery:
    id_column, label_column = design.pool.id, design.label.column
    signs = [*_QUALIFIERS, *(f"{label_column} {name}" for name in _QUALIFIERS)]
    try:
        table = read_table(
            data, "The file", Wanted([id_column, label_column], signs), RESULT_LIMITS
        )
        ids, cells = table.column(id_column), table.column(label_column).tolist()
        for name in (name for name in signs if name in table.columns and name != label_column):
            cells = list(map(_qualified, table.column(name), cells))
    except UnreadableTable as error:
        # The nearest name may be the same measurement in another unit, so none is suggested.
        return refused_file(key, str(error).partition(" Did you mean")[0])
    delivery = judge.deliver(key, table.lines, ids, cells, table.decimal_hint, only)
    for bad in table.bad_rows:
        if not only or only(bad.line):
            delivery.hold(bad.line, "", bad.text, bad.reason, known=False)
    delivery.verdicts.sort(key=lambda verdict: verdict.line or 0)
    return delivery


def _qualified(sign: object, cell: object) -> object:
    mark, text = cell_text(sign).strip("'\""), cell_text(cell)
    return f"{mark}{text}" if mark in _SIGNS and re.match(r"[-+.,0-9]", text) else cell


def refused_file(key: str, reason: str) -> Delivery:
    delivery = Delivery(key)
    delivery.hold(None, "", "", reason, known=False)
    return delivery


def receipt_key(inbox_key: str, number: int) -> str:
    """A name that stays inside receipts/, whatever the lab called its file.

    >>> receipt_key("inbox/../../plate 1.csv", 7)
    'receipts/plate_1.csv.receipt-0007.csv'
    """
    name = re.sub(r"[^\w.-]+|\.{2,}", "_", inbox_key.removeprefix(INBOX)).lstrip("._-")
    short = name.encode()[:150].decode(errors="ignore")
    return f"receipts/{short or 'file'}.receipt-{number:04d}.csv"


def receipt_text(delivery: Delivery) -> str:
    verdicts = delivery.verdicts or [Verdict(None, "", "", "empty", "the file has no rows")]
    return csv_bytes(["row", "id", "value", "status", "reason"], verdicts).decode()
