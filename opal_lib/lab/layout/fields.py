"""A column of a lab's table, with what its name and its cells suggest."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache

from opal_lib.core.names import column_key
from opal_lib.lab.layout.headings import split_unit
from opal_lib.lab.values.cells import shown
from opal_lib.tables.block import Column
from opal_lib.tables.cells import looks_numeric

BLANKS = {"", "-", "–", "—", "na", "n/a", "nan", "none", "null"}
YES = {"true", "yes", "y", "x", "1", "1.0", "ja", "oui", "是"}
NO = {"false", "no", "n", "0", "0.0", "nein", "non", "否"}
# These say which work a column is about, as in "Curve QC" or "Lab qualifier", and name no other
# measurement.
CONTEXT_WORDS = {"assay", "test", "run", "plate", "well", "batch", "curve", "fit", "control", "lab"}
CONTEXT_WORDS |= {"data", "result", "value", "sample", "point", "row", "record", "analysis"}
CONTEXT_WORDS |= {"method", "instrument", "assignment", "annotation", "task", "overall", "final"}
# The names of a column that repeats the result as it is printed, with its sign and its unit.
PRINTED_WORDS = {"reported", "text", "formatted", "display"}
# Under these, NM is not nanomolar and GT is not "greater than".
_INITIALS_WORDS = {"operator", "analyst", "initials", "by", "technician", "tech", "user", "owner"}
_INITIALS_WORDS |= {"scientist", "chemist", "reviewer", "site", "state", "country", "shift"}
_LONGEST_HEADING = 300
_NO_NAME = re.compile(r"(?i)(unnamed: ?\d+.*|column ?\d+)?")
# Numbers that describe the row or the run, and so are nobody's measurement.
_BOOKKEEPING = {"id", "ids", "no", "number", "index", "row", "col", "column", "plate", "well"}
_BOOKKEEPING |= {"batch", "lot", "run", "rep", "replicate", "date", "year", "round", "order"}
_BOOKKEEPING |= {"sid", "cid", "aid", "barcode", "tag", "sample", "operator"}
SPREAD_WORDS = {"sd", "se", "sem", "cv", "ci", "std", "stdev", "error", "n", "count", "range"}
SPREAD_WORDS |= {"min", "max", "lower", "upper", "deviation", "rsd"}
_VALUE_WORDS = re.compile(r"values?|results?|responses?|^answer(?=.)")
_COMMENT_WORDS = {"comment", "comments", "note", "notes", "remark", "remarks", "description"}
_COMMENT_WORDS |= {"observation", "observations", "kommentar", "bemerkung", "备注", "備考"}


@dataclass(eq=False)
class Field:
    """A column in its place."""

    position: int
    column: Column

    @cached_property
    def heading(self) -> str:
        """Both header rows. It is empty if the column has no name of the lab's own."""
        name = "" if _NO_NAME.fullmatch(self.column.name) else self.column.name
        return f"{name} {self.column.subheading}".strip()[:_LONGEST_HEADING]

    @property
    def title(self) -> str:
        """What messages call it."""
        return self.heading or f"column {self.position + 1}"

    @cached_property
    def words_in_order(self) -> list[str]:
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|(?<=[A-Z]{2})(?=[A-Z][a-z])", " ", self.heading)
        spaced = re.sub(r"(?<=[a-z])(?=(Id|QC)$)|(?<=QC)(?=\d)", " ", spaced)
        return re.findall(r"[^\W_]+", spaced.casefold())

    @cached_property
    def words(self) -> set[str]:
        return set(self.words_in_order)

    @cached_property
    def texts(self) -> list[str]:
        return [shown(cell) for cell in self.column.cells]

    @cached_property
    def filled(self) -> Counter[str]:
        """How often each text occurs, apart from blanks."""
        counts = Counter(self.texts)
        return Counter({text: n for text, n in counts.items() if text.casefold() not in BLANKS})

    @cached_property
    def is_numeric(self) -> bool:
        numbers = sum(n for text, n in self.filled.items() if looks_numeric(text))
        return 2 * numbers >= self.filled.total() > 0

    @cached_property
    def is_yes_or_no(self) -> bool:
        return all(text.casefold() in YES or text.casefold() in NO for text in self.filled)

    @property
    def may_hold_initials(self) -> bool:
        return bool(self.words & _INITIALS_WORDS)

    @cached_property
    def is_bookkeeping(self) -> bool:
        dates = all(re.match(r"\d{1,4}[-/.]\d{1,2}[-/.]\d", text) for text in self.filled)
        return bool(self.words & _BOOKKEEPING) or dates

    @property
    def is_comment(self) -> bool:
        return bool(self.words & _COMMENT_WORDS)

    def is_named(self, names: Iterable[str]) -> bool:
        own = (
            self.title,
            self.column.name,
            f"column {self.position + 1}",
            *self.column.plain_names,
        )
        return not set(map(column_key, filter(None, own))).isdisjoint(map(column_key, names))


@lru_cache(maxsize=4096)
def subject(heading: str, role: re.Pattern[str] | None = None) -> str:
    """What a heading is about, less its unit and the words for its role: IC50, of "IC50 sign"."""
    key = re.sub(r"[\W_]+", "", split_unit(heading[:_LONGEST_HEADING])[0].casefold())
    return _VALUE_WORDS.sub("", role.sub("", key) if role else key)
