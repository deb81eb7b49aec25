"""Tell a table's items from the rows around them: headers, titles, totals and footnotes."""

from collections.abc import Sequence
from itertools import takewhile

from opal_lib.columns import cell_words, vocabulary
from opal_lib.columns.names import column_key, name_words
from opal_lib.tables.cells import Formula, cell_text, looks_numeric
from opal_lib.tables.structure.headers import (
    Row,
    id_place,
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
_MOST_DESCRIBING = 3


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


def describing_rows(names: list[str], below: Sequence[Row], wanted: Wanted, is_pool: bool) -> int:
    """How many of the rows under a header describe its columns, as a survey's questions do."""
    place = id_place(names, wanted)
    for count, row in enumerate(below[:_MOST_DESCRIBING], start=1):
        # Qualtrics ends its header with a row of JSON keys.
        keys = own_texts(row)
        if text_at(row, place) and all(text.startswith(('{"', "{'")) for text in keys):
            if not any(text_at(later, place).startswith("{") for later in below[count:]):
                return count
            break
    count = 0
    for row in below[:_MOST_DESCRIBING]:
        items = [later for later in below[count + 1 :] if text_at(later, place)]
        if not (items and _describes(row, names, items, wanted, is_pool)):
            break
        count += 1
    return count


def _describes(
    row: Row, names: list[str], items: Sequence[Row], wanted: Wanted, is_pool: bool
) -> bool:
    """In results, a row that is wrongly kept does no harm, since its id was not requested."""
    place, values = id_place(names, wanted), value_words(wanted)
    cells = {k: text for k, text in enumerate(texts(row)) if text and k != place}
    if not cells or any(looks_numeric(t) or t.casefold() in values for t in cells.values()):
        return False
    under_id, items = text_at(row, place), items[_MOST_DESCRIBING - 1 :] or items[-1:]
    columns = {k: [text_at(item, k) for item in items] for k in cells}
    if any(text in columns[k] for k, text in cells.items()):
        return False
    if column_key(under_id) == column_key(text_at(names, place)):
        return is_pool or not wanted.is_met_by(texts(row))
    is_over_numbers = any(all(map(looks_numeric, column)) for column in columns.values())
    is_odd = not _has_digit(under_id) and all(_has_digit(text_at(item, place)) for item in items)
    names_an_id = "id" in name_words(under_id) or under_id.casefold() in USUAL_ID_NAMES
    return is_pool and (names_an_id + is_odd + is_over_numbers >= 2)


def _has_digit(text: str) -> bool:
    return any(map(str.isdigit, text))


def closing_rows(last: Sequence[Row], place: int | None) -> int:
    """How many of a table's last rows are totals or footnotes, and no items."""
    count, has_footnote = 0, False
    for k in reversed(range(1, len(last))):
        if not any(map(cell_text, last[k])):
            continue
        if not _is_summary(last[k], last[:k], place):
            if not _is_footnote(last[k], last[:k], place):
                break
            has_footnote = True
        count = len(last) - k
    closing = [text for row in last[len(last) - count :] for text in own_texts(row)]
    words = [text for text in closing if cell_words.SUMMARY.fullmatch(text)]
    return count if has_footnote or not all(map(cell_words.ALSO_A_NAME.fullmatch, words)) else 0


def left_out_note(line: int, row: Row, is_header: bool = False) -> str:
    why = "is part of the header" if is_header else "sums up the rows above it, or is a footnote"
    return (
        f"Row {line} ({', '.join(own_texts(row))[:60]}) {why}, so it is left out. "
        "If it is an item, move it among the others."
    )


def _is_footnote(row: Row, before: Sequence[Row], place: int | None) -> bool:
    """By a gap above the row, by fewer cells than an item has, and by a text unlike the ids."""
    filled = own_texts(row)
    since_gap = list(takewhile(own_texts, reversed(before)))
    items = [other for other in before[: (len(before) + 1) // 2] if own_texts(other)]
    is_set_off = len(since_gap) < len(before) and all(map(is_title, since_gap))
    if not items or not (is_title(row) or (is_set_off and len(filled) == 2)):
        return False
    is_set_off = is_set_off and all(map(own_texts, before[: len(items)]))
    is_short = all(len(own_texts(item)) > len(filled) for item in items)
    ids = [text_at(item, place or 0) for item in items]
    words = len(filled[0].split()) - 1
    are_codes = all(" " not in text and _has_digit(text) for text in ids)
    is_prose = words > 2 * max(text.count(" ") for text in ids)
    is_unlike = is_prose or filled[0].endswith(":") or (are_codes and not _has_digit(filled[0]))
    if is_prose and are_codes and (words > 1 or not filled[0][0].isalnum()):
        return True  # even in a table that has only ids
    return (is_unlike and is_set_off) or (is_short and (is_prose or (is_set_off and words > 0)))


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
