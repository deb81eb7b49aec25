"""A pool's columns, as `opal init` sees them before there is a design."""

import re
from dataclasses import dataclass, field

import pandas as pd

from opal_lib.columns import vocabulary
from opal_lib.columns.names import column_key, name_words
from opal_lib.core.errors import OpalError, listed, suggestion
from opal_lib.pool.columns import text_column, typed_column
from opal_lib.pool.reading import check_rows_are_whole, sorted_ids
from opal_lib.pool.sample import read_excerpt
from opal_lib.tables.table import Table

_ROWS_TO_GUESS_FROM = 200_000


@dataclass
class Survey:
    location: str
    table: Table  # rows from all over the pool, if it is too large to read whole
    size: int
    decimal: str | None
    encoding: str | None
    columns: dict[str, pd.Series] = field(default_factory=dict)  # as numbers or as categories
    ambiguous: set[str] = field(default_factory=set)  # these have numbers such as 1,234

    @classmethod
    def read(cls, location: str, decimal: str | None, encoding: str | None) -> "Survey":
        table, size = read_excerpt(location, _ROWS_TO_GUESS_FROM, encoding)
        check_rows_are_whole(table)
        survey = cls(location, table, size, decimal, encoding)
        for name in table.columns:
            try:
                survey.columns[name] = typed_column(table, name, decimal, None, False)[0]
            except OpalError:
                survey.columns[name] = typed_column(table, name, ".", None, False)[0]
                survey.ambiguous.add(name)
        return survey

    def text(self, name: str) -> pd.Series:
        return text_column(self.table.column(name))

    def is_numeric(self, name: str) -> bool:
        return pd.api.types.is_numeric_dtype(self.columns[name])

    def is_probability(self, name: str) -> bool:
        values = self.columns[name].dropna()
        return self.is_numeric(name) and len(values) > 0 and bool(values.between(0, 1).all())

    def find(self, name: str) -> str | None:
        """The column as the pool spells it."""
        alike = (own for own in self.columns if column_key(own) == column_key(name))
        return name if name in self.columns else next(alike, None)

    def require(self, name: str) -> str:
        if found := self.find(name):
            return found
        nearest = suggestion(name, self.columns) or suggestion(name.lower(), self.columns)
        raise OpalError(
            f"The pool has no column {name!r}. Its columns are {listed(self.columns, 20)}.{nearest}"
        )

    def require_all(self, names: list[str]) -> list[str]:
        """A `*` in a name stands for any text."""
        found: list[str] = []
        for name in names:
            pattern = re.compile(".*".join(map(re.escape, name.split("*"))), re.I | re.S)
            is_pattern = "*" in name and not self.find(name)
            matches = [own for own in self.columns if is_pattern and pattern.fullmatch(own)]
            found += matches or [self.require(name)]
        return list(dict.fromkeys(found))

    def require_id(self, name: str) -> str:
        sorted_ids(self.table, found := self.require(name))  # raises, naming the rows
        return found

    def likely_id(self, labels: list[str]) -> str:
        names = [name for name in self.columns if column_key(name) not in map(column_key, labels)]
        flawed = None
        for name in sorted(names, key=lambda n: (column_key(n) != "id", not _names_an_id(n))):
            ids, is_named = self.text(name), _names_an_id(name)
            if flawed and not is_named:
                break  # row numbers are no stand-in for an id column that needs mending
            if is_named and ids.nunique() > 0.9 * len(ids) and not flawed:
                flawed = name
            measured = not is_named and ids.str.fullmatch(r"-?\d*[.,]\d+(?:[eE][-+]?\d+)?").any()
            if ids.is_unique and not (ids == "").any() and not measured:
                return name
        if flawed:
            self.require_id(flawed)
        raise OpalError(
            f"{self.table.name} has no column with a different id on every row. Add one."
        )


def _names_an_id(name: str) -> bool:
    is_named = not (vocabulary.ID_NAMES | {"key"}).isdisjoint(name_words(name))
    return is_named or name.lower().endswith("id")
