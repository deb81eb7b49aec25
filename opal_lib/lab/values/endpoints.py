"""Rows that report another endpoint or another label, in a table with one result on each row."""

import re

from opal_lib.columns import cell_words
from opal_lib.columns.headings import bare_name
from opal_lib.core.verdict_codes import Code
from opal_lib.lab.layout.conditions import signs_in
from opal_lib.lab.layout.fields import Field, normalised
from opal_lib.lab.layout.roles import Layout
from opal_lib.lab.layout.side_columns import bare_names, is_shared
from opal_lib.lab.values.entries import Entries
from opal_lib.lab.values.flags import accepted_values
from opal_lib.labels.base import Status, held


def apply_endpoint(
    layout: Layout, entries: Entries, field: Field, conventions: dict[str, str]
) -> None:
    """The label's endpoint is what lab.accept lists, or the label's name, or the first one seen."""
    accepted = accepted_values(field, layout)
    ours = None if accepted is not None else _own_endpoint(layout, entries, field, conventions)
    for row, text in enumerate(field.texts):
        if accepted is not None:
            is_ours = normalised(text) in accepted
        else:
            is_ours = _key(text) == _key(ours) if ours else False
            is_ours |= not text and len(field.filled) == 1 and ours in field.filled
        for entry in [] if is_ours else entries.in_row(row):
            if entry.other_endpoint or (entry.status is Status.EMPTY and accepted is None):
                continue
            entry.other_endpoint, entry.skipped = True, accepted is not None
            says = f"the column {field.title!r} says {text[:40]!r}"
            if entry.skipped:
                entry.value = held(Code.OTHER_ENDPOINT, f"{says}, which lab.accept does not list")
                continue
            doubt = f"not {ours!r}" if ours else "and has other values too"
            entry.value = held(
                Code.OTHER_ENDPOINT,
                f"{says}, {doubt}; list the values that are this label's in lab.accept, or put "
                "the column in lab.ignore",
            )


def _key(text: str) -> tuple[str, frozenset[str]]:
    return bare_name(text), signs_in(text)


def _own_endpoint(
    layout: Layout, entries: Entries, field: Field, conventions: dict[str, str]
) -> str | None:
    for text in field.filled:
        if bare_name(text) and bare_name(text) in layout.label_subjects:
            return text
    has_terms = any(cell_words.ENDPOINT.fullmatch(text) for text in field.filled)
    name = layout.design.label.column
    if has_terms and re.fullmatch(r"(?i)p?[a-z]{2}\d\d|p?k[id]", bare_name(name)):
        return name
    key = "endpoint" if has_terms else f"endpoint in {field.title.casefold()}"
    used = [
        t for row, t in enumerate(field.texts) if t and any(e.text for e in entries.in_row(row))
    ]
    if len(set(map(_key, used))) == 1:
        conventions.setdefault(key, used[0])
    return conventions.get(key)


def keep_own_rows(layout: Layout, entries: Entries, naming: list[Field]) -> None:
    """Skip the other labels' rows, and hold those that name no label."""
    if not is_shared(layout):
        return
    ours, theirs = bare_names(layout.design), bare_names(*layout.design.others)
    for row in range(len(layout.block.lines)):
        said = {bare_name(field.texts[row]) for field in naming}
        is_ours, is_theirs = bool(said & (ours - theirs)), bool(said & (theirs - ours))
        for entry in [] if is_ours and not is_theirs else entries.in_row(row):
            entry.skipped = is_theirs and not is_ours
            if entry.status is Status.EMPTY and not entry.skipped:
                continue
            entry.other_endpoint = True
            entry.value = held(
                Code.OTHER_LABEL,
                "the row is another label's"
                if entry.skipped
                else "several labels share this column, and the row does not say which it is; "
                "add a column that names the label, or list the lab's name for it in lab.columns",
            )
