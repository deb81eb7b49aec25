"""Hold an id's results that come in several tables, if those tables measure different things.

A column with one value, the sheet's name, a title or the file's name may say so. `lab.accept` and
`lab.ignore` take the last three as they take a column.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import permutations
from typing import NamedTuple

from opal_lib.columns import vocabulary
from opal_lib.columns.names import column_key, name_words
from opal_lib.config.schema import LabelDesign
from opal_lib.core.verdict_codes import Code
from opal_lib.lab.layout.conditions import is_numbered_condition, may_be_condition, subject
from opal_lib.lab.layout.record import LayoutRecord
from opal_lib.lab.values.recording import TableRead
from opal_lib.lab.verdicts.receipts import INBOX
from opal_lib.lab.verdicts.results import Results
from opal_lib.labels.base import Status, held
from opal_lib.tables.cells import cell_text

SHEET, TITLE, FILE = "sheet name", "table title", "file name"
_MOST_RUNS = 12


class _Described(NamedTuple):
    record: LayoutRecord
    names: dict[str, str]  # under SHEET, TITLE and FILE


def _described(file: str, table: TableRead) -> _Described:
    block = table.layout.block
    names = {SHEET: block.place, TITLE: "".join(block.titles[-1:]), FILE: file.removeprefix(INBOX)}
    return _Described(table.record, names)


def skip_unlisted_tables(file: str, tables: Sequence[TableRead], design: LabelDesign) -> None:
    """Skip each table whose name has none of the words that lab.accept lists for such a name."""
    listed = {column_key(name): values for name, values in design.lab.accept.items()}
    for table in tables:
        for kind, name in _described(file, table).names.items():
            wanted = [set(name_words(cell_text(one))) for one in listed.get(column_key(kind), [])]
            is_a_column = any(field.is_named([kind]) for field in table.layout.fields)
            if (
                not (name and wanted)
                or is_a_column
                or any(w <= set(name_words(name)) for w in wanted)
            ):
                continue
            for entry in table.entries:
                entry.other_endpoint = entry.skipped = True
                entry.value = held(Code.OTHER_ENDPOINT, f"lab.accept does not list its {kind}")


def hold_other_measurements(
    file: str, tables: Sequence[TableRead], design: LabelDesign, results: Results
) -> None:
    """Within a file, both tables are held. Across files, the earlier one stays in use."""
    if design.label.replicates == "conflict":
        return  # results that differ are then a conflict, and are never combined
    labels = [_labels(table) for table in tables]
    tables_of: dict[str, list[int]] = defaultdict(list)
    for number, by_id in enumerate(labels):
        for row_id in by_id:
            tables_of[row_id].append(number)
    for a, b in sorted({pair for own in tables_of.values() for pair in permutations(own, 2)}):
        if _differ(labels[a], labels[b]):
            _hold_if_apart(file, tables[a], _described(file, tables[b]), design)
    for earlier in results.layout_history.sightings:
        if earlier.file == file or not earlier.was_used:
            continue
        names = {SHEET: " ".join(earlier.record["places"]), FILE: earlier.file.removeprefix(INBOX)}
        for table, own in zip(tables, labels, strict=True):
            before = {
                row_id: {
                    (one.label, one.readout)
                    for one in results.seen_in.get((earlier.file, row_id), [])
                }
                for row_id in earlier.ids.intersection(own)
            }
            if _differ(own, before):
                _hold_if_apart(file, table, _Described(earlier.record, names), design)


_ResultsById = dict[str, set[tuple[float | None, float | None]]]


def _labels(table: TableRead) -> _ResultsById:
    found: _ResultsById = defaultdict(set)
    for entry in table.entries:
        if entry.is_requested and entry.status is Status.VALUE:
            found[str(entry.id)].add((entry.reading.label, entry.reading.readout))
    return found


def _differ(a: _ResultsById, b: _ResultsById) -> bool:
    """False if the tables share no id, or if one only repeats the other."""
    return any(not (a[i] <= b[i] or b[i] <= a[i]) for i in a.keys() & b.keys())


def _hold_if_apart(file: str, table: TableRead, other: _Described, design: LabelDesign) -> None:
    if (found := _difference(table, _described(file, table), other, design)) is None:
        return
    name, ours, theirs = found
    reason = (
        f"{name!r} is {ours[:40]!r} here and {theirs[:40]!r} for other results of the same ids, so "
        "they may be different measurements; list what is this label's in lab.accept, as in "
        f'{{ "{name}" = ["…"] }}, or put "{name}" in lab.ignore if they are replicates'
    )
    for entry in table.entries:
        if entry.is_requested and entry.status in (Status.VALUE, Status.FAILED):
            entry.value, entry.other_endpoint = held(Code.OTHER_ENDPOINT, reason), True


def _difference(
    table: TableRead, own: _Described, other: _Described, design: LabelDesign
) -> tuple[str, str, str] | None:
    """What tells the two tables apart, and what it says in each."""
    layout, theirs = table.layout, {column_key(k): v for k, v in other.record["counts"].items()}
    for name, field in table.countable.items():
        values = [
            list(filter(None, one))
            for one in (layout.tally(field), theirs.get(column_key(name), ()))
        ]
        if all(values) and may_be_condition(field, layout):
            keeps_numbers = is_numbered_condition(field) or _are_settings(*values)
            ours, others = ({subject(text, keeps_numbers) for text in one} for one in values)
            if ours.isdisjoint(others):
                return name, values[0][0], values[1][0]
    if not design.label.is_measured:
        return None  # a sheet or a file of votes is often named for its annotator
    declared = set(map(column_key, (*design.lab.ignore, *design.lab.accept)))
    for kind, name in other.names.items():
        ours_said, theirs_said = subject(own.names[kind]), subject(name)
        # "results" and "results from Basel" may be replicates, but "human" and "rat" are not.
        if column_key(kind) not in declared and ours_said - theirs_said and theirs_said - ours_said:
            return kind, own.names[kind], name
    if column_key(TITLE) in declared:
        return None
    captions = [_captions(one.record) for one in (own, other)]
    differing = (c for c in captions[0] if captions[1].get(c, captions[0][c]) != captions[0][c])
    return next(((TITLE, captions[0][c], captions[1][c]) for c in differing), None)


def _are_settings(ours: list[str], theirs: list[str]) -> bool:
    """One number in each table, too large to count runs, such as a wavelength."""
    numbers = [int(one[0]) for one in (ours, theirs) if len(one) == 1 and one[0].isdecimal()]
    return len(numbers) == 2 and max(numbers) > _MOST_RUNS and abs(numbers[0] - numbers[1]) > 1


def _captions(record: LayoutRecord) -> dict[str, str]:
    """The notes that name a condition, such as "Species: rat", by their first word."""
    notes = ((name_words(note), note.casefold()) for note in record["notes"])
    return {
        words[0]: note for words, note in notes if vocabulary.CONDITIONS.intersection(words[:1])
    }
