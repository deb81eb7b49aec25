"""Censoring that the lab notes outside the value's own cell."""

from opal_lib.columns import cell_words, units, vocabulary
from opal_lib.columns.cell_words import sign_of
from opal_lib.core.verdict_codes import Code
from opal_lib.lab.layout.fields import Field, normalised
from opal_lib.lab.layout.roles import Layout
from opal_lib.lab.layout.side_columns import limit_answers, signs_of_label
from opal_lib.lab.values.cells import NOT_DETERMINED, Measurement, split_number
from opal_lib.lab.values.entries import Entries, Entry
from opal_lib.lab.values.flags import accepted_values
from opal_lib.labels.base import held


def apply_limit_flag(entries: Entries, field: Field) -> None:
    answers = limit_answers(field)
    for entry, text in entries.beside(field, {t for t in field.filled if t.casefold() in answers}):
        _hold_if_exact(entry, field, text)


def apply_signs(layout: Layout, entries: Entries, fields: list[Field]) -> None:
    """`fields` are the table's columns of signs, which may be other measurements'."""
    ours, unclear = signs_of_label(layout, fields)
    layout.note_role("sign", *ours, *unclear)
    for value, own in layout.assign(ours, vocabulary.SIGN_ROLE, step=1).items():
        for field in own:
            # lab.accept may let a code pass, but never a real sign.
            codes = accepted_values(field, layout) or set()
            accepted = {t for t in set(field.texts) if normalised(t) in codes and not sign_of(t)}
            for entry, text in zip(entries.by_column[value], field.texts, strict=True):
                if entry and text not in accepted:
                    _qualify(entry, field, text)
    for field in unclear:
        for entry, text in entries.beside(field, set(filter(sign_of, field.filled))):
            entry.hold(
                Code.UNCLEAR_SIGN,
                f"the sign {text} in the column {field.title!r} may be this "
                f"value's or another's; set lab.columns = {{ sign = \"{field.title}\" }}, or "
                "put the column in lab.ignore",
            )


def _qualify(entry: Entry, field: Field, text: str) -> None:
    if not isinstance(value := entry.value, Measurement):
        return
    sign = cell_words.SIGN_WORDS.get(text.casefold(), sign_of(text))
    if sign is None:
        entry.hold(
            Code.UNCLEAR_SIGN,
            f"the column {field.title!r} has the code {text[:40]!r}, which is not a known sign; "
            "if the value is a limit, send it as one, such as <0.2, and if it stands as it is, "
            "list the code in lab.accept",
        )
    elif sign and value.sign and sign[0] != value.sign[0]:
        entry.hold(
            Code.UNCLEAR_SIGN,
            f"the value has the sign {value.sign}, but the column {field.title!r} has {sign}; "
            "correct one, or put the column in lab.ignore",
        )
    elif sign and not value.is_word:
        entry.value = value._replace(sign=value.sign or sign)


def apply_remarks(layout: Layout, entries: Entries, fields: list[Field]) -> None:
    """Signs in a column of any other kind: a lone "<", ">30" beside 30, or "below LOQ"."""
    for field in fields:
        if field in layout.measurements and not _repeats_label(field, entries):
            continue
        if layout.is_named_for_label(field, vocabulary.COMMENT_ROLE) is False:
            continue
        for entry, text in entries.beside(field, set(filter(_may_censor, field.filled))):
            if sign := sign_of(text) or _sign_on_same_number(text, entry):
                layout.note_role("sign", field)
                _qualify(entry, field, sign)
            elif not (parts := split_number(text)) or (field.is_comment and _is_limit(parts)):
                layout.note_role("sign", field)
                _hold_if_exact(entry, field, text)


def _may_censor(text: str) -> bool:
    if len(text) > 200:
        return False
    return bool(
        sign_of(text) or (split_number(text) or [""])[0] or cell_words.OUT_OF_RANGE.fullmatch(text)
    )


def _is_limit(parts: tuple[str, str, str]) -> bool:
    """True of ">10" and ">10 uM", and not of ">95% pure"."""
    return not parts[2] or bool(units.concentrations_in(parts[2]) and units.known_unit(parts[2]))


def _hold_if_exact(entry: Entry, field: Field, text: str) -> None:
    if isinstance(entry.value, Measurement) and entry.value.is_exact:
        entry.hold(
            Code.UNCLEAR_SIGN,
            f"the column {field.title!r} says {text[:40]!r}, but the value has no sign; send it "
            "as a limit such as <0.2, or put the column in lab.ignore",
        )


def _sign_on_same_number(text: str, entry: Entry) -> str | None:
    own, other = split_number(entry.text), split_number(text)
    if not own or not other:
        return None
    digits = [parts[1].replace(",", ".") for parts in (own, other)]
    trimmed = {text.rstrip("0").rstrip(".") if "." in text else text for text in digits}
    return other[0] if len(trimmed) == 1 else None


def _repeats_label(field: Field, entries: Entries) -> bool:
    """Whether a numeric column is the label again, as it would be printed."""
    same = (
        _sign_on_same_number(text, entry) is not None
        for row, text in enumerate(field.texts)
        for entry in entries.in_row(row)
        if text and isinstance(entry.value, Measurement)
    )
    # Two endpoints are often both censored at the top dose, so some exact values must agree too.
    exact = any(not parts[0] for parts in map(split_number, field.filled) if parts)
    return all(same) and (exact or not field.heading or bool(field.words & vocabulary.PRINTED))


def hold_not_detected(layout: Layout, entries: Entries) -> None:
    """ND counts as a failed assay, unless the file suggests that it is a value below a limit."""
    doubted = [entry for entry in entries.all() if entry.value is NOT_DETERMINED]
    if not doubted:
        return
    fields = [*layout.values, *layout.others, *filter(None, [layout.id])]
    texts = {"its title": layout.block.titles}
    texts |= {f"the column {field.title!r}": list(field.filled) for field in fields}
    texts["a note"] = [bad.text for bad in layout.block.bad_rows]
    if any(cell_words.NOT_DETERMINED.search(text) for found in texts.values() for text in found):
        return
    hints = [
        f"the column {f.title!r}" for f in layout.others if vocabulary.LIMIT_COLUMN.search(f.spaced)
    ]
    hints += [
        place for place, found in texts.items() if any(map(cell_words.NOT_DETECTED.search, found))
    ]
    for entry in doubted if hints else []:
        entry.value = held(
            Code.MAYBE_NOT_DETECTED,
            f'{hints[0]} suggests that ND means "not detected"; say what it stands for in '
            'label.words, as in { ND = "<0.2" } or { ND = "failed" }',
        )
