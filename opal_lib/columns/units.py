"""Units as labs spell them, and conversion between them by Pint.

Pint alone cannot say whether a text is a unit, since it reads "a", "C" or "pt" as one. So units are
recognised by the short vocabulary here, and Pint is loaded only when two of them differ.
"""

import re
import unicodedata
from functools import cache, lru_cache
from typing import Any

_PREFIXED = {
    "M": "fpnum", "mol": "fpnum", "g": "fpnumk", "L": "pnumcd", "m": "numck", "s": "num",
    "Da": "k", "Pa": "hk", "Hz": "k", "IU": "umk", "Eq": "um", "cal": "k",
}  # fmt: skip
_SYMBOLS = {prefix + unit for unit, prefixes in _PREFIXED.items() for prefix in ("", *prefixes)}
_SYMBOLS |= {"%", "h", "min", "d", "ppm", "ppb", "degC", "degF", "mmHg", "mV", "kJ", "mU", "lb"}
_SYMBOLS |= {"cells", "copies", "CFU", "RFU", "RLU", "cpm", "AU", "mAU"}
_ONLY_IN_COMPOUNDS = {"U", "J", "K"}  # alone, these are more often a lab's flags
_PREFIX_NAMES = {"": "", "pico": "p", "nano": "n", "micro": "u", "milli": "m", "kilo": "k"}
_UNIT_NAMES = {"molar": "M", "mole": "mol", "gram": "g", "litre": "L", "liter": "L"}
_UNIT_NAMES |= {"metre": "m", "meter": "m", "second": "s"}
# Any other spelling, in lower case.
_SPELLINGS = {symbol.casefold(): symbol for symbol in sorted(_SYMBOLS, reverse=True) if symbol[1:]}
_SPELLINGS |= {
    prefix + name + plural: letter + symbol
    for prefix, letter in _PREFIX_NAMES.items()
    for name, symbol in _UNIT_NAMES.items()
    for plural in ("", "s")
}
_SPELLINGS |= dict.fromkeys(("hr", "hrs", "hour", "hours"), "h") | {"l": "L", "mcg": "ug"}
_SPELLINGS |= dict.fromkeys(("mins", "minute", "minutes"), "min") | {"sec": "s", "secs": "s"}
_SPELLINGS |= {"day": "d", "days": "d", "percent": "%", "pct": "%", "°c": "degC", "°f": "degF"}
_SPELLINGS |= {word: word for word in ("weeks", "months", "years")} | {"yrs": "years"}
_SPELLINGS |= {"lbs": "lb", "ugml": "ug/mL"}  # the last is PubChem's

_TERM = re.compile(r"(/?) ?([^\s/.*·^\d-]+)(?:\^?(-?[1-3]))?[ .*·]*")
_LOG = re.compile(r"(?i)(?<![a-z])(-? ?log ?(10|2|e)?(?![a-z]{3})|ln\b|logarithm)|^p(IC|EC|K|AC)")
_MULTIPLIER = re.compile(r"(?i)[x×] ?10|10 ?\^? ?-\d|10\^\d|1e-?\d|thousand|million")
_CONCENTRATION = re.compile(r"[a-z]?M|[a-z]?(g|mol)/[a-z]?L|pp[mb]")
# A word that has no number beside it, as "nM" has in "ATP 10 nM" and in "Top dose (nM): 10".
_WORD_WITHOUT_NUMBER = re.compile(
    r"(?<![\w/])(?<!\d[ -])[^\W\d][\w/]*+(?![)\]]? ?[:=,;\t] ?\d)(?![)\]]? \d[\d.]*$)"
)
# Too like ordinary words to mark a text as a unit, but safe to convert once stated as one.
_ALSO_CONVERTED = {"inch", "inches", "ft", "bar", "mbar", "psi", "atm", "V", "kV", "W", "kW", "MPa"}
_ALSO_CONVERTED |= {"J", "K", "U", "kU", "MHz"}


def _trimmed(text: str) -> str:
    text = unicodedata.normalize("NFKC", text[:200]).translate(str.maketrans("μΜ−⋅", "uu-·"))
    text = text.replace("Âu", "u")  # µ in UTF-8, opened as Windows-1252
    text = " ".join(text.split()).strip("'\"").replace(" per ", "/")
    return text[1:-1].strip() if re.fullmatch(r"\([^()]*\)|\[[^][]*\]", text) else text


@lru_cache(maxsize=4096)
def known_unit(text: str) -> str | None:
    """The one spelling of a unit in the vocabulary, or None for any other text.

    >>> [known_unit(text) for text in ("µM", "MICROMOLAR", "ug.mL-1", "Pass")]
    ['uM', 'uM', 'ug/mL', None]
    """
    text = re.sub(r"^1(?=/)", "", _trimmed(text))
    terms = list(_TERM.finditer(text)) if len(text) <= 40 else []
    if not terms or "".join(term[0] for term in terms) != text:
        return None
    above, below = list[str](), list[str]()
    for slash, word, exponent in (term.groups() for term in terms):
        usable = word in _SYMBOLS or (len(terms) > 1 and word in _ONLY_IN_COMPOUNDS)
        if word[0] == "M" and word[1:] in ("IU", "U", "V", "Pa", "Hz"):
            return None  # mega, or milli in capitals
        if (symbol := word if usable else _SPELLINGS.get(word.casefold())) is None:
            return None
        power = int(exponent or 1) * (-1 if slash else 1)
        (above if power > 0 else below).append(symbol + f"^{abs(power)}" * (abs(power) > 1))
    return "/".join(["*".join(above) or "1", *below])


def spelled(text: str) -> str:
    """A text that is stated to be a unit, in its one spelling if it is in the vocabulary."""
    return known_unit(text) or _trimmed(text)[:60]


def may_be_initials(text: str) -> bool:
    """Pairs of capitals, such as PM and MS, are more often initials or codes than units."""
    return len(text) == 2 and text.isalpha() and text.isupper() and text not in ("NM", "UM", "AU")


def is_concentration(unit: str) -> bool:
    return bool(_CONCENTRATION.fullmatch(unit))


def concentrations_in(text: str) -> list[str]:
    """The units of concentration that a text mentions, apart from those of a number in it.

    >>> concentrations_in("Plate 2 (nM), with 10 mM ATP, read by MM")
    ['nM']
    """
    words = _WORD_WITHOUT_NUMBER.findall(re.sub(r"[\s_]+", " ", text[:300]))
    found = (known_unit(word) for word in words if not (word.isupper() and len(word) <= 2))
    return [unit for unit in found if unit and is_concentration(unit)]


def is_logarithmic(text: str) -> bool:
    return bool(_LOG.search(text[:200]))


def is_unit(text: str) -> bool:
    """Whether a text is a unit or a scale, judged by the text alone.

    >>> [is_unit(text) for text in ("uL/min/mg protein", "-log M", "x1000", "n/a", "hERG")]
    [True, True, True, False, False]
    """
    text = _trimmed(text)
    if known_unit(text):
        return True
    words = [word for word in re.split(r"[ /()]+", text) if word]
    if not words or len(text) > 40:
        return False
    has_unit = any(map(known_unit, words))
    scaled = bool(_LOG.match(text) or _MULTIPLIER.match(text)) and (has_unit or len(words) <= 2)
    is_ratio = "/" in text and len(words[0]) > 1 and known_unit(words[0]) is not None
    return scaled or is_ratio or text.startswith("% ")


def convert(value: float, source: str, target: str) -> float | None:
    """`value` in the `target` unit, or None if it cannot be converted. Both are as `spelled`.

    >>> convert(600, "nM", "uM"), convert(40, "ug/mL", "uM")
    (0.6, None)
    """
    if (line := _conversion(source, target)) is None:
        return None
    # Rounded, so that 10,000 nM is exactly 10 µM where that is the threshold.
    return value if line == (1, 0) else float(f"{value * line[0] + line[1]:.12g}")


def are_same(a: str, b: str) -> bool:
    return _conversion(a, b) == (1, 0)


def are_alike(a: str, b: str) -> bool:
    """Whether the two could be units of one measurement, as nM and µg/mL can."""
    return (is_concentration(a) and is_concentration(b)) or _conversion(a, b) is not None


def _share_of(unit: str) -> str | None:
    """Pint takes mg/kg, mL/L and mmol/mol for plain numbers, but they cannot be converted."""
    if unit in ("ppm", "ppb"):
        return "g"  # by mass, as is usual
    found = re.fullmatch(r"[a-z]?(g|L|mol)/[a-z]?\1", unit)
    return found[1] if found else None


@cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry()
    for name in ("IU", "Eq", "cells", "copies", "CFU", "RFU", "RLU", "cpm"):
        registry.define(f"{name} = [{name}]")
    registry.define("ppb = 1e-9")
    return registry


@lru_cache(maxsize=1024)
def _conversion(source: str, target: str) -> tuple[float, float] | None:
    """The slope and the intercept."""
    # Case is ignored outside the vocabulary, except between milli and mega.
    is_same_word = source.casefold() == target.casefold() and {source[:1], target[:1]} != {"m", "M"}
    if source == target or (is_same_word and not known_unit(source)):
        return 1, 0
    # Beside a molar unit, "nm" and "um" are molar too, typed in the wrong case.
    if is_concentration(source) or is_concentration(target):
        source, target = (re.sub(r"^([pnum])m$", r"\1M", unit) for unit in (source, target))
    # A percentage does not say what it is of. Pint reads "gr" as the grain, "rpm" in radians and
    # "dBm" as a logarithm, and it evaluates expressions. So it gets only the units listed here.
    units = (source, target)
    if "%" in units or not all(known_unit(u) or u in _ALSO_CONVERTED for u in units):
        return None
    if len({_share_of(unit) for unit in units} - {None}) > 1:
        return None
    try:
        zero, one = (_registry().Quantity(x, source).to(target).magnitude for x in (0.0, 1.0))
    except Exception:  # Pint has several unrelated errors for a text that is not a unit
        return None
    return float(f"{one - zero:.14g}"), zero
