"""A column of a lab's table, with what its name and its cells suggest."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from opal_lib.columns import cell_words, vocabulary
from opal_lib.columns.headings import LONGEST_HEADING
from opal_lib.columns.names import column_key, name_words, spaced
from opal_lib.tables.block import Column
from opal_lib.tables.cells import category, looks_numeric, shown

_NO_NAME = re.compile(r"(?i)(unnamed: ?\d+.*|column ?\d+)?")
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d|.*\d:\d\d")  # or a time of day
FEW_VALUES = 12  # a column with more is free text, or has a value for each row
_LONGEST_KIND = 40
_MOST_SPELLINGS = 200  # a column with more texts has no kinds to tell apart


def normalised(text: object) -> str:
    plain = unicodedata.normalize("NFKC", category(text)[:300]).casefold().replace("_", " ")
    return " ".join(plain.split()).rstrip(".") or plain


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
        cells = self.column.cells
        known = {cell: shown(cell) for cell in {cell for cell in cells if type(cell) is str}}
        return [known[cell] if type(cell) is str else shown(cell) for cell in cells]

    @cached_property
    def filled(self) -> Counter[str]:
        """How often each text occurs, apart from blanks."""
        counts = Counter(self.texts)
        return Counter(
            {text: n for text, n in counts.items() if text.casefold() not in cell_words.BLANKS}
        )

    @cached_property
    def kinds(self) -> list[str]:
        """Each row's value in the spelling that came first, or "" for a blank."""
        if len(self.filled) > _MOST_SPELLINGS:
            return [text if text in self.filled else "" for text in self.texts]
        first: dict[str, str] = {}
        short = {text: category(text)[:_LONGEST_KIND] for text in self.filled}
        spelled = {text: first.setdefault(normalised(own), own) for text, own in short.items()}
        return [spelled.get(text, "") for text in self.texts]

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
    def is_r_squared(self) -> bool:
        """R2 is a fit's R², and no second replicate, if every value lies from 0 to 1."""
        is_named = name_words(self.heading)[-1:] == ["r2"]
        return is_named and all(category(t) in "01" or t[:2] in ("0.", "0,") for t in self.filled)

    @property
    def may_hold_initials(self) -> bool:
        return bool(self.words & vocabulary.INITIALS)

    @cached_property
    def is_incidental(self) -> bool:
        """Whether the column says who, when or in which run, and nothing of what was measured."""
        words = [word for word in name_words(self.heading) if word.isalpha() and word != "name"]
        if words and words[-1] in vocabulary.INCIDENTAL and not self.words & vocabulary.CONDITIONS:
            return True
        return bool(self.filled) and all(map(_DATE.match, self.filled))

    @cached_property
    def is_attribute(self) -> bool:
        """Whether the name is known for a fact about the item, as "Country of birth" is."""
        words = [word for word in self.own_words if word.isalpha()]
        last = (words[: words.index("of")] if "of" in words[1:] else words or [""])[-1]
        patterns = (vocabulary.OUTCOMES, vocabulary.MEASUREMENTS, vocabulary.PREDICTS)
        is_listed = not vocabulary.ATTRIBUTES.isdisjoint([last, last.removesuffix("s")])
        return is_listed or any(pattern.fullmatch(last) for pattern in patterns)

    @cached_property
    def own_words(self) -> list[str]:
        """The name's words, less those of the fields that a nested field is in."""
        return name_words(self.column.plain_names[-1] if self.column.plain_names else self.heading)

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
