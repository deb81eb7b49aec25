"""What a column's name says about where its values came from. Most of the words are English."""

import re
from collections.abc import Iterable

_PREDICTS = re.compile(
    r"preds?|predict\w*|prob|probs|proba|probabilit\w+|y?hat|ypred|yprob|logits?|forecast|estimated"
    r"|(?:llm|gpt|chatgpt|claude|gemini|llama|mistral|qwen|bert|roberta|resnet|xgb)\w*"
    r"|(?:judge|model|classifier|detector)\d*|clf|cnn|rf|svm|qsar|ai|auto|automatic|machine"
    r"|silver|weak|pseudo|zeroshot"
)
_KNOWN_BEFOREHAND = re.compile(r"baseline|calc|calculated|computed|docking|prev|previous|prior")
_VOUCHES = re.compile(
    r"true|truth|ytrue|groundtruth|gt|gold|golden|actual|correct|human|expert|manual|crowd"
    r"|annotated|consensus|adjudicated|verified|confirmed|measured|observed|experimental|expt?"
    r"|known|final|reference|(?:annotator|rater|reviewer|assessor|coder)\d*"
    r"|pathologist|radiologist|clinician"
)
_TRUTH_ITSELF = re.compile(r"truth|ytrue|groundtruth|gt|gold|(?:annotator|rater|coder)\d+")
_ANSWER = re.compile(
    r"labels?|answers?|outcomes?|results?|verdict|annotations?|diagnosis|judge?ment|y"
    r"|etiqueta|étiquette|ergebnis|resultado|résultat|标签|结果|ラベル|結果|正解"
)
# These are answers if a person gave them. Alone, they are as often facts about the item.
_ANSWER_IF_VOUCHED = re.compile(
    r"class|grade|rating|score|category|relevance|relevant|target|response|value|decision|call"
    r"|intent|sentiment|stance|topic|judge|vote|preference"
)
_ABOUT_ANOTHER_COLUMN = re.compile(
    r"id|date|time|source|length|len|count|n|words|tokens|chars|cost|by|type|format|language"
    r"|tag|url|units?"
)
_FORM = re.compile(
    r"is|has|log\d*|ln|raw|bin|binary|binarized|flag|code|coded|encoded|num|numeric|int|str|text"
    r"|name|idx|index|copy|old|orig|original|mean|avg|median|norm|scaled|value|class|call|status"
    r"|ground|rep\d*|v\d|[nuµμm]m|pct|percent"
)


def name_words(name: str) -> list[str]:
    """
    >>> name_words("PatientID"), name_words("pIC50 (nM)"), name_words("judge_3")
    (['patient', 'id'], ['pic50', 'nm'], ['judge', '3'])
    """
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).casefold())


def _has(pattern: re.Pattern[str], words: list[str]) -> bool:
    return any(map(pattern.fullmatch, words))


def names_a_prediction(name: str) -> bool:
    """
    >>> [names_a_prediction(n) for n in ("llm_label", "p_active", "p_value", "human_judge")]
    [True, True, False, False]
    """
    words = name_words(name)
    if {"human", "expert", "crowd"} & set(words):
        words = [word for word in words if not word.startswith("judge")]
    if words == ["y", "score"]:  # as scikit-learn calls it
        return True
    is_prefixed = len(words) > 1 and words[0] in ("p", "ml")
    return _has(_PREDICTS, words) or (is_prefixed and words[1] not in ("value", "val", "adj"))


def can_be_an_answer(name: str) -> bool:
    """False for a model's output, a value from before the study, and the likes of `label_date`."""
    words = name_words(name)
    return bool(words) and not (
        names_a_prediction(name)
        or _has(_KNOWN_BEFOREHAND, words)
        or (len(words) > 1 and _has(_ABOUT_ANOTHER_COLUMN, [words[0], words[-1]]))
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
    words = words[1:] if len(words) > 1 and words[0] in ("p", "ml") else words
    beside = (_PREDICTS, _VOUCHES, _FORM)
    kept = [word for word in words if not any(pattern.fullmatch(word) for pattern in beside)]
    kept = [word for word in kept if not _ANSWER.fullmatch(word)] or kept
    return frozenset(map(_stem, kept))


def _stem(word: str) -> str:
    word = re.sub(r"^(?:p|log)(?=[ie]c50$|k[id]$)", "", word)
    return re.sub(r"(?<=\w{4})(?:ility|ity|[ae]nce|[ae]nt|ed|es|le|e|s)$", "", word)


def names_the_truth(name: str, label: str = "") -> bool:
    """
    >>> [names_the_truth(n, "logS") for n in ("human_grade", "measured_logS", "human_protein")]
    [True, True, False]
    """
    words = name_words(name)
    if not (can_be_an_answer(name) and _has(_VOUCHES, words)):
        return False
    rest = [word for word in words if not (_VOUCHES.fullmatch(word) or word == "ground")]
    if all(word.isdecimal() for word in rest):
        return _has(_TRUTH_ITSELF, [*words, "".join(words)])
    return _has(_ANSWER, rest) or _has(_ANSWER_IF_VOUCHED, rest) or restates(name, label)


def names_an_answer(name: str) -> bool:
    """Whether the name is a word such as `label` or `outcome`, and says no more."""
    words = [w for w in name_words(name) if not (w.isdecimal() or _FORM.fullmatch(w))]
    return can_be_an_answer(name) and bool(words) and all(map(_ANSWER.fullmatch, words))


def mentions_an_answer(name: str) -> bool:
    return can_be_an_answer(name) and _has(_ANSWER, name_words(name))


def restates(name: str, label: str) -> bool:
    """
    >>> [restates(n, "IC50") for n in ("pIC50", "ic50_nM", "IC50.1", "pred_ic50", "herg_ic50")]
    [True, True, True, False, False]
    """
    own, other = subject(name), subject(label)
    if not any(word.isdecimal() for word in other):  # week_1 is not week_12
        own = frozenset(word for word in own if not word.isdecimal())
    return bool(own) and own == other and can_be_an_answer(name)
