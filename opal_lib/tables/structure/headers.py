"""Find a table's header, which may take several rows, among its titles and its data."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from opal_lib.columns import cell_words
from opal_lib.columns.names import column_key
from opal_lib.tables.cells import cell_text, copies_in, looks_numeric
from opal_lib.tables.exports.answers import is_export_header
from opal_lib.tables.table import Wanted

Row = Sequence[object]
_UNIT = re.compile(r"[(\[].+[)\]]|[fpnuµμmk]?(M|g|L|l|s|m|mol)|.{0,4}[%°].{0,15}|\S{1,8}/\S{1,8}")
_PUBCHEM_DESCRIPTOR = re.compile(r"RESULT_(TYPE|DESCR|UNIT|IS_[A-Z_]+|ATTR_[A-Z_]+)")
_MOST_ROWS_UNDER_NAMES = 3


@dataclass
class Header:
    names: list[str]
    subheadings: list[str]
    copies: frozenset[int] = frozenset()  # columns whose name comes from a merged cell
    rows_above: int = 0  # how far the header reaches from the row at which it was found
    rows_below: int = 0


def texts(row: Row) -> list[str]:
    return [cell_text(cell) for cell in row]


def own_texts(row: Row) -> list[str]:
    """The filled cells, with each merged cell once."""
    copies = copies_in(row)
    return [text for k, text in enumerate(texts(row)) if text and k not in copies]


def text_at(row: Row, place: int | None) -> str:
    return cell_text(row[place]) if place is not None and place < len(row) else ""


def id_place(names: Sequence[str], wanted: Wanted) -> int | None:
    if wanted.id_name is None:
        return next((k for k, name in enumerate(names) if name), None)
    return next(iter(wanted.places(wanted.id_name, names)), None)


def wanted_places(names: Sequence[str], wanted: Wanted) -> list[int]:
    if not wanted.required:
        return [k for k, name in enumerate(names) if name]
    return sorted({k for name in wanted.names for k in wanted.places(name, names)})


def find_header(rows: Sequence[Row], wanted: Wanted) -> int | None:
    """The index of the header among a table's first rows, skipping any titles above it."""
    if not wanted.required:
        widths = [len(own_texts(row)) for row in rows]
        if not any(widths):
            return None
        usual = np.median([width for width in widths if width])
        return next(k for k, width in enumerate(widths) if width >= usual)
    for k, row in enumerate(rows):
        names = texts(row)
        if wanted.is_met_by(names) or is_export_header(names):
            return k
        if k and share_the_names(rows[k - 1], row, wanted):
            return k
    return None


def share_the_names(upper: Row, lower: Row, wanted: Wanted) -> bool:
    """Whether two rows are one header, with some of the required names in each."""
    above, below = texts(upper), texts(lower)
    if wanted.is_met_by(above) or wanted.is_met_by(below) or not wanted.is_met_by(above + below):
        return False
    # The cell beside the id's name is free, unlike in the title "Assay, IC50" above a header.
    if (place := id_place(below, wanted)) is not None:
        over_id = text_at(upper, place)
        is_group = bool(copies_in(upper)) and not wanted_places([over_id], wanted)
        return over_id in ("", below[place]) or is_group
    return not text_at(lower, id_place(above, wanted))


def read_header(above: Row, row: Row, below: Sequence[Row], wanted: Wanted) -> Header:
    """The header that was found at `row`, with what the rows next to it add."""
    header = Header(texts(row), [""] * len(row), copies_in(row))
    if share_the_names(above, row, wanted):
        header = Header(texts(above), [""] * len(above), copies_in(above), rows_above=1)
        _add_lower_row(header, row, wanted)
    elif _heads_the_names(above, header.names, wanted):
        upper = [text_at(above, k) for k in range(len(row))]
        header.subheadings = [u if u != n else "" for u, n in zip(upper, header.names, strict=True)]
        header.rows_above = 1
    tag_place = next(iter(wanted.places("PUBCHEM_RESULT_TAG", header.names)), 0)
    for k, lower in enumerate(below):
        if _PUBCHEM_DESCRIPTOR.fullmatch(tag := text_at(lower, tag_place)):
            if tag == "RESULT_UNIT":
                units = [text_at(lower, place) for place in range(len(header.names))]
                header.subheadings = ["" if unit in (tag, "NONE") else unit for unit in units]
        elif not any(map(cell_text, lower)):
            continue
        elif k < _MOST_ROWS_UNDER_NAMES and _is_subheading(header, lower, below[k + 1 :], wanted):
            _add_lower_row(header, lower, wanted)
        else:
            break
        header.rows_below = k + 1
    return header


def _heads_the_names(above: Row, names: list[str], wanted: Wanted) -> bool:
    """Whether the row above the names holds units or groups of columns, and is not a title."""
    filled, place = own_texts(above), id_place(names, wanted)
    if not filled or place is None or any(text.endswith(":") for text in filled[1:]):
        return False
    if any(text and not text_at(names, k) for k, text in enumerate(texts(above))):
        return False
    over_id = text_at(above, place)
    if over_id != names[place] and not cell_words.UNITS_CAPTION.fullmatch(over_id):
        # Only the upper row can tell columns of one name apart.
        repeated = any(len(wanted.places(name, names)) > 1 for name in wanted.required)
        return repeated and len(filled) > 2
    if not over_id and filled[0].endswith(":"):
        return False
    if over_id and len(filled) == 2 and text_at(above, place + 1) and len(names) > 2:
        return False  # "Unit, nM" speaks of the whole table, not of its second column
    return len(filled) > 1 or bool(copies_in(above)) or bool(_UNIT.fullmatch(filled[0]))


def _is_subheading(header: Header, row: Row, below: Sequence[Row], wanted: Wanted) -> bool:
    """Whether a row under the names holds units or more names. In doubt, it is data."""
    place = id_place(header.names, wanted)
    if place in copies_in(row) and text_at(row, place) == text_at(header.names, place):
        return True  # the id's header is merged over both rows
    under_id = text_at(row, place)
    if _has_an_id(row, header, place):
        return False
    cells = {k: text for k, text in enumerate(texts(row)) if k != place and text.strip("-–")}
    if not cells:
        return under_id != text_at(header.names, place)  # only dashes, for "no unit"
    items = [later for later in below if place is None or _has_an_id(later, header, place)]
    columns = {k: [text for later in items if (text := text_at(later, k))] for k in cells}
    over_numbers = {k for k, c in columns.items() if 2 * sum(map(looks_numeric, c)) > len(c)}
    units = {k for k, text in cells.items() if _UNIT.fullmatch(text) and not looks_numeric(text)}
    used = cells.keys() & wanted_places(header.names, wanted)
    is_named = under_id == text_at(header.names, place)
    if used and used <= units & over_numbers and not is_named:
        return True  # whatever the other columns hold
    spans = [span for span in _spans(header, row) if place not in span]
    if numbers := {k for k, text in cells.items() if looks_numeric(text)}:
        # Replicates may be numbered, or doses listed, under one wide header.
        spanned = {k for span in spans if numbers >= set(span) for k in span}
        return not under_id and numbers == spanned and len({cells[k] for k in numbers}) > 1
    if under_id and any(text == text_at(header.names, k) for k, text in cells.items()):
        return False  # a repeated header
    values = value_words(wanted) - {"n", "y"}  # N is a unit, and a count
    if any(text in columns[k][:3] or text.casefold() in values for k, text in cells.items()):
        return False
    if is_named:  # also where the table has no id to go by
        return bool(spans or units & over_numbers)
    return bool(spans or units or over_numbers)


def value_words(wanted: Wanted) -> set[str]:
    """Words that are a cell's value, and so are neither a column's name nor a unit."""
    expected = {word.casefold() for word in wanted.expected_text}
    return (cell_words.VALUES | expected) - {name.casefold() for name in wanted.names}


def _has_an_id(row: Row, header: Header, place: int | None) -> bool:
    text = text_at(row, place)
    return text != text_at(header.names, place) and not cell_words.UNITS_CAPTION.fullmatch(text)


def _spans(header: Header, lower: Row) -> list[range]:
    """The runs of columns that share one name above, and each have a text in `lower`."""
    spans: list[range] = []
    for k, text in enumerate(texts(lower)):
        name = text_at(header.names, k)
        follows = bool(spans) and spans[-1].stop == k
        if text and follows and name in ("", header.names[spans[-1].start]):
            spans[-1] = range(spans[-1].start, k + 1)
        elif text and name:
            spans.append(range(k, k + 1))
    return [span for span in spans if len(span) > 1]


def _add_lower_row(header: Header, row: Row, wanted: Wanted) -> None:
    lower = texts(row)
    place = id_place(header.names, wanted)
    spread = {k: header.names[s.start] for s in _spans(header, row) if place not in s for k in s}
    required = {k for name in wanted.required for k in wanted.places(name, lower)}
    names, subheadings = [], []
    for k, cells in enumerate(zip_longest(header.names, header.subheadings, lower, fillvalue="")):
        name, subheading, text = spread.get(k, cells[0]), cells[1], cells[2]
        if k == place or not text.strip("-–") or column_key(text) == column_key(name):
            text = ""
        elif k in required or not name:
            name, text = text, name
        names.append(name)
        subheadings.append(f"{subheading} {text}".strip())
    header.names, header.subheadings = names, subheadings
