"""Which words of a decoded text are out of place in the languages of a Latin code page."""

import re

WESTERN = "cp1252"
# Each language's letters beyond ASCII, by the code page that is made for it.
_WESTERN_ALPHABETS = [
    *("àâæçéèêëîïôœùûüÿ", "äöüßé", "áéíóúüñ", "áàâãçéêíóôõúü", "àèéìíòóùú", "àçèéíïòóúü"),
    *("æøåéóü", "åäöéšž", "éèëïöüáó"),
]
_CENTRAL_ALPHABETS = [
    *("ąćęłńóśźż", "áčďéěíňóřšťúůýž", "áäčďéíĺľňóôšťúýž", "áéíóöőúüű", "čćđšž", "ăâîşţ"),
]
ALPHABETS = {
    WESTERN: [*_WESTERN_ALPHABETS, "áðéíóúýþæö", "äöõüšž"],
    "cp1250": _CENTRAL_ALPHABETS,
    "iso8859_2": _CENTRAL_ALPHABETS,
    "cp1254": ["çğıöşüâî"],
    "cp1257": ["ąčęėįšųūž", "āčēģīķļņšūž"],
    "mac_roman": _WESTERN_ALPHABETS,
    "cp850": _WESTERN_ALPHABETS,
}
_VOWEL = "[aeiouáàâãäåæéèêëíìîïóòôõöøœúùûü]"
_CONSONANT = "[b-df-hj-np-tv-zç]"
# The places where Western languages have a letter whose byte is another letter elsewhere. In any
# other place it may be a misreading, as the è of "koèka" is for the č of "kočka".
_USUAL_PLACES = {
    "è": rf"è{_CONSONANT}{{1,3}}[eé]|ènci|ès\b|\bè\b|(ff|io|\bt|ch|qu)è\b",
    "ê": rf"ê({_CONSONANT}|ch|tr|qu)[eéè]|ê[tms]s?\b|ê(nc|[mn][io])|(oc|\b[vld]|beb|it|qu)ê\b",
    "ë": rf"{_VOWEL}ë",
    "ì": r"(\b|[^t])ì\b|artì\b",
    "ò": rf"ò(\b|{_CONSONANT})",
    "ù": r"(\bo|i|[rnb]t|per|ges|men)ù\b",
    "â": r"â([tcmlgnbp]|r[a-z]|tr)",
    "ã": r"ã[oe]|[hmç]ãs?\b",
    "î": r"î[tnlcm]",
    "ï": rf"{_VOWEL}ï",
    "û": r"û([tlcnm]|re?s?\b)|\bdû",
    "õ": "õe",
    "ç": r"ç([aouãõâóò]|\b)",
    "ñ": f"ñ{_VOWEL}",
    "æ": rf"(\b|{_CONSONANT})æ{_CONSONANT}|(tr|kn|\bf)æ\b",
    "ø": rf"ø({_CONSONANT}|e[nrt]?\b|\b)",
    "œ": "œ[iud]",
    "ÿ": r"\Bÿ",
    "š": r"\bš",
    "ž": r"\bž[aeiou]",
} | dict.fromkeys("ðþý", "$^")
# Letters where no language of the other code pages has them.
_MISSPELT = re.compile(
    rf"\b[ąęěůńğųĺ]|[ńňťď][eiíé]|[^bdfmnptv]ě|{_VOWEL}[ůı]|ı{_VOWEL}|{_CONSONANT}ğ|[^a-z]{{5}}"
)
_SHORT_WORDS = {"à", "é", "è", "å", "ø", "ó", "í", "á", "ö", "ő", "ß", "þá", "įš", "šį", "îşi"}
# Symbols in their usual places. Inside a word, they are letters of another code page.
_SYMBOLS = re.compile(
    r"(?<![^\x00-\x7f\xa0±°×·«(–])µ(?=[A-Za-z]{1,4}\b|\W|$)|\xa0|[’´](?![^\W\d_a-zA-Zéèàâêîô])|"
    r"(?<=l)·(?=l)|(?<=[\dmRrs)])[²³¹](?![^\W\d_])|(?<=[\dNn.])[ºª](?![a-z])|"
    r"(?<![^\W\d_])[«»“”„‘‹›¿¡•–—]+(?=[A-Za-zÀ-ÖØ-öø-ÿ][a-z ])|"
    r"(?<=[a-zà-öø-ÿ])[«»“”‘‹›…®™–—†‡]+(?![^\W\d_])|"
    r"(?<![^\x00-\x7f\xa0])[°±×÷·€£¥¢§¶©®™‰†‡¬–—…•«»“”„‘¼½¾][»”“°]?(?<![^±¼½¾«“„…\x00-\x7f\xa0][»”“°])(?![^\x00-\x7f\xa0µ])"
)
_INSIDE_A_WORD = re.compile(
    r"(?<=[A-Za-z])[±£¥¢©®«»¼½¾§¶„”“‘€™†‡‰¬](?=[a-z])|\b[£¥©®¼½¾€](?=[a-z]{2})|"
    r"(?<![\w.])[£¥©¼½¾€†](?=[a-z]{2})|(?<=[a-z]{2})[±¼½¾¶](?!\s*\w)"
)
_WORD = re.compile(r"(?:[A-Za-z]|[^\x00-\x7f])+")
NOT_ASCII = re.compile(r"[^\x00-\x7f]")


def words_of(text: str) -> set[str]:
    """The words with characters beyond ASCII, other than symbols in their usual places."""
    rest = _SYMBOLS.sub(" ", _INSIDE_A_WORD.sub("\ufffd", text))
    return {word for word in _WORD.findall(rest) if not word.isascii()}


def has_usual_case(word: str) -> bool:
    return word.replace("ß", "").isupper() or word[1:] == word[1:].lower()


def odd_words(text: str, page: str) -> set[str]:
    """A Western file may mix its languages, as names do. Any other must keep to one."""
    words, alphabets = words_of(text), ALPHABETS[page]
    by_language = [{w for w in words if not _fits(w, letters, page)} for letters in alphabets]
    return set.intersection(*by_language) if page == WESTERN else min(by_language, key=len)


def doubtful_western_words(text: str) -> set[str]:
    return {word for word in words_of(text) if _is_doubtful(word.lower(), text)}


def _is_doubtful(word: str, text: str) -> bool:
    if len(word) == 1 and word not in "åø":  # a word of one letter stands in a sentence
        return not re.search(rf"(?i)\w\W{{1,2}}{re.escape(word)}|{re.escape(word)}[ -]\w", text)
    return any(
        word.count(letter) > len(re.findall(places, word))
        for letter, places in _USUAL_PLACES.items()
        if letter in word
    )


def _fits(word: str, letters: str, page: str) -> bool:
    word = re.sub(r"^[A-Za-z]+(?=[A-Z][^A-Z])|(?<=[a-z])[A-Z][A-Za-z]*$", "", word)  # McCrée
    lower = word.replace("İ", "i").lower()
    if not has_usual_case(word) or not set(NOT_ASCII.findall(lower)) <= set(letters):
        return False
    if not re.search("[a-z]", lower):
        return lower in _SHORT_WORDS
    if page in (WESTERN, "mac_roman", "cp850"):
        return not re.search(r"[^a-z]{4}|[^a-zäöéçüøåóíáúñæðþ][^a-zßçñð]", lower)
    return not _MISSPELT.search(lower)
