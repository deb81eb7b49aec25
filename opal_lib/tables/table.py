"""What to read from a file, the limits on reading, and a table that has been read."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd

from opal_lib.columns.names import column_key
from opal_lib.core.errors import OpalError, listed, suggestion
from opal_lib.core.verdict_codes import Code
from opal_lib.tables.cells import cell_text

HEADER_SEARCH_ROWS = 100
ENCRYPTED = "is encrypted. Send it again without a password."


class UnreadableTable(OpalError):
    """The reason, without the file's name; `read_table` puts that in front."""

    code = Code.UNREADABLE_FILE

    def after(self, words: str) -> Self:
        """The same kind of error, with `words` before its reason."""
        return type(self)(f"{words} {self}")


class NotATable(UnreadableTable):
    """The file holds something else, such as a report or a picture."""


class MissingColumns(NotATable):
    """No header has every required column. `header` is the row that comes nearest."""

    code = Code.MISSING_COLUMN

    def __init__(self, reason: str, header: Sequence[str] = ()) -> None:
        super().__init__(reason)
        self.header = header


class OverLimit(UnreadableTable):
    """This refuses a whole archive, where other faults cost only the member that has them."""

    code = Code.OVER_LIMIT


@dataclass(frozen=True)
class Limits:
    file_bytes: int
    unpacked_bytes: int
    rows: int
    advice: str = "Split it into smaller files."

    def check_size(self, size: int) -> None:
        if size > self.file_bytes:
            raise OverLimit(
                f"is {size / 1e6:,.0f} MB, over the limit of {self.file_bytes / 1e6:,.0f} MB. "
                + self.advice
            )

    def check_unpacked(self, size: int) -> None:
        if size > self.unpacked_bytes:
            raise OverLimit(
                f"unpacks to more than the limit of {self.unpacked_bytes / 1e6:,.0f} MB. "
                + self.advice
            )

    def check_rows(self, count: int) -> None:
        if count > self.rows:
            raise OverLimit(f"has more than the limit of {self.rows:,} rows. {self.advice}")


RESULT_LIMITS = Limits(file_bytes=100 * 10**6, unpacked_bytes=200 * 10**6, rows=10**6)
POOL_LIMITS = Limits(
    file_bytes=8 * 10**9,
    unpacked_bytes=8 * 10**9,
    rows=50 * 10**6,
    advice="Split it into smaller files. Or, for a pool in Parquet or CSV, set pool.max_rows to "
    "work on a random sample of it.",
)


@dataclass(frozen=True)
class BadRow:
    line: int
    text: str
    reason: str
    code: Code = Code.BAD_ROW


def _no_aliases(header: str) -> Iterable[str]:
    return ()


@dataclass(frozen=True)
class Wanted:
    """The columns to read. With none required, every column is read."""

    required: Sequence[str] = ()
    optional: Sequence[str] = ()
    aliases: Callable[[str], Iterable[str]] = _no_aliases  # names that a header may stand for
    expected_text: Sequence[str] = ()  # words that help to tell the file's code page
    encoding: str | None = None  # a byte-order mark or valid UTF-8 overrules it
    encoding_key: str = "pool.encoding"  # the campaign key that messages name
    id_column: str | None = None  # by default, the first required column
    grids: bool = False  # look for a plate reader's grids, and for no header
    text_columns: Sequence[str] = ()  # we wrote these, so their quotes are no slips or ditto marks
    advice: str = ""  # for a missing column; by default, the nearest name is suggested

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.required, *self.optional)

    @property
    def id_name(self) -> str | None:
        return self.id_column or next(iter(self.required), None)

    def places(
        self, name: str, header: Sequence[str], plain_names: Sequence[Sequence[str]] = ()
    ) -> list[int]:
        """The columns that match `name` best: exactly, loosely, by a plain name, or by an alias."""
        key = column_key(name)

        def is_among(texts: Iterable[str]) -> bool:
            return any(column_key(text.removeprefix("'")) == key for text in texts)

        def plain(k: int) -> Sequence[str]:
            return plain_names[k] if plain_names else ()

        tiers: list[Callable[[int], bool]] = [
            lambda k: header[k] == name,
            lambda k: is_among([header[k]]),
            lambda k: is_among(plain(k)),
            lambda k: any(is_among(self.aliases(text)) for text in (header[k], *plain(k))),
        ]
        named = [k for k, text in enumerate(header) if text]
        return next((found for fits in tiers if (found := list(filter(fits, named)))), [])

    def text_places(self, header: Sequence[str]) -> set[int]:
        keys = set(map(column_key, self.text_columns))
        return {k for k, name in enumerate(header) if column_key(name.removeprefix("'")) in keys}

    def is_met_by(self, header: Sequence[str], plain_names: Sequence[Sequence[str]] = ()) -> bool:
        return all(self.places(name, header, plain_names) for name in self.required)

    def locate(
        self, header: Sequence[object], plain_names: Sequence[Sequence[str]] = ()
    ) -> dict[str, int] | None:
        """Where each wanted column is in `header`, or None if a required one is not there."""
        names = [cell_text(cell) for cell in header]
        if not self.required:
            return {name: names.index(name) for name in names if name}
        if not self.is_met_by(names, plain_names):
            return None
        positions = {}
        for wanted in self.names:
            found = self.places(wanted, names, plain_names)
            if len(found) > 1:
                raise UnreadableTable(f"has {len(found)} columns called {wanted!r}. Keep one.")
            if found:
                positions[wanted] = found[0]
        return positions

    def not_found(
        self, candidates: Iterable[Sequence[object]], plain_names: Sequence[Sequence[str]] = ()
    ) -> MissingColumns:
        """The error for a missing column, judged by the row that comes nearest to a header."""

        def absent(row: Sequence[str]) -> list[str]:
            return [name for name in self.required if not self.places(name, row, plain_names)]

        if self.grids:
            return MissingColumns("has no grid of wells.")
        rows = [list(map(cell_text, row)) for row in candidates]
        best = max(rows, key=lambda row: (-len(absent(row)), sum(map(bool, row))), default=[])
        if not (names := list(filter(None, best))):
            return MissingColumns("is empty.")
        missing = absent(best) or list(self.required) or ["with a header"]
        return MissingColumns(
            f"has no column {listed(missing)}. Its columns are {listed(names, 20)}."
            + (self.advice or suggestion(missing[0], names[:1000])),
            names,
        )


@dataclass
class Scan:
    """One pass over one file. Its sheets and archive members share the limits."""

    wanted: Wanted
    limits: Limits
    every_column: bool  # otherwise only the wanted columns are kept, which saves memory
    rows: int = 0
    unpacked_bytes: int = 0
    cells: int = 0
    members: int = 0

    def count_unpacked(self, size: int) -> None:
        self.unpacked_bytes += size
        self.limits.check_unpacked(self.unpacked_bytes)

    def count_rows(self, count: int) -> None:
        self.rows += count
        self.limits.check_rows(self.rows)

    def count_cells(self, count: int) -> None:
        """A small file can describe a vast grid, whose empty cells take memory too."""
        self.cells += count
        self.limits.check_unpacked(4 * self.cells)


@dataclass
class Table:
    """Columns under the names that were asked for. Text is left exactly as text."""

    columns: list[str]
    column: Callable[[str], pd.Series]  # lazy, so that a wide file is converted piece by piece
    lines: Sequence[int] | np.ndarray  # each row's place in the file
    bad_rows: list[BadRow] = field(default_factory=list)
    short_lines: list[int] = field(default_factory=list)  # rows that end before a wanted column
    decimal_hint: str | None = None
    name: str = ""
    notes: list[str] = field(default_factory=list)  # parts of the file that were not read
    subheadings: dict[str, str] = field(default_factory=dict)  # such as a column's unit

    @classmethod
    def of_frame(cls, frame: pd.DataFrame, wanted: Wanted, name: str) -> "Table":
        frame = with_named_index(frame)
        try:
            positions = wanted.locate(list(frame.columns))
            if positions is None:
                raise wanted.not_found([list(frame.columns)])
        except UnreadableTable as error:
            raise OpalError(f"{name} {error}") from None
        return cls(
            list(positions),
            lambda column: frame.iloc[:, positions[column]].reset_index(drop=True),
            range(1, len(frame) + 1),
            name=name,
        )

    def place(self, row: int) -> str:
        return f"{self.name}, row {self.lines[row]}"


def with_named_index(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its index as a column, if the index has a name of its own."""
    named = frame.index.name is not None and frame.index.name not in frame.columns
    return frame.reset_index() if named else frame


def joined(tables: list[Table], name: str) -> Table:
    """The rows of several files as one table."""
    flawed = [table for table in tables if table.bad_rows or table.short_lines]
    if flawed or len(tables) == 1:
        return (flawed or tables)[0]  # the caller reports the flaw, under that file's name
    hints = {table.decimal_hint for table in tables} - {None}
    return Table(
        [column for column in tables[0].columns if all(column in t.columns for t in tables)],
        lambda column: pd.concat([table.column(column) for table in tables], ignore_index=True),
        range(1, sum(len(table.lines) for table in tables) + 1),
        decimal_hint="mixed" if len(hints) > 1 else next(iter(hints), None),
        name=name,
        notes=[f"{table.name}: {note}" for table in tables for note in table.notes],
        subheadings=tables[0].subheadings,
    )
