"""Find the doubtful rows in a column of statuses, without knowing its words.

A status says that most rows are in order. So where one value is known to pass, or is far the
commonest, the others are doubtful. Such a guess only holds a row, and never fails it.
"""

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
        tally = self._tally(field)
        if field.is_comment or len(tally) > FEW_VALUES:
            return set()
        values = self._of_models(field, tally) or self._unfinished(field, tally)
        if not (
            values
            or field.is_incidental
            or (vocabulary.FINISHED.intersection(field.own_words[-1:]) and field.is_numeric)
        ):
            values = self._unusual(field, tally, is_about_label)
        pairs = zip(field.texts, field.kinds, strict=True)
        return {text for text, value in pairs if normalised(value) in values}

    def _tally(self, field: Field) -> Counter[str]:
        return Counter({normalised(value): n for value, n in self._layout.tally(field).items()})

    def _unfinished(self, field: Field, values: Collection[str]) -> set[str]:
        """A form that is not complete. REDCap counts up to 2, which is complete."""
        if vocabulary.FINISHED.isdisjoint(field.own_words[-1:]):
            return set()
        return {v for v in values if v in cell_words.NO or (v == "1" and "2" in values)}

    def _of_models(self, field: Field, values: Collection[str]) -> set[str]:
        """The values which say that a model gave the row's result."""
        is_measured = self._layout.design.label.is_measured
        words = [word for word in field.own_words if word not in vocabulary.FILLERS]
        if field.is_yes_or_no:
            if len(words) != 1 or (is_measured and words[0] not in ("predicted", "estimated")):
                return set()
            if words[0] in vocabulary.BY_A_PERSON:
                return cell_words.NO.intersection(values)
            # A bare "prediction" or "model" holds the model's answer, and says nothing of ours.
            is_a_claim = is_measured or (
                len(field.own_words) > 1 and field.own_words[-1].endswith("ed")
            )
            is_a_claim |= words[0] in ("auto", "automatic")
            return (
                cell_words.YES.intersection(values)
                if is_a_claim and names_a_prediction(words[0])
                else set()
            )
        found = {v for v in values if names_a_prediction(v) and not (is_measured and "auto" in v)}
        if field is self._layout.annotator or field.own_words[-1:] == ["by"]:
            return found
        is_origin = set(words) <= {"source", "origin", "type"} and bool(field.own_words)
        return found if is_origin and len(found) < len(values) else set()

    def _unusual(self, field: Field, tally: Counter[str], is_about_label: bool) -> set[str]:
        filled = set(tally) - {""}
        last = "".join(field.own_words[-1:])
        is_named = (
            is_about_label and last != "state" and last in vocabulary.PROGRESS | vocabulary.QUALITY
        )
        is_named |= last.endswith("status") and last != "status"  # as German joins its words
        are_answers = filled <= {"active", "inactive"} or (
            is_named and field.is_yes_or_no and not field.is_numeric
        )
        if are_answers or (field.is_numeric and not (is_named and all(map(str.isdigit, filled)))):
            return set()
        passes = set(filter(cell_words.PASS.fullmatch, filled))
        if field.is_attribute and not is_named:
            return filled - passes if passes & cell_words.PLAIN_PASSES else set()
        if passes - (set() if is_named else {"normal", "p"}):
            return filled - passes

        key = f"usual in {column_key(field.title)}"
        if key not in self._conventions and (is_named or field in self._unknown):
            usual, count = tally.most_common(1)[0] if tally else ("", 0)
            if tally[""] >= count:
                usual = ""
            elif is_named:
                tally = Counter({value: tally[value] for value in filled})
            if count >= (_USUAL_IF_NAMED if is_named else _USUAL) * tally.total() and usual:
                self._conventions[key] = usual
            else:
                is_sparse = not usual and tally[""] >= _USUAL * tally.total()
                return filled if is_named or is_sparse else set()
        return filled - {self._conventions[key]} if key in self._conventions else set()

    def _could_be_status(self, field: Field) -> bool:
        """Whether a column of a few words varies, under a name that says nothing else."""
        tally = self._layout.tally(field)
        if field.is_attribute or field.is_incidental or field.is_comment or field.is_numeric:
            return False
        if not 2 <= len(tally) <= _MOST_STATUSES or self._layout.is_listed(field):
            return False
        if field.is_yes_or_no and "x" not in field.filled:
            # "Retracted" is a state of the row, but "Chiral" is a fact about the item.
            is_english = all(v.casefold() in cell_words.VALUES for v in tally if v)
            is_state = len(field.own_words) == 1 and field.own_words[0].endswith(("ed", "wn"))
            return is_state or not is_english
        # Codes, paths and initials are no words, but a mark in an empty column is a flag.
        is_marked = "" in tally
        return not any(
            any(c.isdigit() or c in "./" for c in v.rstrip("."))
            or (len(v) <= 3 and v.isupper() and not is_marked)
            for v in tally
        )
