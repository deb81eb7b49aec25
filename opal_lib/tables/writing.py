"""Write users' text so that it stays text: never a formula, never markup."""

import csv
import io
import re
from collections.abc import Iterable, Sequence

from opal_lib.tables.cells import cell_text
from opal_lib.tables.numbers import PLAIN

_NUMBER = re.compile(PLAIN)
_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")
# Where the list separator is a semicolon, a spreadsheet starts a new cell here, quotes or not.
_AFTER_A_BREAK = re.compile(r"(?<=[;\t\r\n])(?=[ \"]*[=+@-])")
# Control codes, the marks that reverse the direction of text, and halves of surrogate pairs.
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    r"""`text` on one line, with no character that a terminal would act on.

    >>> print(printable("a\nb\x1b[2J"))
    a b\x1b[2J
    """
    return _CONTROL.sub(lambda found: " " if found[0].isspace() else ascii(found[0])[1:-1], text)


def escape_formula(text: str) -> str:
    """`text`, behind an apostrophe wherever a spreadsheet could take it for a formula.

    >>> escape_formula("=1+1"), escape_formula("-5.2")
    ("'=1+1", '-5.2')
    """
    text = _AFTER_A_BREAK.sub("'", text)
    if text.lstrip().startswith(_FORMULA_STARTS) and not _NUMBER.fullmatch(text):
        return f"'{text}"
    return text


def csv_bytes(header: Sequence[str], rows: Iterable[Iterable[object]]) -> bytes:
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(map(escape_formula, header))
    writer.writerows([escape_formula(cell_text(cell)) for cell in row] for row in rows)
    return buffer.getvalue().encode(errors="replace")


def plain_markdown(text: str) -> str:
    r"""`text`, with everything that markdown or HTML could act on escaped.

    >>> print(plain_markdown("<b>*x*"))
    \<b\>\*x\*
    """
    return re.sub(r"([\\`*_\[\]<>|#!&~:@])", r"\\\1", printable(" ".join(text.split())))
