"""How a lab's table was read: as plain data for the ledger, and as a statement for a person."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, NamedTuple, TypedDict

from opal_lib.core.errors import listed
from opal_lib.tables.writing import printable

ColumnRole = Literal["sign", "unit", "flag", "endpoint", "annotator"]
ValueCounts = dict[str, dict[str, int]]  # by column, the rows that have each value

# These keep a record small, whatever the lab sends.
MOST_LAYOUTS, MOST_COUNTED, MOST_LISTED, LONGEST_NAME = 50, 60, 20, 80
_MOST_STATED = 8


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

    shape: str  # the same for tables with the same columns, units and reading
    places: list[str]  # such as "sheet 'Plate 2'"; none in a plain text file
    rows: int  # that have a result
    id: str | None
    values: list[str]  # the label's column, or its replicates
    units: list[StatedUnit]
    roles: dict[ColumnRole, list[str]]  # the other columns that bore on the values
    passed_over: list[str]
    column_count: int  # more than are named here, if a list was cut short
    counts: ValueCounts  # of the columns that have few values; "" is an empty cell
    kept_out: dict[str, dict[str, str]]  # by column, the values whose rows are held or failed
    notes: list[str]  # the text above and below the table
    doubts: list[str]  # why a person should look; with none, the layout needs no approval
    new_values: ValueCounts  # that the earlier files of this shape did not have


def shortened(names: Iterable[str]) -> list[str]:
    return [name[:LONGEST_NAME] for name in names][:MOST_LISTED]


def added_counts(*parts: ValueCounts) -> ValueCounts:
    total: dict[str, Counter[str]] = {}
    for part in parts:
        for column, counts in part.items():
            total.setdefault(column, Counter()).update(counts)
    return {column: dict(counts) for column, counts in total.items()}


def one_for_each_shape(records: Iterable[LayoutRecord]) -> list[LayoutRecord]:
    """A file's tables of one shape, such as a sheet for each plate, are one layout."""
    by_shape: dict[str, LayoutRecord] = {}
    for record in records:
        first = by_shape.get(record["shape"])
        by_shape[record["shape"]] = _joined(first, record) if first else record
    return list(by_shape.values())


def _joined(first: LayoutRecord, second: LayoutRecord) -> LayoutRecord:
    def both(a: Sequence[str], b: Sequence[str]) -> list[str]:
        return list(dict.fromkeys([*a, *b]))[:MOST_LISTED]

    joined = first.copy()
    for name in ("places", "notes", "doubts"):
        joined[name] = both(first[name], second[name])
    joined["rows"] += second["rows"]
    more_units = [unit for unit in second["units"] if unit not in first["units"]]
    joined["units"] = [*first["units"], *more_units][:MOST_LISTED]
    joined["roles"] = first["roles"] | {
        role: both(first["roles"].get(role, []), names) for role, names in second["roles"].items()
    }
    joined["passed_over"] = [name for name in first["passed_over"] if name in second["passed_over"]]
    joined["kept_out"] = first["kept_out"] | {
        name: first["kept_out"].get(name, {}) | own for name, own in second["kept_out"].items()
    }
    counts = added_counts(first["counts"], second["counts"])
    joined["counts"] = {name: own for name, own in counts.items() if len(own) <= MOST_LISTED}
    joined["new_values"] = added_counts(first["new_values"], second["new_values"])
    return joined


def column_counts(column: str, counts: Mapping[str, int], fates: Mapping[str, str]) -> str:
    """
    >>> column_counts("Status", {"Withdrawn": 6, "Final": 90}, {"Withdrawn": "held"})
    'Status: Final 90, Withdrawn 6 (held)'
    """
    parts = (
        f"{value or '(empty)'} {count:,}" + (f" ({fates[value]})" if value in fates else "")
        for value, count in sorted(counts.items(), key=lambda item: (-item[1], item[0]))
    )
    return printable(f"{column}: {', '.join(parts)}")


def statement(record: LayoutRecord) -> list[str]:
    """How the file was read, in a few sentences. They quote the lab's text, on one line each."""
    counts = {name: own for name, own in record["counts"].items() if any(own)}

    def columns(names: Sequence[str]) -> str:
        # Columns whose values differ come first, and then those with one value.
        names = sorted(names, key=lambda name: -min(len(counts.get(name, {})), 2))
        shown = max(_MOST_STATED, sum(len(counts.get(name, {})) > 1 for name in names))
        texts = [
            column_counts(name, counts[name], record["kept_out"].get(name, {}))
            if name in counts
            else name
            for name in names[:shown]
        ]
        return "; ".join(texts) + f"; and {len(names) - shown} more" * (len(names) > shown)

    units = dict.fromkeys(
        f"{one['unit']} (from the {one['where']})" for one in record["units"][:_MOST_STATED]
    )
    lines = [
        f"The label is read from {listed(record['values'])}"
        + f", in {' or '.join(units)}" * bool(units)
        + f", by the id in {record['id']!r}" * bool(record["id"])
        + "."
    ]
    lines += [
        f"Read as {role}s: {columns(names)}." for role, names in sorted(record["roles"].items())
    ]
    used = {name for names in record["roles"].values() for name in names}
    if passed := list(dict.fromkeys([*record["passed_over"], *sorted(counts.keys() - used)])):
        lines.append(f"Passed over: {columns(passed)}.")
    if record["notes"]:
        lines.append(f"Notes around the table: {listed(record['notes'], _MOST_STATED)}.")
    if record["doubts"]:
        lines.append(f"Worth a look: {'; '.join(record['doubts'])}.")
    if any("held" in fates.values() for fates in record["kept_out"].values()):
        lines.append("Rows marked as held stay held until lab.accept or lab.ignore settles them.")
    return list(map(printable, lines))


def is_bare(record: LayoutRecord) -> bool:
    """Whether the table has the id and the label, and nothing else to state."""
    return not any(record[name] for name in ("units", "roles", "passed_over", "notes", "doubts"))
