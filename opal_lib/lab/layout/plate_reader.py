"""Turn results that come by plate and well, or as grids, into tables by id.

A value goes to a row only if the file says which of our plates it is on. A reader's own "Plate 1"
does not, and nor does the order of the grids.
"""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

import pandas as pd

from opal_lib.columns import vocabulary
from opal_lib.columns.names import column_key
from opal_lib.config.schema import LabelDesign
from opal_lib.core.errors import OpalError, listed
from opal_lib.core.verdict_codes import Code
from opal_lib.lab.layout.fields import Field
from opal_lib.lab.layout.roles import closeness, label_names
from opal_lib.lab.request.plates import SHAPES, plates_named_in, well_name, well_place
from opal_lib.tables.block import Block, Column, Contents
from opal_lib.tables.cells import category, cell_text, looks_numeric
from opal_lib.tables.reader import block_of_frame, read_blocks
from opal_lib.tables.table import RESULT_LIMITS, BadRow, UnreadableTable, Wanted

_OTHER_FORMS = (
    " Results may also come with the columns 'plate' and 'well', or as grids with numbers along "
    "the top and letters down the side."
)


class _Unclear(Exception):
    """Why the values of a grid or a row cannot be given to any id."""


@dataclass(frozen=True)
class PlateReader:
    """Reads the files of a campaign that has `lab.plate`.

    Attributes:
        designs: The design for each label.
        codes: By plate and well, what the request has in its id column.
    """

    designs: Sequence[LabelDesign]
    codes: Mapping[tuple[str, str], str]

    def read_file(self, name: str, data: bytes, by_id: Wanted) -> Contents:
        """Raises `UnreadableTable` if the file is in none of the three forms."""
        tables, problems = None, []
        by_id = replace(by_id, advice=_OTHER_FORMS + by_id.advice)
        for wanted in (by_id, self._by_well(by_id)):
            try:
                tables = read_blocks(data, "The file", wanted, RESULT_LIMITS)
                tables = self._of_tables(name, tables, by_id, has_ids=wanted is by_id)
                break
            except UnreadableTable as error:
                problems.append(error)
        if tables and any(map(self._has_values, tables.blocks)):
            return tables
        with suppress(UnreadableTable):  # the request may have come back empty, beside the grids
            found = read_blocks(data, "", replace(by_id, grids=True), RESULT_LIMITS)
            if any(block.bad_rows or block.names == ["well", "value"] for block in found.blocks):
                return self._of_grids(name, found)
        if tables:
            return tables
        raise problems[0]

    def read_frame(self, frame: pd.DataFrame, by_id: Wanted) -> Contents:
        try:
            block, has_ids = block_of_frame(frame, by_id, "The table of labels"), True
        except OpalError:
            block = block_of_frame(frame, self._by_well(by_id), "The table of labels")
            has_ids = False
        return self._of_tables("", Contents([block]), by_id, has_ids)

    @cached_property
    def _design(self) -> LabelDesign:
        return self.designs[0]

    @cached_property
    def _size(self) -> int:
        return self._design.lab.plate or 0

    @cached_property
    def _plates(self) -> list[str]:
        return list(dict.fromkeys(plate for plate, _ in self.codes))

    @cached_property
    def _other_columns(self) -> list[str]:
        """The columns that have another meaning, and so never give a plate or a well."""
        design = self._design
        names = [
            design.pool.id,
            *design.lab_names("id"),
            *design.pool.send,
            *(other.label.column for other in design.others),
            *design.lab.ignore,
        ]
        return names + [name for one in self.designs for name in label_names(one)]

    def _by_well(self, by_id: Wanted) -> Wanted:
        def aliases(text: str) -> list[str]:
            is_well = column_key(text) in map(column_key, (*vocabulary.WELL_NAMES, "row"))
            return [*by_id.aliases(text), *["well"] * is_well]

        return replace(
            by_id, required=["well", by_id.required[-1]], aliases=aliases, id_column="well"
        )

    def _has_values(self, block: Block) -> bool:
        own = (c for c in block.columns if any(closeness(c.name, one) for one in self.designs))
        return any(cell_text(cell) for column in own for cell in column.cells)

    def _plate_in(self, texts: Sequence[str]) -> str:
        """The one plate that the texts name."""
        names = list(dict.fromkeys(name for text in texts for name in plates_named_in(text)))
        if not names:
            example = f", such as {self._plates[-1]}" if self._plates else ""
            raise _Unclear(f"no plate of ours is named; give its name from the request{example}")
        if len(names) > 1:
            raise _Unclear(f"the plates {listed(names)} are all named; name only its own")
        if names[0] not in self._plates:
            raise _Unclear(f"the plate {names[0]} was not requested; check its name")
        return names[0]

    def _plate_of(self, block: Block, file: str, is_alone: bool) -> str:
        """The name of a sheet or a file counts only if it has one table. All names must agree."""
        outer = [text for text in (block.place, file) if len(plates_named_in(text)) == 1]
        return self._plate_in([*block.titles, *([*block.below, *outer] if is_alone else [])])

    def _code(self, plate: str, well: str) -> str:
        return self.codes.get((plate, well), f"{plate} {well}")

    def _of_tables(self, file: str, found: Contents, by_id: Wanted, has_ids: bool) -> Contents:
        places = Counter(block.place for block in found.blocks)
        unnamed: list[tuple[Block, list[str]]] = []
        for block in found.blocks:
            fields = [Field(k, column) for k, column in enumerate(block.columns)]
            fields = [field for field in fields if not field.is_named(self._other_columns)]
            plates = [
                field
                for field in fields
                if field.is_named(vocabulary.PLATE_NAMES)
                or (not has_ids and any(map(plates_named_in, field.filled)))
            ]
            wells, used = _well_texts(fields, len(block.lines))
            if has_ids:
                self._check_places(block, plates, wells, by_id)
            else:
                is_alone = places[block.place] == 1
                codes = self._codes(block, plates, wells, file * (len(places) == 1), is_alone)
                block.columns.append(Column(self._design.pool.id, cells=list(codes)))
                unnamed += [] if plates else [(block, codes)]
            for field in (*plates, *used):  # emptied, as lab.ignore may count the columns
                if not field.is_named(self._design.lab.accept):
                    field.column.cells = [None] * len(block.lines)
        counts = Counter(code for _, codes in unnamed for code in codes if code)
        for block, codes in unnamed:
            reason = "this well comes twice, perhaps from two plates; add a column 'plate'"
            _reject(block, {k: reason for k, code in enumerate(codes) if counts[code] > 1})
        return found

    def _check_places(
        self, block: Block, plates: list[Field], wells: list[str], by_id: Wanted
    ) -> None:
        """An id and a well of one of our plates must not say different things."""
        ids, wrong = block.find(self._design.pool.id, by_id)[0].cells, {}
        sent = set(self.codes.values())
        for row, (cell, well) in enumerate(zip(ids, wells, strict=True)):
            names = [name for field in plates for name in plates_named_in(field.texts[row])]
            place = well_place(well, self._size)
            if place and len(names) == 1 and names[0] in self._plates and cell_text(cell) in sent:
                code = self._code(names[0], well_name(*place))
                if code != cell_text(cell):
                    wrong[row] = (
                        f"the request has another id in well {well} of {names[0]}; correct the id "
                        "or the well, or leave the wells out"
                    )
        _reject(block, wrong)

    def _codes(
        self, block: Block, plates: list[Field], wells: list[str], file: str, is_alone: bool
    ) -> list[str]:
        codes, wrong = [], {}
        for row, well in enumerate(wells):
            try:
                if (place := well_place(well, self._size)) is None:
                    rows, columns = SHAPES[self._size]
                    last = well_name(rows - 1, columns - 1)
                    raise _Unclear(f"{well[:40]!r} is not a well; name one from A01 to {last}")
                texts = [field.texts[row] for field in plates]
                plate = self._plate_in(texts) if plates else self._plate_of(block, file, is_alone)
                codes.append(self._code(plate, well_name(*place)))
            except _Unclear as error:
                wrong[row] = str(error)
        _reject(block, wrong)
        return codes

    def _of_grids(self, file: str, found: Contents) -> Contents:
        """One unclear grid holds its whole sheet, since the names may stand under the grids."""
        with_results = self._without_maps(found.blocks)
        sheets = [list(own) for _, own in groupby(with_results, lambda block: block.place)]
        read = [[self._named(g, file * (len(sheets) == 1), own) for g in own] for own in sheets]
        counts = Counter(name for own in read for name in own)
        blocks = []
        for grids, names in zip(sheets, read, strict=True):
            problems = [
                str(name) if isinstance(name, _Unclear) else _twice(name[0]) * (counts[name] > 1)
                for name in names
            ]
            for grid, name, problem in zip(grids, names, problems, strict=True):
                if any(problems) and not problem:
                    problem = "another grid beside it is not plainly named; mend that one"
                blocks.append(self._of_grid(grid, name, problem))
        return Contents(blocks, found.notes)

    def _without_maps(self, grids: list[Block]) -> list[Block]:
        """A grid with no result, such as a plate map, only lends its text to its neighbour."""
        labels = [one.label for one in self.designs]
        words = {
            cell_text(w).casefold() for one in labels for w in (*one.known_words(), *one.words)
        }

        def has_results(grid: Block) -> bool:
            texts = (cell_text(cell).casefold() for cell in grid.columns[1].cells)
            return any(text in words or looks_numeric(text) for text in texts)

        def plates(grid: Block) -> set[str]:
            return {name for text in grid.titles for name in plates_named_in(text)}

        maps = [not (grid.bad_rows or has_results(grid)) for grid in grids]
        if all(maps):
            return grids
        kept: list[Block] = []
        above: list[str] = []
        for k, (grid, is_map) in enumerate(zip(grids, maps, strict=True)):
            later = [one for one in grids[k + 1 : k + 2] if one.place == grid.place]
            earlier = [one for one in kept[-1:] if one.place == grid.place]
            # Under a plate's name of its own, it is that plate's grid, though not yet filled in.
            is_of_another = bool(plates(grid) - set().union(*map(plates, earlier + later)))
            if not is_map or (is_of_another and all(map(plates, later)) and (earlier or later)):
                kept.append(replace(grid, titles=[*above, *grid.titles]))
                above = []
            elif later and (not earlier or not plates(later[0])):
                above += grid.titles
            else:
                for one in earlier if not later else []:
                    one.below = [*above, *grid.titles, *grid.below]
                above = []
        return kept

    def _named(self, grid: Block, file: str, beside: list[Block]) -> tuple[str, int] | _Unclear:
        """The grid's plate, and the number of its label."""
        try:
            plate, texts = self._plate_of(grid, file, len(beside) == 1), [*grid.titles, grid.place]
            self._plate_in([plate, *grid.below])
        except _Unclear as error:
            return _Unclear(f"{error}, in the text above the grid")
        if len(self.designs) == 1:
            return plate, 0
        numbers = [k for k, one in enumerate(self.designs) if _says_label(texts, label_names(one))]
        if len(numbers) != 1:
            columns = listed(one.label.column for one in self.designs)
            return _Unclear(f"the text above it must name just one of the labels {columns}")
        return plate, numbers[0]

    def _of_grid(self, grid: Block, name: tuple[str, int] | _Unclear, problem: str) -> Block:
        plate, label = ("", 0) if isinstance(name, _Unclear) else name
        ids, values = Column(self._design.pool.id), Column(self.designs[label].label.column)
        empty = Block(grid.place, columns=[ids, values], bad_rows=grid.bad_rows)
        if grid.bad_rows:
            return empty
        wells, cells = (column.cells for column in grid.columns)
        if problem := problem or self._misfit(plate, list(map(str, wells)), cells):
            reason = f"the grid with its row A here was not read: {problem}"
            return replace(empty, bad_rows=[BadRow(grid.lines[0], "", reason, Code.UNCLEAR_WELL)])
        ids.cells, values.cells = [self._code(plate, str(well)) for well in wells], cells
        values.looks = grid.columns[1].looks
        # Its text may state a unit, as a table's title or footnote may.
        grid = replace(grid, columns=[ids, values], titles=[*grid.titles, *grid.below])
        spare = (k for k, well in enumerate(wells) if (plate, well) not in self.codes)
        grid.remove_rows({k for k in spare if not cell_text(cells[k])})
        return grid

    def _misfit(self, plate: str, wells: list[str], cells: list[object]) -> str:
        if len(wells) != self._size:
            return f"it has {len(wells)} wells, and {plate} has {self._size}; send that plate's"
        kinds = Counter(
            ((plate, well) in self.codes, bool(cell_text(cell)))
            for well, cell in zip(wells, cells, strict=True)
        )
        if kinds[True, False] and kinds[False, True]:
            return (
                f"it has values in wells of {plate} that hold nothing, and none in some that are "
                "used; check that it is this plate, the right way round"
            )
        return ""


def _twice(plate: str) -> str:
    return f"{plate} has several grids; keep the one with its results"


def _reject(block: Block, reasons: dict[int, str]) -> None:
    for row, reason in reasons.items():
        text = ", ".join(filter(None, (cell_text(column.cells[row]) for column in block.columns)))
        block.bad_rows.append(BadRow(block.lines[row], text[:200], reason, Code.UNCLEAR_WELL))
    block.remove_rows(reasons)


def _well_texts(fields: list[Field], count: int) -> tuple[list[str], list[Field]]:
    """Each of `count` rows' well, or "" where that is not clear, and the columns that gave it.

    Beside a column of names such as B7, one that only counts the wells is passed over.
    """
    used = [field for field in fields if field.is_named(vocabulary.WELL_NAMES)]
    if named := [field for field in used if not field.is_numeric]:
        each = zip(*(field.texts for field in named), strict=True)
        return [own[0] if len(set(own)) == 1 else " or ".join(own) for own in each], used
    rows = [field for field in fields if field.is_named(["row"]) and not field.is_numeric]
    columns = [field for field in fields if field.is_named(["column", "col"])]
    if len(rows) == len(columns) == 1:
        pairs = zip(rows[0].texts, columns[0].texts, strict=True)
        return [row + category(column) for row, column in pairs], [*used, *rows, *columns]
    return (used[0].texts if used else [""] * count), used


def _says_label(texts: Sequence[str], names: Sequence[str]) -> bool:
    """Whether a text has one of a label's names as a word of its own."""
    pattern = re.compile(rf"(?i)(?<!\w)(?:{'|'.join(map(re.escape, names))})(?!\w)")
    return any(map(pattern.search, texts))
