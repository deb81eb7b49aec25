"""How one table of a lab's file was read, as plain data. The ledger holds it as JSON."""

from collections.abc import Iterable
from typing import Literal, NamedTuple, TypedDict

ColumnRole = Literal["sign", "unit", "flag", "endpoint", "annotator"]

# These keep a record small, whatever the lab sends.
MOST_TABLES, MOST_LISTED, LONGEST_NAME = 50, 20, 80


class UnitSource(NamedTuple):
    """Where a table states a unit."""

    where: Literal["cell", "column", "header", "title"]
    column: str = ""

    def __str__(self) -> str:
        return f"the {self.where} {self.column!r}" if self.column else f"the {self.where}"


IN_CELL = UnitSource("cell")


class StatedUnit(TypedDict):
    unit: str
    where: str  # as in `UnitSource`
    column: str


class LayoutRecord(TypedDict):
    """Columns go by their headings, or as "column 3" if they have none."""

    place: str  # such as "sheet 'Plate 2'"; empty in a plain text file
    id: str | None
    values: list[str]  # the label's column, or its replicates
    units: list[StatedUnit]
    roles: dict[ColumnRole, list[str]]  # the other columns that bore on the values
    passed_over: list[str]
    column_count: int  # more than are named here, if a list was cut short


def shortened(names: Iterable[str]) -> list[str]:
    return [name[:LONGEST_NAME] for name in names][:MOST_LISTED]
