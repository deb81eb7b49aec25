"""A column of a lab's table, with what its name and its cells suggest."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from opal_lib.columns import cell_words, vocabulary
from opal_lib.columns.headings import LONGEST_HEADING
from opal_lib.columns.names import column_key, name_words, spaced
from opal_lib.tables.block import Column
from opal_lib.tables.cells import looks_numeric, shown

_NO_NAME = re.compile(r"(?i)(unnamed: ?\d+.*|column ?\d+)?")


@dataclass(eq=False)
class Field:
    """A column, and its position in the table."""

    position: int
    column: Column

    @cached_property
    def heading(self) -> str:
        """The text of both header rows. Empty if the column has no name of the lab's own."""
        name = "" if _NO_NAME.fullmatch(self.column.name) else self.column.name
        return f"{name} {self.column.subheading}".strip()[:LONGEST_HEADING]

    @property
    def title(self) -> str:
        """The column's name in messages."""
        return self.heading or f"column {self.position + 1}"

    @property
    def spaced(self) -> str:
        return spaced(self.heading)

    @cached_property
    def words(self) -> set[str]:
        return set(name_words(self.heading))

    @cached_property
    def texts(self) -> list[str]:
        return [shown(cell) for cell in self.column.cells]

    @cached_property
    def filled(self) -> Counter[str]:
        """How often each text occurs, apart from blanks."""
        counts = Counter(self.texts)
        return Counter(
            {text: n for text, n in counts.items() if text.casefold() not in cell_words.BLANKS}
        )

    @cached_property
    def is_numeric(self) -> bool:
        numbers = sum(n for text, n in self.filled.items() if looks_numeric(text))
        return 2 * numbers >= self.filled.total() > 0

    @cached_property
    def is_yes_or_no(self) -> bool:
        return all(
            text.casefold() in cell_words.YES or text.casefold() in cell_words.NO
            for text in self.filled
        )

    @property
    def may_hold_initials(self) -> bool:
        return bool(self.words & vocabulary.INITIALS)

    @cached_property
    def is_bookkeeping(self) -> bool:
        dates = all(re.match(r"\d{1,4}[-/.]\d{1,2}[-/.]\d", text) for text in self.filled)
        return bool(self.words & vocabulary.BOOKKEEPING) or dates

    @property
    def is_comment(self) -> bool:
        return bool(self.words & vocabulary.COMMENTS)

    def is_named(self, names: Iterable[str]) -> bool:
        own = (
            self.title,
            self.column.name,
            f"column {self.position + 1}",
            *self.column.plain_names,
        )
        return not set(map(column_key, filter(None, own))).isdisjoint(map(column_key, names))
