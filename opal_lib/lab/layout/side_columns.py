"""Sort the columns beside the label by what they are: signs, units, endpoints, and the rest."""

import re
from collections.abc import Callable
from typing import NamedTuple

from opal_lib.columns import cell_words, units, vocabulary
from opal_lib.columns.cell_words import sign_of
from opal_lib.columns.headings import bare_name, split_unit
from opal_lib.columns.names import column_key
from opal_lib.config.schema import LabelDesign
from opal_lib.lab.layout.conditions import splits_an_id
from opal_lib.lab.layout.fields import Field
from opal_lib.lab.layout.roles import Layout, closeness, label_names


class SideColumns(NamedTuple):
    """The signs and units may be other measurements'. See `signs_of_label` and `units_of_label`."""

    signs: list[Field]
    units: list[Field]
    label_names: list[Field]  # in which each row names one of the campaign's labels
    endpoints: list[Field]
    limit_flags: list[Field]
    rest: list[Field]  # whether one is a flag or a remark depends on each of its cells


def side_columns(layout: Layout, from_lab: bool) -> SideColumns:
    """Each column is of the first kind that it fits."""
    rest = [field for field in layout.others if field.filled or layout.is_listed(field)]

    def take(is_of_kind: Callable[[Field, Layout], bool]) -> list[Field]:
        found = [field for field in rest if is_of_kind(field, layout)]
        rest[:] = [field for field in rest if field not in found]
        return found

    of_signs, of_units = take(_is_sign_column), take(_is_unit_column)
    layout.signs_and_units = of_signs + of_units
    if not from_lab:
        rest[:] = filter(layout.is_listed, rest)
        of_units = [field for field in of_units if any(map(units.is_unit, field.filled))]
    of_labels, endpoints = take(_names_labels), take(_is_endpoint_column)
    limit_flags = take(_is_limit_flag) if layout.design.label.is_measured else []
    layout.note_role("endpoint", *endpoints, *of_labels)
    layout.note_role("sign", *limit_flags)
    return SideColumns(of_signs, of_units, of_labels, endpoints, limit_flags, rest)


def signs_of_label(layout: Layout, fields: list[Field]) -> tuple[list[Field], list[Field]]:
    """The label's own columns of signs, or else those that may be."""
    declared = layout.design.lab_names("sign")
    return _of_label(layout, fields, declared, vocabulary.SIGN_ROLE, _sign_stands_with_label)


def units_of_label(layout: Layout, fields: list[Field]) -> tuple[list[Field], list[Field]]:
    """The label's own columns of units, or else those that may be."""
    declared = layout.design.lab_names("unit")
    return _of_label(layout, fields, declared, vocabulary.UNIT_ROLE, _unit_stands_with_label)


def _of_label(
    layout: Layout,
    fields: list[Field],
    declared: list[str],
    role: re.Pattern[str],
    stands_with_label: Callable[[Field, Layout], bool | None],
) -> tuple[list[Field], list[Field]]:
    """By lab.columns, or else by a column's name, or else by its position."""
    if ours := [field for field in fields if field.is_named(declared)]:
        return ours, []
    named = {field: layout.is_named_for_label(field, role) for field in fields}
    if ours := [field for field in fields if named[field]]:
        return ours, []
    placed = {field: stands_with_label(field, layout) for field in fields if named[field] is None}
    ours = [field for field in placed if placed[field]]
    layout.placed_elsewhere += [field for field in placed if not placed[field]]
    return ours, [] if ours else [field for field in placed if placed[field] is None]


def _is_sign_column(field: Field, layout: Layout) -> bool:
    """By its content, or by a clear name. An "operator" can also be a person."""
    if field.is_named(layout.design.lab_names("sign")):
        return True
    if field.is_comment or _is_limit_flag(field, layout):
        return False
    if field.is_numeric and not set(field.filled) <= {"0", "1"}:
        return False
    codes = [text for text in field.filled if sign_of(text) is None]
    has_signs = len(codes) < len(field.filled) and all(len(code) <= 12 for code in codes)
    return has_signs or _are_sign_codes(field) or bool(vocabulary.ONLY_SIGNS.search(field.spaced))


def _are_sign_codes(field: Field) -> bool:
    codes = set(field.filled)
    lower = {code.casefold() for code in codes}
    if lower & cell_words.SIGN_PHRASES.keys():
        return True
    if field.may_hold_initials and "eq" not in lower:
        return False
    is_undetected = codes & cell_words.UNDETECTED_CODES and codes <= cell_words.LAB_CODES
    return bool(is_undetected or (lower and lower <= cell_words.SIGN_ABBREVIATIONS.keys()))


def limit_answers(field: Field) -> set[str]:
    """The cells with which a yes/no column says that the value is only a limit."""
    if vocabulary.YES_IS_LIMIT.fullmatch(field.spaced):
        return cell_words.YES
    return cell_words.NO if vocabulary.NO_IS_LIMIT.fullmatch(field.spaced) else set()


def _is_limit_flag(field: Field, layout: Layout) -> bool:
    """A yes/no column such as "Detected" or "BLQ"."""
    return bool(limit_answers(field)) and field.is_yes_or_no and not layout.is_listed(field)


def _sign_stands_with_label(field: Field, layout: Layout) -> bool | None:
    """A sign usually stands before its value. None if it could be either column's."""
    before, after = layout.neighbour(field, -1), layout.neighbour(field, 1)
    if after in layout.values or not layout.measurements:
        return True
    if before in layout.values:
        return None if after and after.position == field.position + 1 else True
    is_past_label = field.position > max(value.position for value in layout.values)
    return False if is_past_label and after and after.position == field.position + 1 else None


def _is_unit_column(field: Field, layout: Layout) -> bool:
    if field.is_named(layout.design.lab_names("unit")):
        return True
    texts = list(field.filled)
    if field.is_numeric and not any(map(units.is_unit, texts[:100])):
        return False
    is_flag = vocabulary.FLAGS.intersection(field.spaced.split()[-1:])  # as "Unit status" is
    if vocabulary.UNIT_NAME.search(field.spaced) and not is_flag:
        return True
    if field.words & vocabulary.SCALES or field.is_comment or field.may_hold_initials:
        return False
    if field.heading and all(map(units.may_be_initials, texts)):
        return False
    known = [text for text in texts[:100] if units.is_unit(text) and not _is_word_or_unit(text)]
    # A column that is only guessed to hold units does not contradict the label's own header.
    if field.heading and (stated := [h.unit for h in layout.values.values() if h.unit]):
        known = [text for text in known if units.are_alike(units.spelled(text), stated[0])]
    if layout.label_subjects & {bare_name(text) for text in texts[:100]} - {""}:
        return False  # a column of endpoints, such as IC50 and pIC50
    # Single letters are as likely to be sizes or sexes.
    return 2 * len(known) > len(texts[:100]) and any(len(text) > 1 or text == "%" for text in known)


def _unit_stands_with_label(field: Field, layout: Layout) -> bool | None:
    """A unit usually follows its value. None if it could be either column's."""
    before = layout.neighbour(field, -1)
    while before and before not in layout.values and _cannot_own(before, field):
        before = layout.neighbour(before, -1)
    if before and before not in layout.values:
        is_next = before.position == field.position - 1
        # The range that was tested is in the result's own unit.
        is_range = before.words & vocabulary.TESTED_RANGE
        is_condition = "conc" in before.spaced or vocabulary.CONDITION.search(before.spaced)
        return False if is_next and is_condition and not is_range else None
    about = vocabulary.UNIT_ROLE.sub("", re.sub(r"[\W\d_]+", "", field.heading.casefold()))
    if about and vocabulary.UNIT_NAME.search(field.spaced) and about not in vocabulary.ANY_VALUE:
        return None  # such as "Dose unit", with no column of doses
    return True if before or layout.neighbour(field, 1) in layout.values else None


def _cannot_own(measurement: Field, unit_field: Field) -> bool:
    """Whether a measurement has no unit, has one in its heading, or could not be in these."""
    if vocabulary.HAS_NO_UNIT.search(measurement.spaced) or split_unit(measurement.heading)[1]:
        return True
    are_molar = all(re.fullmatch("[a-z]?M", units.spelled(text)) for text in unit_field.filled)
    return bool(vocabulary.NEVER_MOLAR.search(measurement.spaced)) and are_molar


def _is_endpoint_column(field: Field, layout: Layout) -> bool:
    if not field.filled or field.is_comment:
        return False
    if vocabulary.ENDPOINT_NAME.fullmatch(column_key(field.heading)) and not field.is_numeric:
        return True
    # Prodigy's answer means nothing without the label that was shown.
    if field.heading == "label" and all(value.heading == "answer" for value in layout.values):
        return True
    if _names_the_label(field, layout):
        return True
    # Beside a column called IC50, "Inhibition" describes the assay, and only "Ki" contradicts it.
    is_potency = all(cell_words.POTENCY_NAME.fullmatch(value.heading) for value in layout.values)
    term = cell_words.POTENCY_NAME if is_potency else cell_words.ENDPOINT
    terms = sum(bool(term.fullmatch(text)) and not _is_word_or_unit(text) for text in field.filled)
    is_named = bool(field.words & vocabulary.MAYBE_ENDPOINT) and not field.is_incidental
    if 2 * terms > len(field.filled) or (is_named and terms):
        return True
    if is_named and layout.is_listed(field) and not field.words & vocabulary.FLAGS:
        return True
    # Results that differ are otherwise a conflict, which a person sees.
    is_combined = layout.design.label.replicates != "conflict"
    return (is_named or is_combined or layout.is_listed(field)) and splits_an_id(field, layout)


def _is_word_or_unit(text: str) -> bool:
    """Km is as likely a condition, in "ATP at Km", as it is an endpoint or kilometres."""
    return not text.islower() and bool(
        cell_words.POTENCY_NAME.fullmatch(text) and units.is_unit(text)
    )


def _names_the_label(field: Field, layout: Layout) -> bool:
    """Whether the label's name is in the column's cells, as Lead is beside a column of results."""
    label = layout.design.label
    name = bare_name(label.column)
    if not (label.is_measured and name) or name in (bare_name(v.heading) for v in layout.values):
        return False
    return any(name in column_key(text) and bare_name(text) == name for text in field.filled)


def bare_names(*designs: LabelDesign) -> set[str]:
    return {bare_name(name) for design in designs for name in label_names(design)} - {""}


def is_shared(layout: Layout) -> bool:
    """Whether another label has its values in this label's column too."""
    return any(
        closeness(field.column.name, other) >= max(closeness(field.column.name, layout.design), 1)
        for field in layout.values
        for other in layout.design.others
    )


def _names_labels(field: Field, layout: Layout) -> bool:
    """Whether the column's cells say which label each row is."""
    if not is_shared(layout) or field.is_comment:
        return False
    names = bare_names(*layout.design.campaign.each_label())
    return not names.isdisjoint(map(bare_name, field.filled))
