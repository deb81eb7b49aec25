"""How much of a decoded text is out of place in a code page for a script other than Latin."""

import math
import re
from functools import cache
from typing import NamedTuple

from opal_lib.tables.encoding.latin_text import NOT_ASCII, has_usual_case, words_of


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
_INSIDE_A_WORD = re.compile(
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
    share = (len(odd) + len(_INSIDE_A_WORD.findall(text))) / max(1, len(characters))
    return share + is_look_alike


@cache
def _is_everyday(character: str, page: str) -> bool:
    code = int.from_bytes(character.encode(page, errors="ignore"))
    is_extension = page in ("gb18030", "cp949") and code & 0xFF < 0xA1
    return not is_extension and any(low <= code <= high for low, high in DOUBLE_BYTE[page])
