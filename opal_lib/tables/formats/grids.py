"""A plate reader's grids: numbers along the top, letters down the side, and text above.

Only a whole grid with both is read. In any other, a value could be taken for another well's.
"""

import re
from collections.abc import Sequence
from string import ascii_uppercase

from opal_lib.tables.block import Block, Column
from opal_lib.tables.cells import SheetRow, category, cell_text, copies_in, looks_numeric
from opal_lib.tables.structure.collecting import NumberedRow
from opal_lib.tables.table import BadRow, Scan

_ROWS_BY_COLUMNS = {12: 8, 24: 16}
_LEAST_RUN = 4  # so many numbers or letters in order are meant as a grid's
_MOST_TITLES = 200
_WAVELENGTH = re.compile(r"[2-9]\d\d(?:,[2-9]\d\d)?")


def find_grids(rows: Sequence[NumberedRow], scan: Scan, is_text: bool) -> list[Block]:
    """A block for each grid, with a column of wells and one of values, row by row.

    A grid that cannot be read has no columns, and a bad row that says why. In text, a row that is
    short may have lost any of its cells. In a sheet, only its last cells are empty.
    """
    scan.count_rows(len(rows))
    texts = [[row] if isinstance(row, str) else list(map(cell_text, row)) for _, row in rows]
    filled = [k for k, cells in enumerate(texts) if any(cells)]
    rows, texts = [rows[k] for k in filled], [texts[k] for k in filled]
    blocks, titles, index = list[Block](), list[str](), 0
    while index < len(rows):
        start, width = _numbered(texts[index])
        lettered = _lettered(texts, index + bool(width))
        if not (width or lettered):
            titles.append(" ".join(filter(None, texts[index])))
            index += 1
            continue
        stop = index + bool(width) + lettered
        block = Block(titles=[*titles[-_MOST_TITLES:], *filter(None, texts[index][:start])])
        if problem := _problem(rows[index:stop], texts[index:stop], start, width, is_text):
            block.bad_rows = [BadRow(rows[index][0], "", f"the grid that begins here {problem}")]
        else:
            _fill(block, rows[index + 1 : stop], start, width)
            block.titles += [t for t in texts[index + 1][start + width :] if _is_word(t)]
        blocks.append(block)
        titles, index = [], stop
    for block in blocks[-1:]:
        block.below = titles
    return blocks


def _numbered(cells: list[str]) -> tuple[int, int]:
    """Where 1, 2, 3 … begins, and how far it goes. (0, 0) if it is not a row of such numbers."""
    numbers = [category(cell.lstrip("0")) for cell in cells[:200]]
    if "1" not in numbers:
        return 0, 0
    start, width = numbers.index("1"), 1
    while numbers[start + width : start + width + 1] == [str(width + 1)]:
        width += 1
    is_first_row = start and cells[start - 1].upper() == "A"
    return (start, width) if width >= _LEAST_RUN and not is_first_row else (0, 0)


def _letter(cells: list[str]) -> str:
    return next(filter(None, cells)).upper()


def _lettered(texts: list[list[str]], first: int) -> int:
    """How many rows from `first` begin with A, B, C …, if enough do."""
    count = 0
    for cells, letter in zip(texts[first : first + 26], ascii_uppercase, strict=False):
        if _letter(cells) != letter:
            break
        count += 1
    return count if count >= _LEAST_RUN else 0


def _is_word(text: str) -> bool:
    return bool(text) and not looks_numeric(text)


def _problem(
    rows: Sequence[NumberedRow], texts: list[list[str]], start: int, width: int, is_text: bool
) -> str:
    if not width:
        return "has no row of column numbers above it; export it with them"
    header, *body = texts
    if not body:
        return "needs one row for each of the letters A, B, C …; export it so, with one reading"
    if _ROWS_BY_COLUMNS.get(width) != len(body):
        return f"has {len(body)} rows of {width}; send the whole plate, as 8 × 12 or 16 × 24"
    if any(header[start + width :]):
        return "has more to the right of its column numbers; put grids one under another"
    # Some readers end each row with the reading's name or wavelength.
    ends = {tuple(filter(None, cells[start + width :])) for cells in body}
    is_name = len(ends) == 1 and all(_is_word(t) or _WAVELENGTH.fullmatch(t) for t in min(ends))
    for (line, row), cells, letter in zip(rows[1:], body, ascii_uppercase, strict=False):
        if not start or cells[start - 1 : start] not in ([letter], [letter.lower()]):
            return f"has no {letter} just left of column 1, on row {line}; line the cells up"
        is_long = any(cells[start + width :]) and not is_name
        if is_long or (is_text and len(cells) < start + width):
            return (
                f"does not have {width} cells after the letter on row {line}; give each well one "
                "cell, and quote any decimal comma"
            )
        if copies_in(row):
            return f"has merged cells on row {line}; give each well a cell of its own"
    return ""


def _fill(block: Block, rows: Sequence[NumberedRow], start: int, width: int) -> None:
    wells, values = block.columns = [Column("well"), Column("value")]
    for (line, row), letter in zip(rows, ascii_uppercase, strict=False):
        cells = list(row[start : start + width])
        for k, look in row.looks.items() if isinstance(row, SheetRow) else ():
            values.looks |= {len(values.cells) + k - start: look} if 0 <= k - start < width else {}
        wells.cells += [f"{letter}{number:02d}" for number in range(1, width + 1)]
        values.cells += cells + [None] * (width - len(cells))
        block.lines += [line] * width
