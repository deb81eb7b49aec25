"""Gather the rows of a sheet or of delimited text into one block for each header."""

import re
from bisect import bisect_left
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice, pairwise, zip_longest

from opal_lib.columns.names import column_key
from opal_lib.core.verdict_codes import Code
from opal_lib.tables.block import Block, Column, Contents
from opal_lib.tables.cells import Formula, SheetRow, cell_text, copies_in, looks_numeric
from opal_lib.tables.exports.answers import is_export_header
from opal_lib.tables.exports.label_studio import as_exported
from opal_lib.tables.structure.headers import (
    Header,
    Row,
    find_header,
    id_place,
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
    closing_rows,
    describing_rows,
    is_another_header,
    is_title,
    left_out_note,
)
from opal_lib.tables.table import HEADER_SEARCH_ROWS, BadRow, Scan, UnreadableTable

# A row's number and its cells, or its raw text if it cannot be split into cells.
NumberedRow = tuple[int, list[object] | list[str] | str]

_NEIGHBOURS = 30  # rows on each side that help to tell a header from an item
_MOST_TITLES = 6
_UNCLOSED = "a quotation mark is never closed"

# The second half may go on with a unit, but a date or a time is no number's half.
_SPLIT_NUMBER = re.compile(r"\W*[0-9]+(\.[0-9]{3})*,[0-9](?![0-9.]*[-/:][0-9]).*")
_FORMULA_REASON = (
    "it has a formula with no stored value, as it was never calculated; open the workbook in a "
    "spreadsheet and save it, or write the value itself"
)


def collect(rows: Iterator[NumberedRow], scan: Scan, delimiter: str = "") -> Contents:
    """The blocks among the rows. `delimiter` is empty for a sheet."""
    return next(collect_pieces(rows, scan, delimiter, None))


def collect_pieces(
    rows: Iterator[NumberedRow], scan: Scan, delimiter: str, size: int | None
) -> Iterator[Contents]:
    """The same, handed over about `size` rows at a time. With no size, there is one piece."""
    head = list(islice(rows, HEADER_SEARCH_ROWS))
    cells = _cells(head)
    if (index := find_header(cells, scan.wanted)) is None:
        raise scan.wanted.not_found(cells)
    if not is_export_header(names := texts(cells[index])):
        return _Collector(head[:index], head[index:], rows, scan, delimiter).pieces(size)
    block = block_of_records(_as_records(names, chain(head[index + 1 :], rows)), scan)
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
    """Walks down the rows, and begins a new block at each header."""

    def __init__(
        self,
        titles: list[NumberedRow],
        first: list[NumberedRow],
        rest: Iterator[NumberedRow],
        scan: Scan,
        delimiter: str,
    ) -> None:
        self._ahead, self._rest = deque(first), rest
        self._scan, self._wanted, self._delimiter = scan, scan.wanted, delimiter
        self._recent: deque[NumberedRow] = deque(maxlen=_NEIGHBOURS)
        self._contents, self._id_key = Contents([]), column_key(scan.wanted.id_name)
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
            if size and self._scan.rows >= size + _NEIGHBOURS:
                yield self._piece()
        self._finish()
        yield self._contents

    def _piece(self) -> Contents:
        """The recent rows stay, as they may yet turn out to be titles or totals."""
        piece, self._contents = self._contents, Contents([])
        piece.blocks.append(self._filler.take_before(self._recent[0][0]))
        self._scan.count_rows(-sum(len(b.lines) + len(b.bad_rows) for b in piece.blocks))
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
        titles = _titles(above[: len(above) - header.rows_above])
        for _ in range(header.rows_below):
            self._ahead.popleft()
        below = below[header.rows_below :]
        count = describing_rows(header.names, below, self._wanted, not self._scan.every_column)
        for _ in range(count):
            line, described = self._ahead.popleft()
            if self._scan.every_column:
                titles += _titles([described])
            else:
                self._contents.notes.append(left_out_note(line, described, is_header=True))
        if self._contents.blocks and not titles:
            # A header that is repeated on each page leaves out the titles and the units.
            titles = self._contents.blocks[-1].titles
            if header.names == self._filler.header.names and not any(header.subheadings):
                header = replace(header, subheadings=self._filler.header.subheadings)
        first_rows = below[count:]
        self._filler: _BlockFiller = _BlockFiller(
            Block(titles=titles), header, first_rows, self._scan, self._delimiter
        )
        names = {text_at(header.names, self._filler.id_place), self._wanted.id_name or ""}
        names.add(text_at(header.names, min(self._filler.places, default=None)))
        if self._scan.every_column:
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
        if not self._scan.every_column:
            count = closing_rows(_cells(self._recent), self._filler.id_place)
            closing = list(self._recent)[len(self._recent) - count :]
            self._contents.notes += [left_out_note(n, r) for n, r in closing if own_texts(r)]
            self._forget(count)
        self._contents.blocks.append(self._filler.finish())


class _BlockFiller:
    """Fills one block's columns from its rows, and rejects the rows that do not fit the header."""

    def __init__(
        self, block: Block, header: Header, first: Sequence[Row], scan: Scan, delimiter: str
    ) -> None:
        self.header, self._block, self._scan, self._delimiter = header, block, scan, delimiter
        self.id_place = id_place(header.names, scan.wanted)
        self.places = wanted_places(header.names, scan.wanted)
        self._width, self._last_place = len(header.names), max(self.places, default=0)
        kept = range(self._width) if scan.every_column else self.places
        self._columns = {k: Column(header.names[k], header.subheadings[k]) for k in kept}
        # Some programs end every row but the header with delimiters.
        lengths = (len(row) for row in first if any(row) and len(row) >= self._width)
        self._usual_length = min(lengths, default=0)
        self._long_rows: dict[int, BadRow] = {}  # by index; kept only if most rows are as long

    def add(self, line: int, row: Row) -> None:
        block, length = self._block, len(row)
        if not self._delimiter:
            if not self._fits_sheet(line, row):
                return
        elif length > self._width:
            if not self._fits_though_long(line, row):
                return
        elif length <= self._last_place:
            block.short_lines.append(line)
        if self._scan.every_column:
            self._scan.count_cells(len(self._columns))
        self._scan.count_rows(1)
        block.lines.append(line)
        for k, column in self._columns.items():
            column.cells.append(row[k] if k < length else None)

    def reject(self, line: int, text: str, reason: str, code: Code = Code.BAD_ROW) -> None:
        self._scan.count_rows(1)
        self._block.bad_rows.append(BadRow(line, text.strip()[:200], reason, code))

    def remove_from(self, line: int) -> None:
        """Take back the rows from this line on, which turned out not to be items."""
        block = self._block
        count = bisect_left(block.lines, line)
        for index in range(count, len(block.lines)):
            self._long_rows.pop(index, None)
            for column in self._columns.values():
                column.cells.pop()
                column.merged.discard(index)
                column.looks.pop(index, None)
        self._scan.count_rows(count - len(block.lines))
        del block.lines[count:]
        block.bad_rows = [bad for bad in block.bad_rows if bad.line < line]
        block.short_lines = [short for short in block.short_lines if short < line]

    def take_before(self, line: int) -> Block:
        """Hand over the rows above this line. For delimited text, and only the wanted columns."""
        block = self._block
        count = bisect_left(block.lines, line)
        taken = replace(
            block,
            columns=[replace(one, cells=one.cells[:count]) for one in self._columns.values()],
            lines=block.lines[:count],
            bad_rows=[bad for bad in block.bad_rows if bad.line < line],
            short_lines=[short for short in block.short_lines if short < line],
        )
        del block.lines[:count]
        for column in self._columns.values():
            del column.cells[:count]
        del block.bad_rows[: len(taken.bad_rows)], block.short_lines[: len(taken.short_lines)]
        return taken

    def finish(self) -> Block:
        block = self._block
        block.columns = list(self._columns.values())
        if self._long_rows and not self._has_headerless_column():
            block.remove_rows(self._long_rows)
            block.bad_rows = sorted(
                [*block.bad_rows, *self._long_rows.values()], key=lambda bad: bad.line
            )
        block.columns = [column for k, column in self._columns.items() if self._is_real(k, column)]
        return block

    def _is_real(self, place: int, column: Column) -> bool:
        """False for padding, and for the further columns that merged cells only stretch over."""
        if column.name and place not in self.header.copies:
            return True
        return any(k not in column.merged and cell_text(c) for k, c in enumerate(column.cells))

    def _fits_sheet(self, line: int, row: Row) -> bool:
        if self._scan.wanted.required:
            for cell in (row[k] for k in self.places if k < len(row)):
                if isinstance(cell, Formula):
                    self.reject(line, cell, _FORMULA_REASON, Code.UNCALCULATED_FORMULA)
                    return False
        if self._scan.every_column:
            self._widen(row)
            for k, look in row.looks.items() if isinstance(row, SheetRow) else ():
                if k in self._columns:
                    self._columns[k].looks[len(self._block.lines)] = look
        for k in copies_in(row) & self._columns.keys():
            self._columns[k].merged.add(len(self._block.lines))
        return True

    def _fits_though_long(self, line: int, row: Row) -> bool:
        has_more = any(map(cell_text, row[self._width :]))
        if not has_more and len(row) <= self._usual_length:
            return True
        is_split = self._delimiter == "," and self._splits_a_number(row)
        if not has_more and not is_split:
            return True
        text = self._delimiter.join(map(str, row)).strip()[:200]
        reason = (
            f"it has {len(row)} cells under a header of {self._width}; "
            f"a cell that holds {self._delimiter!r} must be in quotes"
        )
        if is_split or not self._scan.every_column:
            self.reject(line, text, reason)
            return False
        self._long_rows[len(self._block.lines)] = BadRow(line, text, reason)
        self._widen(row)
        return True

    def _widen(self, row: Row) -> None:
        extra = range(len(self._columns), len(row))
        last = next((k for k in reversed(extra) if cell_text(row[k])), -1)
        for k in range(len(self._columns), last + 1):
            self._scan.count_cells(len(self._block.lines))
            self._columns[k] = Column("", cells=[None] * len(self._block.lines))

    def _splits_a_number(self, row: Row) -> bool:
        """Whether two cells of a row that is too long could be one, as 1,234 and 0,75 are."""
        first = int(self.id_place == 0)  # an id is no number's first half
        pairs = pairwise(row[first : self._last_place + 2])
        return any(_SPLIT_NUMBER.fullmatch(f"{whole},{part}") for whole, part in pairs)

    def _has_headerless_column(self) -> bool:
        """Whether the cells beyond the header are a column, rather than a sign of shifted rows."""
        count = len(self._block.lines)
        if 2 * len(self._long_rows) <= count + len(self._block.bad_rows):
            return False
        first, second, last = (texts(self._columns[k].cells) for k in (0, 1, self._width))
        if len(self._long_rows) < count or not all(map(str.isdigit, first)):
            return True
        # R writes each row's number first, and gives it no header.
        is_counted = first == [str(k + 1) for k in range(count)] and len(set(second)) == count
        return not (any(map(looks_numeric, last)) or (is_counted and all(map(str.isdigit, second))))
