"""What a column's name and its texts say about whether a row counts."""

import re
import unicodedata

from opal_lib.lab.layout.fields import CONTEXT_WORDS, NO, YES, Field
from opal_lib.labels.base import Status
from opal_lib.tables.cells import category, looks_numeric

_PASS = re.compile(
    r"(qc )?(pass(ed)?|ok(ay)?|good|valid(ated)?|manually validated|approved?|accept(ed|able)?|"
    r"submitted|completed?|done|final|released|reported|verified|included?|in spec|no flags?|"
    r"authori[sz]ed|amended|corrected|confirmed|reviewed|checked|retested|repeated|finished|"
    r"success(ful)?|converged|normal|within (limits|range|spec)|meets criteria|"
    r"not? (an )?(errors?|issues?|outlier|excluded|flagged)|bestanden|i\.? ?o\.?|合格|[p✓✔])( qc)?"
    r"|pass(ed)? ?[-(] ?(auto\w*|manual\w*|reviewed)\)?"
)
_FAIL = re.compile(
    r"((qc|assay|well|plate|run|fit|curve|control|sample|result) )?"
    r"(fail(ed|ure)?|invalid(ated)?|nok|reject(ed)?|"
    r"not (valid|ok|passed|done|converged|reportable|approved|accepted)|excluded?|discard(ed)?|"
    r"cancell?ed|skip(ped)?|void(ed)?|omit(ted)?|masked|outlier|error|aborted|contaminated|"
    r"disagree|incorrect|do not (use|report)|nicht bestanden|n\.? ?i\.? ?o\.?|不合格|[✗✘])( qc)?"
)
_FAIL_WITH_CAUSE = re.compile(rf"{_FAIL.pattern}\s*[-–:(,;].*")
_PLAIN_PASSES = {"pass", "passed", "ok", "valid"}  # beside these, another word is an objection
_PROBLEM = re.compile(
    r"insoluble|precipitat|\blost|insufficient|ha?emoly|degraded|expired|suspect|warn|question|"
    r"unreliable|error|fail|invalid|reject|\bbad\b"
)
_DO_NOT_USE = re.compile(r"(do not|don't) (use|report)( this \w+)?($|[.!,;)]| -)")
_WAS_REPEATED = re.compile(r"repeat|re-?(run|ran|test)|redone")
UNFINISHED = {"pending", "draft", "preliminary", "provisional", "in progress", "retest", "rerun"}
UNFINISHED |= {"repeat", "on hold", "x"}

# Words in a column's name. After one of the first set, a yes means that the row counts.
_YES_IS_GOOD = {"valid", "pass", "passed", "ok", "approve", "approved", "accepted", "include"}
_YES_IS_GOOD |= {"included", "usable", "reportable", "gültig", "valide"}
_YES_IS_BAD = {"exclude", "excluded", "outlier", "reject", "rejected", "cancelled", "canceled"}
_YES_IS_BAD |= {"skipped", "masked", "invalid", "fail", "failed", "omit", "discard", "discarded"}
_FLAGS = {"flag", "flags", "flagged", "warning", "warnings"}
_VERDICTS = {"qc", "qa", "quality", "validity", "verdict"}
PROGRESS = {"status", "state", "review", "approval"}
_ROLE_WORDS = _YES_IS_GOOD | _YES_IS_BAD | _FLAGS | _VERDICTS | PROGRESS
# These have other meanings too, so they count only as a column's whole name, and only hold a row.
_YES_MAY_BE_GOOD = {"use", "used", "keep", "accept", "success", "converged", "correct", "agree"}
_YES_MAY_BE_BAD = {"void", "voided", "deleted", "removed", "ignore", "ignored", "skip", "drop"}
_YES_MAY_BE_BAD |= {"knockout", "bad", "suspect", "contaminated", "tainted", "error", "errors"}
_NEGATIONS = {"not", "non", "no"}
_FILLER_WORDS = CONTEXT_WORDS | _NEGATIONS | {"is", "was", "has", "do", "to", "in", "from", "for"}
_FILLER_WORDS |= {"message", "code", "reason", "check", "label", "responses", "response"}
_FILLER_WORDS |= {"comment", "comments"}
# The last word of a name such as "QC date" or "Approved by", and the first of "Date approved".
_ENDS_NO_VERDICT = {"by", "date", "time", "at", "id", "name", "rate", "count", "total", "number"}
_ENDS_NO_VERDICT |= {"operator", "analyst", "reviewer", "user", "annotations", "method", "lot"}
_ENDS_NO_VERDICT |= {"batch", "until", "level", "file", "on", "type"}
_BEGINS_NO_VERDICT = {"date", "time", "total", "number", "count"}
# ChEMBL's standard_flag, a clinical lab's high or low, a structural alert, and the item's own text.
_NO_VERDICT = re.compile(r"(standard|abnormal|pains) flags?|((input|data) )?(text|sentence)")
ROLE = re.compile("|".join(sorted(_ROLE_WORDS, key=lambda word: (-len(word), word))))
_DIGIT = re.compile(r"-?\d")
_FEW_VALUES = 12  # a column with more is free text


def normalised(text: object) -> str:
    plain = unicodedata.normalize("NFKC", category(text)[:300]).casefold().replace("_", " ")
    return " ".join(plain.split()).rstrip(".") or plain


def is_no_verdict(field: Field) -> bool:
    words = field.words_in_order or [""]
    is_listed = bool(_NO_VERDICT.fullmatch(" ".join(words)))
    return is_listed or words[-1] in _ENDS_NO_VERDICT or words[0] in _BEGINS_NO_VERDICT


def is_named_as_flag(field: Field) -> bool:
    """True of "QC" and "Plate status", and not of "Water quality zone"."""
    return bool(field.words & _ROLE_WORDS) and not other_words(field)


def other_words(field: Field) -> set[str]:
    """The words of a column's name that say neither its role nor that it is about the assay."""
    return {word for word in field.words - _ROLE_WORDS - _FILLER_WORDS if word.isalpha()}


def by_content(field: Field, is_about_label: bool) -> dict[str, Status]:
    """The texts of a column that fail or hold their rows."""
    is_named = bool(field.words & _ROLE_WORDS)
    is_ours = is_about_label or not other_words(field)
    # Figures, such as a plate's Z′, are no verdicts. Single digits under "QC" are codes.
    may_be_codes = is_named and is_ours and field.words != {"quality"}
    are_codes = field.is_yes_or_no or (may_be_codes and all(map(_DIGIT.fullmatch, field.filled)))
    texts = {t: normalised(t) for t in field.filled if are_codes or not looks_numeric(t)}
    passes = {plain for plain in texts.values() if _PASS.fullmatch(plain)}
    texts = {text: plain for text, plain in texts.items() if plain not in passes}
    # "Water quality zone" has a verdict's word in its name, and nothing else of one.
    if is_named and (
        is_ours or passes or field.is_yes_or_no or field.words_in_order[-1] in _ROLE_WORDS
    ):
        return _of_named_column(field, texts, passes, is_ours)
    is_pass_or_other = passes & {"pass", "passed"} and len(field.filled) <= _FEW_VALUES
    if is_pass_or_other and not field.is_comment:
        return dict.fromkeys(texts, Status.HELD)
    return {text: Status.HELD for text, plain in texts.items() if _objects(field, plain, passes)}


def _of_named_column(
    field: Field, texts: dict[str, str], passes: set[str], is_ours: bool
) -> dict[str, Status]:
    found = {
        t: verdict for t, plain in texts.items() if (verdict := _verdict(field, plain, passes))
    }
    # Where only the rows that count are ticked, an empty cell is a no. MTurk's Approve is optional.
    is_ticked = field.is_yes_or_no and NO.isdisjoint(texts.values())
    if is_ticked and field.words & (_YES_IS_GOOD - {"approve"}) and not field.words & _NEGATIONS:
        found[""] = Status.HELD
    # "Lipinski pass" and "Approved drug" may not be about the assay, so they fail no row.
    return found if is_ours or field.words & _VERDICTS else dict.fromkeys(found, Status.HELD)


def _objects(field: Field, text: str, passes: set[str]) -> bool:
    """Whether a text speaks against its row, in a column that is not clearly one of verdicts."""
    if _FAIL.fullmatch(text):
        return True
    if text in ("ng", "bad"):
        return bool(passes & _PLAIN_PASSES) or not other_words(field)
    if _FAIL_WITH_CAUSE.fullmatch(text) and (field.is_comment or len(field.filled) <= _FEW_VALUES):
        return not _WAS_REPEATED.search(text)
    if field.is_comment:
        return bool(_DO_NOT_USE.search(text))
    name = field.words - _FILLER_WORDS
    if len(name) != 1:
        return False
    if not field.is_yes_or_no:
        return name <= {"error", "errors"} and text not in NO
    is_yes = (text in YES) != bool(field.words & _NEGATIONS)
    return name <= (_YES_MAY_BE_BAD if is_yes else _YES_MAY_BE_GOOD)


def _verdict(field: Field, text: str, passes: set[str]) -> Status | None:
    """The verdict of a text that is not a word for passing, in a column named as a verdict."""
    words, is_yes, is_no = field.words, text in YES, text in NO
    if _FAIL.fullmatch(text) or _FAIL_WITH_CAUSE.fullmatch(text):
        return Status.FAILED
    if words & (_YES_IS_BAD | _YES_IS_GOOD):
        if not (is_yes or is_no):  # MTurk's Reject holds the reason
            return Status.FAILED if field.heading == "Reject" else Status.HELD
        yes_is_bad = bool(words & _YES_IS_BAD) != bool(words & _NEGATIONS)
        return Status.FAILED if is_yes == yes_is_bad else None
    if words & _FLAGS:
        return None if is_no else Status.HELD
    if field.is_comment and "validity" not in words:
        return Status.HELD if _DO_NOT_USE.search(text) else None
    if words & _VERDICTS:
        if _DIGIT.fullmatch(text):  # any code could be the pass
            return Status.HELD if len(field.filled) > 1 else None
        return None if is_yes and text != "x" else Status.HELD
    is_unknown = passes & _PLAIN_PASSES and text not in ("active", "inactive")
    return Status.HELD if text in UNFINISHED or _PROBLEM.search(text) or is_unknown else None
