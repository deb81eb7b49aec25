"""Units that a table states in words: in a title, a footnote or a comment."""

import re
from collections.abc import Iterator

from opal_lib.lab.layout.fields import Field, subject
from opal_lib.lab.layout.headings import split_unit
from opal_lib.lab.layout.roles import Layout
from opal_lib.labels import units
from opal_lib.tables.cells import looks_numeric

UNIT_WORDS = r"unités?|unità|units?|uom|einheit(?:en)?|unidad(?:es)?|单位|單位|単位|단위|единиц[аы]"
# The conditions of an assay, which have units of their own.
CONDITION_WORDS = (
    r"dose|time|duration|incubat|temp|vol|amount|quantity|weight|mass|stock|\bmw\b|\bage\b"
)
_RESULT_WORDS = r"values?|results?|data|reported"
# A control's result, which a title or a comment may quote.
_CONTROL_WORDS = r"\bref\b|reference|control"
# What follows the label's name in "IC50 (nM): 12" or "IC50 in nM range".
_QUOTES_A_VALUE = re.compile(r"[^\s,;)\]:=]+[)\]]?(?: ?[:=,;] ?[\d.]+[ ,;]*$| range)")
_SCALE = re.compile(r"(?i)-? ?(log ?(10|2)?|ln)\b|[x×] ?10")


class UnitNotes:
    """Reads the notes of one table."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        names = [split_unit(field.column.name)[0] for field in layout.values]
        names = [re.escape(name) for name in (*names, layout.design.label.column) if name]
        label = "|".join(names)
        self._statement = re.compile(
            rf"(?i)(?:(?:^\W*|all |[(\[;,] ?|[.:] )(?:{UNIT_WORDS}|{_RESULT_WORDS})"
            rf"|^\W*(?:all )?concentrations|(?<!\w)(?:{label}))"
            r"(?: values?| results?)?(?: (?:are|is|reported|given|expressed|shown))*"
            r"(?P<link> in | as | ?[:=,;(\[] ?| )[(\[]?(?=(?P<word>[^\s,;)\]]+))"
        )
        others = [split_unit(field.heading)[0] for field in layout.measurements]
        others = [re.escape(name) for name in others if len(name) > 1]
        self._about_another = re.compile("|".join([CONDITION_WORDS, _CONTROL_WORDS, *others]), re.I)

    def stated_in(self, text: str) -> list[str]:
        """The units or scales that a text gives for the label, as "All values in nM" does."""
        found, text = [], " ".join(text[:300].split())
        for match in self._statement.finditer(text):
            before = re.split(r";|\. ", text[: match.start() + 1])[-1]
            if self._about_another.search(before) or _QUOTES_A_VALUE.match(text, match.end()):
                continue
            word = match["word"].rstrip(".'")
            # "Data log" and "Results, h ERG" state nothing.
            is_clear = match["link"].strip() not in ("", ",", ";") or " are " in match[0]
            if (unit := units.known_unit(word)) and not units.may_be_initials(word):
                found += [unit] if is_clear or len(word) > 1 else []
            elif _SCALE.match(word) and (is_clear or word[0] in "x×"):
                found.append(word.partition("(")[0])
        return found

    def mentioned_in(self, text: str) -> list[str]:
        """The units that a text only mentions, as "Plate 2 (nM)" does. They may be the label's."""
        return [] if self._about_another.search(text[:300]) else units.concentrations_in(text)

    def stated_in_cell(self, field: Field, text: str, is_endpoint: bool) -> list[str]:
        """The units that a cell of another column gives for the label in its row."""
        if field.is_comment or not field.heading:
            unit = None if len(text) < 2 or units.may_be_initials(text) else units.known_unit(text)
            # A lone "min" or "day" is more likely a word.
            found = [unit] if unit else self.stated_in(text)
            return [unit for unit in found if units.is_concentration(unit) or "/" in unit]
        name = subject(self._layout.design.label.column)
        names_label = len(name) > 1 and name in text.casefold()
        if is_endpoint or (names_label and not self._about_another.search(text[:300])):
            stem, unit = split_unit(text)  # as in "IC50 (nM)"
            return [unit] if unit and (is_endpoint or subject(stem).endswith(name)) else []
        return []

    def stated(self) -> list[str]:
        """The units that the table's titles and footnotes give for the label."""
        return list(dict.fromkeys(unit for text in self._notes() for unit in self.stated_in(text)))

    def mentioned(self) -> list[str]:
        """The units that they only mention."""
        return list(dict.fromkeys(u for text in self._notes() for u in self.mentioned_in(text)))

    def _notes(self) -> Iterator[str]:
        layout = self._layout
        yield from (*layout.block.titles, layout.block.place)
        yield from (bad.text for bad in layout.block.bad_rows)
        # A footnote arrives as a row that has no number.
        values = next(iter(layout.values)).texts
        for first, value in zip(layout.id.texts if layout.id else [], values, strict=False):
            text = f"{first} {value}".strip()
            if " " in text and not looks_numeric(value):
                yield text
