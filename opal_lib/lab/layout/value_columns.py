"""Choose the column that holds the label, or the columns that hold its replicates."""

import re
from dataclasses import replace

from opal_lib.config.schema import LabelDesign
from opal_lib.core.errors import listed
from opal_lib.lab.layout.fields import SPREAD_WORDS, Field
from opal_lib.lab.layout.headings import Heading, describe_all, match_heading, split_unit
from opal_lib.lab.values.cells import sign_of
from opal_lib.labels import units
from opal_lib.tables.table import UnreadableTable


def value_fields(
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
    return _replicates_among(found, name, unit) if len(found) > 1 else _alone(found, name)


def _declared(fields: list[Field], names: list[str]) -> dict[Field, Heading]:
    found: dict[Field, Heading] = {}
    for number, name in enumerate(names, start=1):
        whole = [field for field in fields if field.is_named([name])]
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
    lower = set(re.findall(r"[a-z]+", field.column.subheading.casefold()))
    is_replicate = describe_all(field.column.subheading, Heading()) is not None
    if not is_replicate and lower & (SPREAD_WORDS | {"unit", "units", "qc", "flag", "qualifier"}):
        return False
    texts = field.filled
    if field.words & {"repeat", "retest", "dup", "duplicate"} and not field.is_numeric:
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
        chosen = {field: heading for field, heading in chosen.items() if heading.unit == best}
    return dict(sorted(chosen.items(), key=lambda item: item[0].position))


def _place(replicate: str) -> int:
    return int(replicate) if replicate.isdigit() else ord(replicate.upper()) - ord("A") + 1
