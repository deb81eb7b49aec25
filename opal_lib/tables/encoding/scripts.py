"""How much of a decoded text is out of place in a code page, by the spelling of its languages."""

import math
import re
from functools import cache
from typing import NamedTuple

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


class _Script(NamedTuple):
    letters: str
    commonest: str
    never: str  # what no word has


_VOWELS = "аеиоуыэюяёіїє"
_CYRILLIC = _Script(
    "а-яёіїєґўјљњћђџ",
    "оеаинтсрвлкмдпуяі",
    rf"\b[ьы]|[{_VOWELS}ь][ьы]|[^{_VOWELS}ъ]й[^о]|ъ\b|[^{_VOWELS}ъьр]{{5}}|[{_VOWELS}]{{4}}|"
    rf"^[^{_VOWELS}ър]{{4,}}$|[ыэё].*[іїєјљњћђџ]|[іїєјљњћђџ].*[ыэ]",
)
ALPHABETIC = {
    "cp1251": _CYRILLIC,
    "koi8_r": _CYRILLIC,
    "cp866": _CYRILLIC,
    "cp1253": _Script(
        "α-ωάέήίόύώϊϋΐ",
        "αοιετνησςρκπμυλάέίόή",
        r"ς\B|σ\b|[άέήίόύώ].*[άέήίόύώ]|[^αεηιουωάέήίόύώϊ]{4}|.[βγδζθλμπτφχψ]$|(^|[^αεο])[ϊϋ]",
    ),
    "cp1255": _Script("א-ת־׳״", "יוהלארתבמשנםע", r"[ךםןףץ]\B|\B[כמנצ]\b|\w{12}"),
    "cp1256": _Script("ء-ْپچژگک،؟", "اليمونرتبةعدسف", r"[ةى]\w|^[ةىئؤً-ْ]|\w{12}|اا"),
    "cp874": _Script(
        "ก-๎",
        "านรอกเงมยลวดทสตะ่้ัีิ",
        r"(?<![ก-ฮ])[ัิ-ู]|(?<![ก-ฮัิ-ู])[็-์]|[เ-ไ](?![ก-ฮ])|[ฃฅฦฺๅํ๎]",
    ),
}
# The codes of the punctuation and the everyday characters, as each national standard sorts them.
_PUNCTUATION = [(0xA1A1, 0xA1FE), (0xA3A1, 0xA3FE)]
DOUBLE_BYTE = {
    "cp932": [(0x8140, 0x81FC), (0x824F, 0x83D6), (0x8740, 0x8775), (0x889F, 0x9872)],
    "gb18030": [*_PUNCTUATION, (0xA6A1, 0xA6D8), (0xB0A1, 0xD7F9)],
    "cp950": [(0xA140, 0xA373), (0xA440, 0xC67E)],
    "cp949": [*_PUNCTUATION, (0xA5C1, 0xA5F8), (0xA7A1, 0xA7EF), (0xB0A1, 0xC8FE)],
    "euc_jp": [*_PUNCTUATION, (0xA4A1, 0xA6D8), (0xB0A1, 0xCFD3)],
}
# Korean is all everyday characters when it is read as Chinese, but only from one part of them.
# About half of a true text's characters have these codes, which look-alikes lack.
_TELLTALE = {
    "gb18030": rb"[\xc9-\xd7].",
    "cp950": rb".[\x40-\x7e]",
    "euc_jp": rb"[\xa4\xa5\xc9-\xcf].",
}
_ENOUGH_FOR_A_TELLTALE = 14
# An accented letter and the letter after it can pass for one character inside a word.
_ALONE_IN_A_WORD = re.compile(
    r"[A-Za-z][^\x00-\x7f](?![^\x00-\x7f])|(?<![^\x00-\x7f])[^\x00-\x7f][a-z]"
)
_HALF_WIDTH = re.compile("[ｦ-ﾟ]")


def alphabetic_misfit(text: str, page: str) -> float:
    """The share of the characters that are in odd words, plus any excess of rare letters."""
    script = ALPHABETIC[page]

    def fits(word: str) -> bool:
        lower = word.lower()
        needs_accent = page == "cp1253" and len(word) > 3 and not word.isupper()
        return (
            bool(re.fullmatch(f"[{script.letters}]+|№", lower))
            and has_usual_case(word)
            and not re.search(script.never, lower)
            and not (needs_accent and not re.search("[άέήίόύώ]", lower))
        )

    words = words_of(text)
    count = max(1, len(NOT_ASCII.findall("".join(words))))
    odd = len(NOT_ASCII.findall("".join(word for word in words if not fits(word))))
    letters = re.findall(f"[{script.letters}]", "".join(words).lower())
    rare = sum(letter not in script.commonest for letter in letters) / count
    return odd / count + max(0.0, rare - 0.3 - 1 / math.sqrt(count))


def double_byte_misfit(text: str, page: str) -> float:
    """The share of the characters that are rare, or stand alone inside a Latin word."""
    characters = NOT_ASCII.findall(text)
    odd = [character for character in characters if not _is_everyday(character, page)]
    # Half-width katakana are also what other code pages turn into, but with misplaced marks.
    if re.search("[ｶ-ﾄﾊ-ﾎ]ﾞ|[ﾊ-ﾎ]ﾟ", text) and not re.search("[^ｳｶ-ﾄﾊ-ﾎ]ﾞ|[^ﾊ-ﾎ]ﾟ|[｡-､]", text):
        odd = [character for character in odd if not _HALF_WIDTH.match(character)]
    codes = {character.encode(page, errors="ignore") for character in characters}
    is_look_alike = (
        page in _TELLTALE
        and len(codes) >= _ENOUGH_FOR_A_TELLTALE
        and not any(re.fullmatch(_TELLTALE[page], code) for code in codes)
    )
    share = (len(odd) + len(_ALONE_IN_A_WORD.findall(text))) / max(1, len(characters))
    return share + is_look_alike


@cache
def _is_everyday(character: str, page: str) -> bool:
    code = int.from_bytes(character.encode(page, errors="ignore"))
    is_extension = page in ("gb18030", "cp949") and code & 0xFF < 0xA1
    return not is_extension and any(low <= code <= high for low, high in DOUBLE_BYTE[page])
