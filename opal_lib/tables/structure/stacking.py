"""Tell a table's items from the rows around them: a later header, its titles, and totals."""

from collections.abc import Sequence

from opal_lib.columns import cell_words, vocabulary
from opal_lib.columns.names import column_key
from opal_lib.tables.cells import Formula, cell_text, looks_numeric
from opal_lib.tables.structure.headers import (
    Row,
    own_texts,
    text_at,
    texts,
    value_words,
    wanted_places,
)
from opal_lib.tables.table import Wanted

# What another table under the first is likely to call its ids.
USUAL_ID_NAMES = vocabulary.ID_NAMES | {"item", "well", "molecule", "gene"}
USUAL_ID_NAMES |= {f"{name}{end}" for name in USUAL_ID_NAMES for end in (" ID", "_id", " name")}


def is_title(row: Row) -> bool:
    """One text alone, or a caption and its value, such as "Unit:, nM"."""
    filled = own_texts(row)
    return len(filled) == 1 or (len(filled) > 1 and filled[0].endswith(":"))


def is_another_header(
    row: Row,
    names: list[str],
    place: int,
    before: Sequence[Row],
    after: Sequence[Row],
    wanted: Wanted,
) -> bool:
    """Whether a row that has the id's name in the id's `place` is a header, or an item so called.

    In doubt it is a header, since rows under an unseen header would be read as what they are not.
    """
    cells = {k: text for k, text in enumerate(texts(row)) if text and k != place}
    telling = {k: cells[k] for k in wanted_places(names, wanted) if k in cells} or cells
    earlier_ids = {text_at(other, place) for other in before} - {""}
    ids_repeat = any(text_at(other, place) in earlier_ids for other in after)
    if any(map(looks_numeric, telling.values())):
        return ids_repeat and not any(map(cell_text, before[-1]))
    if any(column_key(text) == column_key(text_at(names, k)) for k, text in cells.items()):
        return True
    values = value_words(wanted)
    stands_out = False
    for k, text in telling.items():
        column = [cell for other in (*before, *after) if (cell := text_at(other, k))]
        if text in column or (text.casefold() in values and not ids_repeat):
            return False
        is_free_text = len(set(column)) == len(column) and not any(
            looks_numeric(cell) or cell.casefold() in values for cell in column
        )
        stands_out |= not is_free_text
    return bool(telling) and (stands_out or ids_repeat)


def closing_rows(last: Sequence[Row], place: int | None) -> int:
    """How many of a table's last rows sum up the others, as a row called Total does."""
    count = 0
    for k in reversed(range(1, len(last))):
        if not any(map(cell_text, last[k])):
            continue
        if not _is_summary(last[k], last[:k], place):
            break
        count = len(last) - k
    closing = [text for row in last[len(last) - count :] for text in own_texts(row)]
    words = [text for text in closing if cell_words.SUMMARY.fullmatch(text)]
    return 0 if all(map(cell_words.ALSO_A_NAME.fullmatch, words)) else count


def closing_note(line: int, row: Row) -> str:
    return (
        f"Row {line} ({', '.join(own_texts(row))[:60]}) sums up the rows above it, so it is left "
        "out. If it is an item, move it further up."
    )


def _is_summary(row: Row, before: Sequence[Row], place: int | None) -> bool:
    words = {
        k: text
        for k, cell in enumerate(row)
        if (text := cell_text(cell)).casefold() not in cell_words.NO_VALUE | {"-"}
        and not (looks_numeric(text) or isinstance(cell, Formula) or text.startswith(("#", "=")))
    }
    if not words or not all(map(cell_words.SUMMARY.fullmatch, words.values())):
        return False  # an item has text of its own, such as a structure or a category
    if text_at(row, place):
        return place in words
    if place is None and own_texts(row)[0] not in words.values():
        return False
    return not any(text_at(other, k) == text for k, text in words.items() for other in before)
