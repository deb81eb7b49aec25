"""The columns in which a table gives its plates and wells."""

import re
from collections.abc import Sequence

from opal_lib.lab.layout.fields import Field
from opal_lib.tables.cells import category

# Each as `column_key` leaves it.
PLATE_NAMES = ("plate", "plateid", "platename", "platebarcode", "barcode")
WELL_NAMES = ("well", "wellid", "wellname", "wellposition", "welllocation", "position")


def well_texts(fields: list[Field], count: int) -> tuple[list[str], list[Field]]:
    """Each of `count` rows' well, or "" where that is not clear, and the columns that gave it.

    Beside a column of names such as B7, one that only counts the wells is passed over.
    """
    used = [field for field in fields if field.is_named(WELL_NAMES)]
    if named := [field for field in used if not field.is_numeric]:
        each = zip(*(field.texts for field in named), strict=True)
        return [own[0] if len(set(own)) == 1 else " or ".join(own) for own in each], used
    rows = [field for field in fields if field.is_named(["row"]) and not field.is_numeric]
    columns = [field for field in fields if field.is_named(["column", "col"])]
    if len(rows) == len(columns) == 1:
        pairs = zip(rows[0].texts, columns[0].texts, strict=True)
        return [row + category(column) for row, column in pairs], [*used, *rows, *columns]
    return (used[0].texts if used else [""] * count), used


def says_label(texts: Sequence[str], names: Sequence[str]) -> bool:
    """Whether a text has one of a label's names as a word of its own."""
    pattern = re.compile(rf"(?i)(?<!\w)(?:{'|'.join(map(re.escape, names))})(?!\w)")
    return any(map(pattern.search, texts))
