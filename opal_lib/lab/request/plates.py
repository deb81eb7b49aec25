"""The names of plates and wells."""

import re
from string import ascii_uppercase

SHAPES = {96: (8, 12), 384: (16, 24)}
_PLATE = re.compile(r"(?i)(?<![a-z0-9])r0*(\d{1,5})[-–_ ]?p0*(\d{1,5})(?![0-9]|[.,]\d\b)")
_WELL = re.compile(r"(?i)([a-p])[ :_-]?0*(\d{1,2})")


def plate_name(round_: int, number: int) -> str:
    """No two in a campaign are alike, and none is like a reader's own "Plate 1"."""
    return f"R{round_}-P{number}"


def plates_named_in(text: str) -> list[str]:
    """
    >>> plates_named_in("Plate 1, barcode r02_p01.csv")
    ['R2-P1']
    """
    found = (plate_name(int(round_), int(number)) for round_, number in _PLATE.findall(text[:2000]))
    return list(dict.fromkeys(found))


def well_name(row: int, column: int) -> str:
    """Both count from 0."""
    return f"{ascii_uppercase[row]}{column + 1:02d}"


def well_place(text: str, wells: int) -> tuple[int, int] | None:
    """The row and the column, from 0, if the text names a well of such a plate.

    >>> well_place("b7", 96), well_place("B13", 96)
    ((1, 6), None)
    """
    if not (match := _WELL.fullmatch(text)):
        return None
    row, column = ascii_uppercase.index(match[1].upper()), int(match[2]) - 1
    rows, columns = SHAPES[wells]
    return (row, column) if row < rows and 0 <= column < columns else None
