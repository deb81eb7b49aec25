"""Whether a column's name says that it holds a model's prediction, or a true answer."""

import re
from collections.abc import Iterable

from opal_lib.columns import vocabulary
from opal_lib.columns.contents import has_rdkit
from opal_lib.columns.names import column_key, has_word, name_words, spaced

_PREDICTION_PREFIXES = ("p", "ml")


def names_a_prediction(name: str) -> bool:
    """
    >>> [names_a_prediction(n) for n in ("llm_label", "p_active", "p_value", "human_judge")]
    [True, True, False, False]
    """
    words = name_words(name)
    if {"human", "expert", "crowd"} & set(words):
        words = [word for word in words if word != "judge"]
    if words == ["y", "score"]:  # as scikit-learn calls it
        return True
    is_prefixed = len(words) > 1 and words[0] in _PREDICTION_PREFIXES
    is_statistic = is_prefixed and words[1] in ("value", "val", "adj")
    return any(map(vocabulary.PREDICTS.fullmatch, words)) or (is_prefixed and not is_statistic)


def names_a_suggestion(name: str) -> bool:
    """Whether a record's field holds what a model offered, and not what a person answered."""
    return has_word(vocabulary.SUGGESTS, name) or "pre annot" in spaced(name)


def names_a_measurement(name: str) -> bool:
    words = name_words(name)
    return any(map(vocabulary.MEASUREMENTS.fullmatch, [*words, "".join(words)]))


def names_a_descriptor(name: str) -> bool:
    """Whether RDKit computes a descriptor of this name. False if RDKit is not installed."""
    if not has_rdkit():
        return False
    from rdkit.Chem import Descriptors

    return column_key(name) in (column_key(own) for own, _ in Descriptors.descList)


def can_be_an_answer(name: str) -> bool:
    """False for a model's output, a value from before the study, and the likes of `label_date`."""
    words = name_words(name)
    return bool(words) and not (
        names_a_prediction(name)
        or vocabulary.KNOWN_BEFOREHAND.intersection(words)
        or (len(words) > 1 and vocabulary.ABOUT_ANOTHER_COLUMN & {words[0], words[-1]})
    )


def is_coordinate(name: str, columns: Iterable[str]) -> bool:
    """Beside `x`, a column called `y` need not be a label."""
    return name.casefold() == "y" and "x" in map(str.casefold, columns)


def subject(name: str) -> frozenset[str]:
    """What a column is about, whoever filled it in and in whatever form.

    >>> subject("is_active") == subject("Predicted activity") == subject("activity_label")
    True
    """
    words = name_words(name)
    words = words[1:] if len(words) > 1 and words[0] in _PREDICTION_PREFIXES else words
    kept, is_aside = [], False
    for word in words:
        if not word.isdecimal():  # a number goes with the word before it, as in "rep 2"
            is_form = vocabulary.PREDICTS.fullmatch(word) or vocabulary.FORMS.fullmatch(word)
            is_aside = bool(is_form) or word in vocabulary.VOUCHES
        kept += [] if is_aside else [word]
    return frozenset(map(_stem, [word for word in kept if word not in vocabulary.ANSWERS] or kept))


def _stem(word: str) -> str:
    word = re.sub(r"^(?:p|log)(?=[ie]c50$|k[id]$)", "", word)
    return re.sub(r"(?<=\w{4})(?:ility|ity|[ae]nce|[ae]nt|ed|es|le|e|s)$", "", word)


def names_the_truth(name: str, label: str = "") -> bool:
    """
    >>> [names_the_truth(n, "logS") for n in ("human_grade", "measured_logS", "human_protein")]
    [True, True, False]
    """
    words = set(name_words(name))
    if not (can_be_an_answer(name) and words & vocabulary.VOUCHES):
        return False
    rest = words - vocabulary.VOUCHES - {"ground"}
    if all(word.isdecimal() for word in rest):
        return bool(
            words & vocabulary.TRUTH_ITSELF or (rest and words & vocabulary.NUMBERED_PEOPLE)
        )
    return bool(rest & (vocabulary.ANSWERS | vocabulary.ANSWERS_IF_VOUCHED)) or restates(
        name, label
    )


def names_an_answer(name: str) -> bool:
    """Whether the name is a word such as `label` or `outcome`, and says no more."""
    words = {w for w in name_words(name) if not (w.isdecimal() or vocabulary.FORMS.fullmatch(w))}
    return can_be_an_answer(name) and bool(words) and words <= vocabulary.ANSWERS


def restates(name: str, label: str) -> bool:
    """
    >>> [restates(n, "IC50") for n in ("pIC50", "ic50_nM", "IC50.1", "pred_ic50", "herg_ic50")]
    [True, True, True, False, False]
    """
    own, other = subject(name), subject(label)
    if not any(word.isdecimal() for word in other):  # week_1 is not week_12
        own = frozenset(word for word in own if not word.isdecimal())
    return bool(own) and own == other and can_be_an_answer(name)


def answer_rank(name: str, has_media: bool) -> int:
    """0 unless the name suggests an answer, and more the more surely it does."""
    words = name_words(name)
    if not can_be_an_answer(name):
        return 0
    if names_an_answer(name) or names_the_truth(name, name if names_a_measurement(name) else ""):
        return 1 if words[-1].isdecimal() else 3  # annotator_2 is one opinion among several
    is_outcome = has_word(vocabulary.OUTCOMES, name) or "".join(words) in vocabulary.OUTCOMES_ALONE
    if is_outcome or vocabulary.ANSWERS.intersection(words):
        return 2
    is_annotation = has_media and words[-1] in vocabulary.OUTCOMES_OF_MEDIA
    return 1 if is_annotation or names_a_measurement(name) else 0
