"""Which columns of a lab's table hold the id and the label, and what the others are named for."""

import re
from collections import Counter
from dataclasses import replace
from functools import cached_property

from opal_lib.columns import cell_words, units, vocabulary
from opal_lib.columns.cell_words import sign_of
from opal_lib.columns.headings import Heading, bare_name, describe_all, match_heading, split_unit
from opal_lib.columns.names import column_key, name_words
from opal_lib.config.schema import LabelDesign
from opal_lib.core.errors import listed
from opal_lib.lab.layout.fields import Field
from opal_lib.lab.layout.record import ColumnRole
from opal_lib.tables.block import Block, Column
from opal_lib.tables.cells import HIDDEN, STRUCK_OUT, cell_text, looks_numeric
from opal_lib.tables.table import UnreadableTable, Wanted

# A workbook's colours, hidden rows and struck-out cells are read as a column of this name.
FORMATTING = "formatting"


def wanted_results(design: LabelDesign) -> Wanted:
    label, row_id = design.label, design.pool.id

    def aliases(text: str) -> list[str]:
        is_id = column_key(text) in map(column_key, design.lab_names("id"))
        return [row_id] * is_id + [label.column] * bool(closeness(text, design))

    words = (*label.positive, *label.negative, *label.failed, *label.words, *design.lab.ignore)
    names = (*design.lab_names("id"), *design.lab_names("label"), *design.lab.accept)
    return Wanted(
        [row_id, label.column],
        aliases=aliases,
        expected_text=[row_id, label.column, *names, *map(cell_text, words)],
        encoding=design.lab.encoding,
        encoding_key="lab.encoding",
        id_column=row_id,
        advice=" If the lab calls it something else, say so in lab.columns.",
    )


def label_names(design: LabelDesign) -> list[str]:
    return [design.label.column, *design.lab_names("label")]


def closeness(heading: str, design: LabelDesign) -> int:
    """The length of the longest of the label's names that the heading goes by, or 0."""
    matching = (name for name in label_names(design) if match_heading(heading, name))
    return max(map(len, map(column_key, matching)), default=0)


def is_another_labels(heading: str, design: LabelDesign) -> bool:
    """With the labels ic50 and ic50_2, the second's column is no replicate of the first."""
    return any(closeness(heading, other) > closeness(heading, design) for other in design.others)


class Layout:
    """One table's columns, for one label. Raises `UnreadableTable` if the id or label is unclear.

    Attributes:
        id: The id column. Pilot data may have none.
        values: The label's column, or its replicates, each with what its heading says.
        others: Every other column that could bear on the label.
        fields: All the columns.

    These are filled in as the table is read:
        roles: The columns that bear on the label's values.
        signs_and_units: The columns of signs or units, whichever measurement's they are.
        placed_elsewhere: Those of them that only their position keeps from being the label's.
        units_in_notes: The units that the notes state for the label.
    """

    def __init__(self, block: Block, design: LabelDesign, unit: str | None) -> None:
        self.block, self.design = block, design
        self.roles: dict[ColumnRole, set[Field]] = {}
        self.signs_and_units: list[Field] = []
        self.placed_elsewhere: list[Field] = []
        self.units_in_notes: list[str] = []
        self._tallies: dict[Field, Counter[str]] = {}
        fields = [Field(position, column) for position, column in enumerate(block.columns)]
        self.fields = fields
        fields = [field for field in fields if not self._is_ignored(field)]
        self.id = self._id_field(fields)
        fields = [f for f in fields if not is_another_labels(f.column.name, design)]
        self.values = _value_fields([f for f in fields if f is not self.id], design, unit)
        # The columns that we sent come back with our own text in them.
        sent = [*design.pool.send, *design.pool.media.values()]
        sent += [other.label.column for other in design.others]  # nor do these bear on this label
        sent = [name for name in sent if name not in design.lab.accept]
        rest = (f for f in fields if f is not self.id and f not in self.values)
        self.others = [field for field in rest if not field.is_named(sent)]
        self.formatting = self._formatting()
        self.others += filter(None, [self.formatting])

    def _formatting(self) -> Field | None:
        """A column that says which rows have an id or a value that stands out."""
        if not any(field.column.looks for field in self.fields):
            return None
        cells: list[object] = [""] * len(self.block.lines)
        for field in filter(None, [self.id, *self.values]):
            looks = {row: field.column.looks.get(row, "") for row in self.result_rows}
            counts = Counter(looks.values())
            usual = "" if "" in counts else max(counts, key=counts.__getitem__, default="")
            for row, look in looks.items():
                if look in (STRUCK_OUT, HIDDEN):
                    cells[row] = look
                elif look != usual:
                    cells[row] = cells[row] or "highlighted"
        field = Field(len(self.fields), Column(FORMATTING, cells=cells))
        return field if any(cells) and not self._is_ignored(field) else None

    def note_role(self, role: ColumnRole, *fields: Field) -> None:
        """Note that these columns bear on the label's values."""
        for field in fields:
            self.roles.setdefault(role, set()).add(field)

    @cached_property
    def annotator(self) -> Field | None:
        """Prodigy names the annotator in `_session_id`."""
        named = (
            field
            for field in self.others
            if vocabulary.ANNOTATOR.search(field.spaced) or field.heading == "_session_id"
        )
        return next(named, None) if len(self.values) == 1 else None

    def has_role(self, field: Field) -> bool:
        return any(field in fields for fields in self.roles.values())

    @property
    def passed_over(self) -> list[Field]:
        """Of the columns that could bear on the label, those that have not."""
        return [field for field in self.others if not self.has_role(field)]

    @cached_property
    def result_rows(self) -> set[int]:
        """The rows that have an id and a result, unlike a footnote."""
        rows = {row for field in self.values for row, text in enumerate(field.texts) if text}
        return {row for row in rows if not self.id or self.id.texts[row]}

    @cached_property
    def _rows_in_order(self) -> list[int]:
        return sorted(self.result_rows)

    def tally(self, field: Field) -> Counter[str]:
        """How many of the rows with a result have each of the column's values."""
        if field not in self._tallies:
            self._tallies[field] = Counter(map(field.kinds.__getitem__, self._rows_in_order))
        return self._tallies[field]

    @cached_property
    def notes(self) -> list[str]:
        """The text above and below the table. A footnote arrives as a row with no result."""
        ids = self.id.texts if self.id else []
        by_length = sorted(filter(None, ids), key=len) or [""]
        usual = by_length[(len(by_length) - 1) // 3]  # an id, though notes stand among the ids

        def is_prose(text: str) -> bool:
            has_marks = any(mark in text and mark not in usual for mark in ":=(*")
            return " " in text and (has_marks or text.count(" ") > usual.count(" ") + 1)

        notes = list(self.block.titles)
        notes += [bad.text for bad in self.block.bad_rows if is_prose(bad.text.split(",")[0])]
        values = next(iter(self.values)).texts
        for row, (first, value) in enumerate(zip(ids, values, strict=False)):
            is_caption = first.endswith(":") or first.casefold() in vocabulary.COMMENTS
            is_caption |= bool(first and cell_words.UNITS_CAPTION.fullmatch(first))
            if is_caption or (is_prose(first) and not looks_numeric(value)):
                notes.append(f"{first} {value}".strip())
            elif (
                not first
                and len(filled := [f.texts[row] for f in self.fields if f.texts[row]]) == 1
            ):
                notes += [text for text in filled if " " in text]
        return list(dict.fromkeys(filter(None, notes)))

    def is_listed(self, field: Field) -> bool:
        """Whether lab.accept has the column."""
        return field.is_named(self.design.lab.accept)

    def _is_ignored(self, field: Field) -> bool:
        ours = (self.design.pool.id, self.design.label.column)
        ignored = self.design.lab.ignore
        if field.is_named(ours):  # only a position or a full heading picks one of several
            ignored = [name for name in ignored if column_key(name) not in map(column_key, ours)]
        return field.is_named(ignored)

    def _id_field(self, fields: list[Field]) -> Field | None:
        design = self.design
        found = [field for field in fields if field.is_named(design.lab_names("id"))]
        if not found:
            columns = self.block.find(design.pool.id, Wanted())
            found = [field for field in fields if any(field.column is c for c in columns)]
        if any(field.texts != found[0].texts for field in found[1:]):
            raise UnreadableTable(
                f"has {len(found)} columns called {found[0].title!r}. Keep one, or put the others "
                f'in lab.ignore by their place, as "column {found[1].position + 1}".'
            )
        return found[0] if found else None

    @cached_property
    def measurements(self) -> list[Field]:
        """The other numeric columns, which may have signs and units of their own."""
        return [
            field
            for field in self.fields
            if field is not self.id
            and field not in self.values
            and field.is_numeric
            and not (field.is_incidental or field.is_comment or field.words & vocabulary.SPREAD)
            and not self._is_about_label(bare_name(field.heading))
        ]

    @cached_property
    def _subject_columns(self) -> list[Field]:
        """The columns that another may be named for, as "Dose unit" is for Dose."""
        ours = (self.id, *self.values)
        return [field for field in self.fields if field not in ours and not field.is_incidental]

    @cached_property
    def label_subjects(self) -> set[str]:
        names = [self.design.label.column, *(field.column.name for field in self.values)]
        return {bare_name(name) for name in names}

    def _is_about_label(self, about: str) -> bool:
        return bool(about) and about in self.label_subjects

    def is_named_for_label(self, field: Field, role: re.Pattern[str]) -> bool | None:
        """True for "IC50 unit" beside IC50, False for "Dose unit" beside Dose, or else None."""
        group = field.column.subheading  # a header that is merged over several columns
        if (
            group
            and not units.is_unit(group)
            and any(group == value.column.subheading for value in self.values)
        ):
            return True
        if not (about := bare_name(field.heading, role)):
            return None
        if about in self.label_subjects:
            return True
        columns = self.measurements if about in vocabulary.CONTEXT else self._subject_columns
        if any(bare_name(f.heading) == about and f.heading != field.heading for f in columns):
            return False
        if any(_are_related(about, own) for own in self.label_subjects):
            return True
        others = (other for other in self.measurements if other is not field)
        return False if any(_are_related(about, bare_name(f.heading)) for f in others) else None

    def values_for(self, field: Field) -> list[Field]:
        """The label's columns that `field` is about: one replicate for "QC 2", or else all."""
        numbers = re.findall(r"\d+", field.heading)[-1:]
        own = [value for value, heading in self.values.items() if heading.replicate in numbers]
        return own or list(self.values)

    def neighbour(self, field: Field, step: int) -> Field | None:
        """The nearest numeric column on one side: the label's, or another measurement's."""
        stop = len(self.fields) if step > 0 else -1
        beyond = (self.fields[k] for k in range(field.position + step, stop, step))
        return next((f for f in beyond if f in self.values or f in self.measurements), None)

    def assign(
        self, fields: list[Field], role: re.Pattern[str], step: int
    ) -> dict[Field, list[Field]]:
        """For each of the label's columns, the columns among `fields` that apply.

        Replicates may share one sign or unit, or each have its own. `step` is the side on which a
        field's own value usually stands.
        """
        if len(fields) == len(self.values):
            return {value: [field] for value, field in zip(self.values, fields, strict=True)}
        assigned: dict[Field, list[Field]] = {value: [] for value in self.values}
        first, last = (end(value.position for value in self.values) for end in (min, max))
        for field in fields:
            about = bare_name(field.heading, role)
            own = [value for value in self.values if bare_name(value.heading) == about]
            if not own and first < field.position < last:
                own = [value for value in self.values if value is self.neighbour(field, step)]
            for value in own or self.values:
                assigned[value].append(field)
        return assigned


def _are_related(a: str, b: str) -> bool:
    """One is short for the other, as conc is for concentration."""
    return min(len(a), len(b)) >= 3 and (a.startswith(b) or b.startswith(a))


def _value_fields(
    fields: list[Field], design: LabelDesign, unit: str | None
) -> dict[Field, Heading]:
    """Raises `UnreadableTable` if the choice is not clear. `unit` is the campaign's."""
    name = design.label.column
    found = _declared(fields, design.lab_names("label")) or _under_name(fields, name)
    if not found:
        raise UnreadableTable(
            f"has no column with the values of {name!r}. Name the lab's in lab.columns."
        )
    # The request's own column may have come back empty, beside the lab's.
    found = {f: heading for f, heading in found.items() if any(f.texts)} or found
    if not design.lab_names("label")[1:]:
        found = _without_lookalikes(found, (design.lab_names("label") or [name])[0])
    return _replicates_among(found, name, unit) if len(found) > 1 else _alone(found, name)


def _without_lookalikes(found: dict[Field, Heading], name: str) -> dict[Field, Heading]:
    """Beside KD, kd is another measurement. Beside IC50, "IC50 R2" may be the fit's R²."""
    if not any(heading.replicate == "1" for heading in found.values()):
        found = {f: heading for f, heading in found.items() if not f.is_r_squared} or found
    stem = re.compile(re.escape(split_unit(name)[0]), re.IGNORECASE)
    spellings = {field: "".join(stem.findall(field.heading)[:1]) for field in found}
    plain = {f: spellings[f] for f, h in found.items() if spellings[f] and not h.replicate}
    if len(set(plain.values())) < 2:
        return found
    if exact := [field for field in found if spellings[field] == split_unit(name)[0]]:
        return {field: found[field] for field in exact}
    raise UnreadableTable(
        f"has the columns {listed(f.title for f in plain)}, whose names differ from {name!r} only "
        "by case. Name the right one in lab.columns, just as the lab spells it."
    )


def _declared(fields: list[Field], names: list[str]) -> dict[Field, Heading]:
    found: dict[Field, Heading] = {}
    for number, name in enumerate(names, start=1):
        whole = [field for field in fields if field.is_named([name])]
        whole = [field for field in whole if field.heading == name] or whole
        if len(whole) == 1:
            found[whole[0]] = Heading(_unit_of(whole[0]), str(number) if names[1:] else None)
        else:
            found |= _under_name(fields, name)
    return found


def _unit_of(field: Field) -> str | None:
    """The unit at the end of a heading, or else within it, as in "Potency (nM) at 72 h"."""
    at_end = split_unit(field.heading)[1] or split_unit(field.column.name)[1]
    return at_end or next(iter(units.concentrations_in(field.heading)), None)


def _under_name(fields: list[Field], name: str) -> dict[Field, Heading]:
    """The columns that go by `name`, less those that hold its sign, unit or spread."""
    found, unclear = {}, []
    for by_plain_name in (False, True):
        for field in fields:
            names = field.column.plain_names if by_plain_name else [field.column.name]
            heading = next(filter(None, (match_heading(text, name) for text in names)), None)
            if heading is None:
                continue
            described = _with_subheading(heading, field.column.subheading)
            found[field] = described or replace(heading, unit=heading.unit or _unit_of(field))
            unclear += [field] if described is None else []
        if found:
            break
    if len(found) > 1:
        found = {field: heading for field, heading in found.items() if _holds_values(field)}
    if len(found) > 1 and (unclear := [field for field in unclear if field in found]):
        raise UnreadableTable(
            f"has several columns under {name!r}, and {listed(f.title for f in unclear)} may "
            "not be replicates. Name the right one in lab.columns, or the others in lab.ignore."
        )
    return found


def _with_subheading(heading: Heading, subheading: str) -> Heading | None:
    if heading.unit and units.known_unit(subheading) == heading.unit:
        return heading
    if (described := describe_all(subheading, heading)) is not None:
        return described
    if heading.unit and units.is_unit(subheading):
        return Heading(f"{heading.unit} or {units.spelled(subheading)}")  # never converts, so held
    return Heading(units.spelled(subheading)) if subheading[0] in "([" else None


def _holds_values(field: Field) -> bool:
    lower = set(name_words(field.column.subheading))
    is_replicate = describe_all(field.column.subheading, Heading()) is not None
    if not is_replicate and lower & (
        vocabulary.SPREAD | {"unit", "units", "qc", "flag", "qualifier"}
    ):
        return False
    texts = field.filled
    if field.words & vocabulary.REPEATS and not field.is_numeric:
        return bool(re.search(r"\d$", field.heading))  # "IC50 repeat" may say whether to repeat it
    return not texts or not all(sign_of(t) is not None or units.known_unit(t) for t in texts)


def _alone(found: dict[Field, Heading], name: str) -> dict[Field, Heading]:
    ((field, heading),) = found.items()
    if heading.is_numbered and heading.replicate not in ("1", "A"):
        raise UnreadableTable(
            f"has no column {name!r}. If {field.title!r} is it, say so in lab.columns."
        )
    return found


def _replicates_among(
    found: dict[Field, Heading], name: str, unit: str | None
) -> dict[Field, Heading]:
    """The replicates side by side, or else the one column to read."""
    marked = {field: heading for field, heading in found.items() if heading.replicate}
    plain = {f: h for f, h in found.items() if not h.replicate and not h.is_summary}
    numbers = sorted({str(h.replicate) for h in marked.values() if h.is_numbered}, key=_place)
    if list(map(_place, numbers)) not in ([*range(k, len(numbers) + k)] for k in (1, 2)):
        if not plain:  # such as doses or days
            raise UnreadableTable(
                f"has the columns {listed(f.title for f in marked)}, which may not be replicates "
                f"of {name!r}. Name the right ones in lab.columns."
            )
        marked = {}
    # "IC50, IC50_2" and pandas's "IC50, IC50.1" leave the first replicate unmarked.
    has_first = any(
        _place(str(h.replicate)) == 1 and not f.heading.endswith(".1") for f, h in marked.items()
    )
    chosen = plain or (marked if marked else found)
    if marked and not has_first:
        chosen = plain | marked
    elif not plain and not marked:
        chosen = dict([next(iter(found.items()))])  # a mean and a median, say
    # The same measurements in two units are not replicates.
    first = next(iter(chosen.values())).unit
    if len({heading.replicate for heading in chosen.values()}) < len(chosen):
        best = unit if any(heading.unit == unit for heading in chosen.values()) else first
        stated = [heading.unit for heading in chosen.values() if heading.unit]
        if best and best != unit and any(units.convert(1, u, best) is None for u in stated):
            fitting = [u for u in stated if unit and units.convert(1, u, unit) is not None]
            if not fitting:
                raise UnreadableTable(
                    f"has the columns {listed(f.title for f in chosen)}, in units that cannot be "
                    "converted. Name the right one in lab.columns, or set label.unit."
                )
            best = fitting[0]
        chosen = {field: heading for field, heading in chosen.items() if heading.unit == best}
    return dict(sorted(chosen.items(), key=lambda item: item[0].position))


def _place(replicate: str) -> int:
    return int(replicate) if replicate.isdigit() else ord(replicate.upper()) - ord("A") + 1
