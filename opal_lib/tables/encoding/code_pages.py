"""Which code pages a file that is not UTF-8 could be in.

A detector always names a winner, and on a short file it is often wrong. So a code page is ruled
out here only by what it makes of the bytes, and all that are left are returned.
"""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice

from opal_lib.tables.content import Content, chunks_of_lines
from opal_lib.tables.encoding.scripts import (
    ALPHABETIC,
    ALPHABETS,
    DOUBLE_BYTE,
    WESTERN,
    alphabetic_misfit,
    double_byte_misfit,
    doubtful_western_words,
    odd_words,
    words_of,
)

# No code page has these delimiters inside a character.
_DELIMITERS = re.compile(rb'[\n\r\t,;"]')
_ASCII = bytes(range(128))
_MOST_PHRASES = 400
_PIECE = 1 << 16
_MOST_MISFIT = 0.25  # the share of a text that may be out of place
_LEAD = 0.2  # a code page whose share is larger than the best one's by this much is ruled out
_LEAST_BYTES = 4  # beyond ASCII, to choose a script other than Latin
_ENOUGH_FOR_STATISTICS = 40


def likely_code_pages(data: Content, expected: Sequence[str]) -> list[str]:
    """The code pages that give believable text, best first. Those that agree count as one."""
    sample = _sample(data)
    texts: dict[str, str] = {}
    for page in (*ALPHABETS, *ALPHABETIC, *DOUBLE_BYTE):
        with suppress(UnicodeDecodeError):
            texts[page] = sample.decode(page)
    if named := _with_expected_words(texts, expected):
        texts = {page: texts[page] for page in named}
        if len(set(texts.values())) == 1:
            return named[:1]
    odd = {page: odd_words(text, page) for page, text in texts.items() if page in ALPHABETS}
    doubtful = doubtful_western_words(texts.get(WESTERN, ""))
    if WESTERN in odd and not odd[WESTERN] and not doubtful:
        return [WESTERN]
    shares = {page: _misfit(text, page, odd) for page, text in texts.items()}
    limit = min(_MOST_MISFIT, min(shares.values(), default=0)) + _LEAD
    pages = sorted((page for page in texts if shares[page] <= limit), key=shares.__getitem__)
    if not pages or shares[pages[0]] > _MOST_MISFIT:
        return []
    pages = _without_worse_spelling(pages, odd, doubtful)
    pages = [p for k, p in enumerate(pages) if texts[p] not in (texts[q] for q in pages[:k])]
    size = len(sample.translate(None, _ASCII))
    is_scant = len(words_of(texts[pages[0]])) < 2 if pages[0] in odd else size < _LEAST_BYTES
    if is_scant and texts[pages[0]] != texts.get(WESTERN):
        return pages if len(pages) > 1 else [*pages, WESTERN]
    return _by_statistics(sample, pages) if size >= _ENOUGH_FOR_STATISTICS else pages


def _misfit(text: str, page: str, odd: dict[str, set[str]]) -> float:
    if page in odd:
        return len(odd[page]) / max(1, len(words_of(text)))
    return alphabetic_misfit(text, page) if page in ALPHABETIC else double_byte_misfit(text, page)


def _without_worse_spelling(
    pages: list[str], odd: dict[str, set[str]], doubtful: set[str]
) -> list[str]:
    """Latin code pages differ in few letters, so their odd words are counted, not their share."""
    faults = {page: float(len(odd[page])) for page in pages if page in odd}
    if WESTERN in faults:
        faults[WESTERN] += len(doubtful - odd[WESTERN]) / 2
    best = min(faults.values(), default=0)
    # Western files are the commonest, so a rival needs only one odd word more to lose to it.
    margin = 0.5 if faults.get(WESTERN) == best else 2
    return [page for page in pages if faults.get(page, 0) < 2 * best + margin]


def _sample(data: Content) -> bytes:
    """The file's first phrases with bytes beyond ASCII, and later ones that bring a new byte."""
    phrases: dict[bytes, None] = {}
    seen = _ASCII
    for piece in chunks_of_lines(data, _PIECE):
        if piece.translate(None, _ASCII if len(phrases) < _MOST_PHRASES else seen):
            for phrase in dict.fromkeys(_DELIMITERS.split(piece)):
                new = bytes(set(phrase.translate(None, seen)))
                if new or (len(phrases) < _MOST_PHRASES and not phrase.isascii()):
                    phrases[_shortened(phrase)] = None
                    seen += new
    return b"\n".join(phrases)


def _shortened(phrase: bytes) -> bytes:
    """A long phrase's words that have bytes beyond ASCII."""
    if len(phrase) < 200:
        return phrase
    return b" ".join(islice((word for word in phrase.split(b" ") if not word.isascii()), 50))


def _with_expected_words(texts: dict[str, str], expected: Sequence[str]) -> list[str]:
    """The code pages in which most of the expected words appear, if any do."""
    words = {unicodedata.normalize("NFC", word).casefold() for word in expected}
    # Symbols such as µ and ° share their byte with half of many a Chinese character.
    telling = [w for w in words if any(c.isalpha() and c > "¿" and c != "μ" for c in w)]
    patterns = [re.compile(rf"(?<![^\W\d_]){re.escape(w)}(?![^\W\d_])") for w in telling]
    counts = {
        page: sum(bool(pattern.search(text.casefold())) for pattern in patterns)
        for page, text in texts.items()
    }
    most = max(counts.values(), default=0)
    return [page for page, count in counts.items() if count == most > 0]


def _by_statistics(sample: bytes, pages: list[str]) -> list[str]:
    """One of the code pages, if the frequencies of its letters clearly fit a language best."""
    from charset_normalizer import from_bytes

    if len(pages) == 1 or any(page in ALPHABETS for page in pages):
        return pages  # Latin code pages differ in too few letters for that
    phrases = re.sub(rb"(?<![\x80-\xff])[\x00-\x7f]{2,}", b" ", sample)
    matches = from_bytes(phrases, cp_isolation=pages, preemptive_behaviour=False, threshold=1.0)
    ranked = sorted(matches, key=lambda match: match.chaos - match.coherence)
    scores = [match.coherence - match.chaos for match in ranked]
    if len(ranked) > 1 and scores[0] - scores[1] >= 0.25 and ranked[0].encoding == pages[0]:
        return pages[:1]
    return pages
