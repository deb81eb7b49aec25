"""Gather the rows of a sheet or of delimited text into one block for each header."""

from collections import Counter, deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice, zip_longest

from opal_lib.core.names import column_key
from opal_lib.tables.block import Block, Contents
from opal_lib.tables.cells import cell_text
from opal_lib.tables.exports.answers import is_export_header
from opal_lib.tables.exports.label_studio import as_exported
from opal_lib.tables.structure.filling import BlockFiller
from opal_lib.tables.structure.headers import (
    Row,
    find_header,
    own_texts,
    read_header,
    share_the_names,
    text_at,
    texts,
    wanted_places,
)
from opal_lib.tables.structure.records import NumberedRecord, block_of_records
from opal_lib.tables.structure.stacking import (
    USUAL_ID_NAMES,
    closing_note,
    closing_rows,
    is_another_header,
    is_title,
)
from opal_lib.tables.table import HEADER_SEARCH_ROWS, BadRow, Reading, UnreadableTable

# A row's number and its cells, or its raw text if it cannot be split into cells.
NumberedRow = tuple[int, list[object] | list[str] | str]

_NEIGHBOURS = 30  # rows on each side that help to tell a header from an item
_MOST_TITLES = 6
_UNCLOSED = "a quotation mark is never closed"


def collect(rows: Iterator[NumberedRow], reading: Reading, delimiter: str = "") -> Contents:
    """The blocks among the rows. `delimiter` is empty for a sheet."""
    return next(collect_pieces(rows, reading, delimiter, None))


def collect_pieces(
    rows: Iterator[NumberedRow], reading: Reading, delimiter: str, size: int | None
) -> Iterator[Contents]:
    """The same, handed over about `size` rows at a time. With no size, there is one piece."""
    head = list(islice(rows, HEADER_SEARCH_ROWS))
    cells = _cells(head)
    if (index := find_header(cells, reading.wanted)) is None:
        raise reading.wanted.not_found(cells)
    if not is_export_header(names := texts(cells[index])):
        return _Collector(head[:index], head[index:], rows, reading, delimiter).pieces(size)
    block = block_of_records(_as_records(names, chain(head[index + 1 :], rows)), reading)
    block.titles = _titles(cells[:index])
    return iter([Contents([block])])


def _as_records(names: list[str], rows: Iterable[NumberedRow]) -> Iterator[NumberedRecord]:
    for name, count in Counter(filter(None, names)).most_common(1):
        if count > 1:
            raise UnreadableTable(f"has {count} columns called {name!r}. Keep one.")
    fields = as_exported(names)
    for line, row in rows:
        if isinstance(row, str):
            yield line, BadRow(line, row.strip()[:200], _UNCLOSED)
        elif any((cells := texts(row))[len(names) :]):
            reason = f"it has {len(row)} cells under a header of {len(names)}"
            yield line, BadRow(line, ", ".join(cells)[:200], reason)
        elif any(cells) and cells != names:
            yield line, {key: cell for key, cell in zip_longest(fields, row, fillvalue="") if key}


def _cells(rows: Iterable[NumberedRow]) -> list[Row]:
    return [[row] if isinstance(row, str) else row for _, row in rows]


def _titles(rows: Iterable[Row]) -> list[str]:
    return [" ".join(filled) for row in rows if (filled := own_texts(row))]


class _Collector:
    def __init__(
        self,
        titles: list[NumberedRow],
        first: list[NumberedRow],
        rest: Iterator[NumberedRow],
        reading: Reading,
        delimiter: str,
    ) -> None:
        self._ahead, self._rest = deque(first), rest
        self._reading, self._wanted, self._delimiter = reading, reading.wanted, delimiter
        self._recent: deque[NumberedRow] = deque(maxlen=_NEIGHBOURS)
        self._contents, self._id_key = Contents([]), column_key(reading.wanted.id_name)
        self._other_header = ""  # the names in a later header that lacks a required column
        above = _cells(titles)
        self._begin(_cells([self._ahead.popleft()])[0], above)

    def pieces(self, size: int | None) -> Iterator[Contents]:
        ahead, recent, after_gap = self._ahead, self._recent, False
        while numbered := ahead.popleft() if ahead else next(self._rest, None):
            line, row = numbered
            if isinstance(row, str):
                self._filler.reject(line, row, _UNCLOSED)
            elif not any(map(cell_text, row)):
                after_gap = True
            elif self._names_the_id(row, after_gap) and self._took_header(row):
                after_gap = False
                continue
            else:
                after_gap = after_gap and not text_at(row, 1)  # a title may come first
                self._add(line, row)
            recent.append(numbered)
            if size and self._reading.rows >= size + _NEIGHBOURS:
                yield self._piece()
        self._finish()
        yield self._contents

    def _piece(self) -> Contents:
        """The recent rows stay, as they may yet turn out to be titles or totals."""
        piece, self._contents = self._contents, Contents([])
        piece.blocks.append(self._filler.take_before(self._recent[0][0]))
        self._reading.count_rows(-sum(len(b.lines) + len(b.bad_rows) for b in piece.blocks))
        return piece

    def _names_the_id(self, row: Row, after_gap: bool) -> bool:
        """A quick test for a later header. Any spelling counts after an empty row."""
        if not self._id_names.isdisjoint(row):
            return True
        return after_gap and column_key(text_at(row, self._filler.id_place)) == self._id_key

    def _add(self, line: int, row: Row) -> None:
        if not self._other_header:
            return self._filler.add(line, row)
        reason = "it is under another header, without the columns that are needed: "
        return self._filler.reject(line, ", ".join(texts(row)), reason + self._other_header)

    def _peek(self) -> list[Row]:
        self._ahead.extend(islice(self._rest, max(0, _NEIGHBOURS - len(self._ahead))))
        return _cells(islice(self._ahead, _NEIGHBOURS))

    def _begin(self, row: Row, above: list[Row]) -> None:
        below = self._peek()
        header = read_header(above[-1] if above else [], row, below, self._wanted)
        for _ in range(header.rows_below):
            self._ahead.popleft()
        titles = _titles(above[: len(above) - header.rows_above])
        if self._contents.blocks and not titles:
            # A header that is repeated on each page leaves out the titles and the units.
            titles = self._contents.blocks[-1].titles
            if header.names == self._filler.header.names and not any(header.subheadings):
                header = replace(header, subheadings=self._filler.header.subheadings)
        first_rows = below[header.rows_below :]
        self._filler: BlockFiller = BlockFiller(
            Block(titles=titles), header, first_rows, self._reading, self._delimiter
        )
        names = {text_at(header.names, self._filler.id_place), self._wanted.id_name or ""}
        names.add(text_at(header.names, min(self._filler.places, default=None)))
        if self._reading.every_column:
            names |= USUAL_ID_NAMES
        spellings = (str, str.lower, str.upper, str.title)
        self._id_names: set[object] = {spell(n) for n in names if n for spell in spellings}
        self._id_names |= {cell for cell in row if cell_text(cell) in names - {""}}
        self._other_header = ""
        self._recent.clear()

    def _took_header(self, row: Row) -> bool:
        """Begin a new block if the row is a header. Its columns may come in another order."""
        wanted, filler, cells = self._wanted, self._filler, texts(row)
        before, after = _cells(self._recent), self._peek()
        in_place = text_at(row, filler.id_place) in self._id_names
        if cells == filler.header.names:
            is_complete = True
        elif not wanted.required or self._has_names_only_as_text(cells):
            return False
        elif before and share_the_names(before[-1], row, wanted):
            is_complete = not text_at(before[-1], filler.id_place)
        elif after and share_the_names(row, after[0], wanted) and in_place:
            return False  # the next row completes the header
        else:
            is_complete = wanted.is_met_by(cells)
        # One name alone, such as a pool's id, could as well be a cell of an item.
        if not is_complete or (len(wanted.required) == 1 and cells != filler.header.names):
            names, place = filler.header.names, filler.id_place or 0
            is_header = in_place and is_another_header(
                row, names, place, before or [[]], after, wanted
            )
            moved = is_complete and not in_place and set(cells) >= set(names)
            if not (is_header or moved):
                return False
            if not is_complete:
                self._other_header = ", ".join(filter(None, cells))[:200]
                return True
        above = self._take_titles()
        self._finish()
        self._begin(row, above)
        return True

    def _has_names_only_as_text(self, cells: list[str]) -> bool:
        """Whether the row is an item whose texts happen to be the names of the wanted columns."""
        names, places = self._filler.header.names, set(wanted_places(cells, self._wanted))
        is_text = bool(places) and places <= self._wanted.text_places(names)
        return is_text and len(cells) == len(names)

    def _take_titles(self) -> list[Row]:
        """The rows that lead up to a later header. Any that could be items stay items too."""
        rows, place = _cells(self._recent), self._filler.id_place
        start = sure = len(rows)
        if rows and place is not None and not text_at(rows[-1], place) and own_texts(rows[-1]):
            start -= 1  # perhaps the header's upper row
            sure -= not any(text[0].isdigit() for text in own_texts(rows[-1]))
        while start > max(0, len(rows) - _MOST_TITLES):
            if not own_texts(rows[start - 1]):
                sure = start - 1
            elif not is_title(rows[start - 1]):
                break
            start -= 1
        self._forget(len(rows) - sure)
        return rows[start:]

    def _forget(self, count: int) -> None:
        if count:
            self._filler.remove_from(self._recent[-count][0])
        for _ in range(count):
            self._recent.pop()

    def _finish(self) -> None:
        if not self._reading.every_column:
            count = closing_rows(_cells(self._recent), self._filler.id_place)
            closing = list(self._recent)[len(self._recent) - count :]
            self._contents.notes += [closing_note(n, row) for n, row in closing if own_texts(row)]
            self._forget(count)
        self._contents.blocks.append(self._filler.finish())
