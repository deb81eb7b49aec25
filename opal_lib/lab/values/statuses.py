"""Find the doubtful rows in a column of statuses, without knowing its words.

A status says that most rows are in order. So where one value is known to pass, or is far the
commonest, the others are doubtful. Such a guess only holds a row, and never fails it.
"""

import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence

from opal_lib.columns import cell_words, vocabulary
from opal_lib.columns.answers import names_a_prediction
from opal_lib.columns.names import column_key
from opal_lib.lab.layout.fields import FEW_VALUES, Field, normalised
from opal_lib.lab.layout.roles import Layout

# The share of the rows from which a value is a column's usual one. A column that is surely a
# status needs more, since all its rows are held otherwise.
_USUAL_IF_NAMED, _USUAL = 3 / 4, 2 / 3
_MOST_STATUSES = 4  # in a column whose name does not say that it is one
_MOST_UNKNOWN_COLUMNS = 2  # where more columns could be the status, they describe the items
_SHORTEST_RANDOM_ID = 12


class Statuses:
    """Judges one table's columns. `conventions` keeps each column's usual value for later files."""

    def __init__(
        self, layout: Layout, fields: Sequence[Field], conventions: dict[str, str]
    ) -> None:
        self._layout, self._conventions = layout, conventions
        unknown = [field for field in fields if self._could_be_status(field)]
        self._unknown = unknown if len(unknown) <= _MOST_UNKNOWN_COLUMNS else []

    def doubtful(self, field: Field, is_about_label: bool) -> set[str]:
        """The texts of the column that hold their rows."""
        if field.own_words == ["progress"] and "100" in field.filled:  # a survey's percentage
            return set(field.filled) - {"100"}
        if field.is_comment or len(self._layout.tally(field)) > FEW_VALUES:
            return set()
        tally = self._tally(field)
        is_of_a_form = not vocabulary.FINISHED.isdisjoint(field.own_words[-1:])
        if is_of_a_form and (field.is_numeric or field.is_yes_or_no):
            # REDCap counts up to 2, which is complete.
            values = {v for v in tally if v in cell_words.NO or (v == "1" and "2" in tally)}
        else:
            values = self._of_models(field, tally)
            if not (values or field.is_incidental):
                values = self._unusual(field, tally, is_about_label)
        return _texts_of(field, values)

    def of_models(self, field: Field) -> set[str]:
        """As `doubtful`, for a column that is no status. "Approved by" may well be a program."""
        if field.words & vocabulary.FLAGS or len(self._layout.tally(field)) > FEW_VALUES:
            return set()
        return _texts_of(field, self._of_models(field, self._tally(field)))

    def _tally(self, field: Field) -> Counter[str]:
        return Counter({normalised(value): n for value, n in self._layout.tally(field).items()})

    def _of_models(self, field: Field, values: Collection[str]) -> set[str]:
        """The values which say that a model gave the row's result."""
        is_measured, words = self._layout.design.label.is_measured, _telling_words(field)
        if not field.is_yes_or_no:
            # An instrument is "auto", and a judge may be a person.
            harmless = ("judge", "auto") if is_measured else ("judge",)
            found = {v for v in values if _names_a_model(v) and not v.startswith(harmless)}
            # Under any name, "manual" makes the column's other values ways to get a result.
            if field is self._layout.annotator or any(
                v.startswith(("manual", "manuel")) for v in values
            ):
                return found
            is_origin = bool(field.own_words) and set(words) <= {"source", "origin"}
            is_origin |= field.own_words in (
                ["label", "type"],
                ["annotation", "type"],
                ["created", "by"],
            )
            return found if is_origin and len(found) < len(values) else set()
        if len(words) != 1:
            return set()
        if is_measured:
            says_model = words[0] in ("predicted", "estimated")
        elif words[0] in vocabulary.BY_A_PERSON:
            return cell_words.NO.intersection(values)
        else:  # a bare "prediction" or "model" holds the model's answer, and says nothing of ours
            is_a_claim = len(field.own_words) > 1 and field.own_words[-1].endswith("ed")
            says_model = words[0].startswith("auto") or (
                is_a_claim and names_a_prediction(words[0])
            )
        return cell_words.YES.intersection(values) if says_model else set()

    def _unusual(self, field: Field, tally: Counter[str], is_about_label: bool) -> set[str]:
        filled, is_named = set(tally) - {""}, _is_named_as_status(field, is_about_label)
        is_understood = field.words & vocabulary.QUALITY and filled <= cell_words.VALUES
        if is_understood or filled <= {"active", "inactive"}:
            return set()
        if field.is_numeric and not (is_named and all(map(str.isdigit, filled))):
            return set()
        passes = set(filter(cell_words.PASS.fullmatch, filled))
        if field.is_attribute and not is_named:
            return filled - passes if passes & cell_words.PLAIN_PASSES else set()
        if passes - (set() if is_named else {"normal", "p"}):
            return filled - passes

        key = f"usual in {column_key(field.title)}"
        if key not in self._conventions and (is_named or field in self._unknown):
            if usual := _usual(tally, is_named):
                self._conventions[key] = usual
            elif is_named or tally[""] >= _USUAL * tally.total():
                return filled
        return filled - {self._conventions[key]} if key in self._conventions else set()

    def _could_be_status(self, field: Field) -> bool:
        """Whether a column has a few words like states, under a name that says nothing else."""
        tally = self._layout.tally(field)
        if field.is_attribute or field.is_incidental or field.is_comment or field.is_numeric:
            return False
        if not 2 <= len(tally) <= _MOST_STATUSES or self._layout.is_listed(field):
            return False
        if field.is_yes_or_no and "x" not in field.filled:
            # "Retracted" is a state of the row, but "Chiral" is a fact about the item.
            is_english = all(v.casefold() in cell_words.VALUES for v in tally if v)
            return bool(cell_words.LIKE_A_STATE.search(" ".join(field.own_words))) or not is_english
        words = [normalised(value) for value in tally if not any(map(str.isdigit, value))]
        # An accent in the usual value, which is often a name such as Zoé, says nothing of the rest.
        usual = normalised(tally.most_common(1)[0][0])
        words = [_without_accents(word) if word == usual else word for word in words]
        forms = (cell_words.LIKE_A_STATE, cell_words.PROBLEM)
        is_state = any(form.search(word) for form in forms for word in words)
        is_state |= field.own_words[-1:] == ["completion"]
        return len(words) == len(tally) and (
            is_state or not cell_words.UNFINISHED.isdisjoint(words)
        )


def _texts_of(field: Field, values: set[str]) -> set[str]:
    pairs = set(zip(field.texts, field.kinds, strict=True)) if values else set()
    return {text for text, value in pairs if normalised(value) in values}


def _without_accents(text: str) -> str:
    return "".join(c for c in unicodedata.normalize("NFD", text) if not unicodedata.combining(c))


def _names_a_model(value: str) -> bool:
    """A worker's random id, such as A2RF7X9KQ1LM, may have a model's initials in it by chance."""
    is_random = value.isalnum() and not value.isalpha() and len(value) >= _SHORTEST_RANDOM_ID
    is_a_program = value == "bot" or value.startswith("automat")
    return is_a_program or (names_a_prediction(value) and not is_random)


def _telling_words(field: Field) -> list[str]:
    return [word for word in field.own_words if word not in vocabulary.FILLERS]


def _is_named_as_status(field: Field, is_about_label: bool) -> bool:
    """Alone, "State" may be a place and "Review" an item's text."""
    last = "".join(_telling_words(field)[-1:])
    if last.endswith("status") and last != "status":  # as German joins its words
        return True
    is_vague = field.own_words in (["state"], ["review"])
    return is_about_label and not is_vague and last in vocabulary.PROGRESS | vocabulary.QUALITY


def _usual(tally: Counter[str], is_named: bool) -> str:
    """The value that most rows have, or "" if there is none or if most rows are blank."""
    value, count = tally.most_common(1)[0] if tally else ("", 0)
    least = _USUAL_IF_NAMED * (tally.total() - tally[""]) if is_named else _USUAL * tally.total()
    return value if count >= least and count > tally[""] else ""
