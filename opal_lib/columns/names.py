"""Split and compare columns' names, so that every spelling of a name reads the same."""

import re
from functools import lru_cache

from opal_lib.columns.vocabulary import NUMBERED_THINGS, POTENCY, TERMS

# Where capitals begin a word. A lone letter stays in its abbreviation: pIC50, nM, hERG, LoD, IDs.
CAPITALISED_WORD = re.compile(
    r"(?<=[a-z]{2})(?=[A-Z])"  # plateID, logP
    r"|(?<=[A-Z][a-z])(?=[A-Z][A-Za-z])"  # IsOK
    r"|(?<=[A-Za-z])(?=[A-Z][a-z]{2}|(?:Id|ID)\b(?<![A-Z]ID))"  # QCFlag, yTrue, qId
    r"|(?<=[A-Z]{2})(?=[A-Z][a-rt-z])"  # QCOk
)
# A number is a word too, except in a symbol of one letter, such as R2.
_NUMBER_EDGE = re.compile(r"(?<=[^\W\d]{2})(?=\d)|(?<=\d)(?=[^\W\d])")
_SEPARATOR = re.compile(r"[\s_]+|(?<=\w)[-.](?=\w)")
_TERM = re.compile(
    rf"\b(?:p?{POTENCY}|{'|'.join(' ?'.join(term) for term in sorted(TERMS, reverse=True))})\b"
)
_RUN_TOGETHER = re.compile(rf"\b({'|'.join(sorted(NUMBERED_THINGS))})(id|name)\b")


def column_key(name: object) -> str:
    """What is left of a column's name when case, spaces and underscores are ignored.

    >>> column_key(" Compound ID ") == column_key("compound_id")
    True
    """
    return "".join(str(name).replace("\ufeff", "").casefold().replace("_", " ").split())


@lru_cache(maxsize=1 << 14)
def spaced(name: str) -> str:
    """The name in lower case, with one space between its words. Other punctuation stays.

    >>> spaced("BelowLOQ"), spaced("is-censored"), spaced("<LoD")
    ('below loq', 'is censored', '<lod')
    """
    text = CAPITALISED_WORD.sub(" ", _SEPARATOR.sub(" ", name)).casefold()
    text = _TERM.sub(lambda term: term[0].replace(" ", ""), _NUMBER_EDGE.sub(" ", text))
    return _RUN_TOGETHER.sub(r"\1 \2", text).strip()


def name_words(name: str) -> list[str]:
    """
    >>> name_words("PatientID"), name_words("pIC50 (nM)"), name_words("judge3")
    (['patient', 'id'], ['pic50', 'nm'], ['judge', '3'])
    """
    return re.findall(r"\w+", spaced(name))


def has_word(pattern: re.Pattern[str], name: str) -> bool:
    return any(map(pattern.fullmatch, name_words(name)))
