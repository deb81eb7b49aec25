"""The rows under one header, with every column that the file has."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from opal_lib.tables.table import BadRow, Table, Wanted


@dataclass
class Column:
    name: str  # empty if the column has no header
    subheading: str = ""  # from a second header row, or a row of units
    cells: list[object] = field(default_factory=list)
    merged: set[int] = field(default_factory=set)  # rows that only repeat a merged cell
    uncertain_text: bool = False  # U+FFFD stands for bytes whose code page is not known
    plain_names: tuple[str, ...] = ()  # such as "label" for "Answer.label"
    looks: dict[int, str] = field(default_factory=dict)  # by row, as in `SheetRow`


@dataclass
class Block:
    place: str = ""  # such as "sheet 'Plate 2'", or the name of an archive's member
    titles: list[str] = field(default_factory=list)  # the rows above the header
    columns: list[Column] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)  # each row's place in the file
    bad_rows: list[BadRow] = field(default_factory=list)
    decimal_hint: str | None = None
    short_lines: list[int] = field(default_factory=list)  # rows that end before a wanted column
    below: list[str] = field(default_factory=list)  # the rows under the last of some grids

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def plain_names(self) -> list[tuple[str, ...]]:
        return [column.plain_names for column in self.columns]

    def find(self, name: str, wanted: Wanted) -> list[Column]:
        """The columns that match `name` best. See `Wanted.places`."""
        return [self.columns[k] for k in wanted.places(name, self.names, self.plain_names)]

    def remove_rows(self, rows: Collection[int]) -> None:
        """Remove rows by their index."""
        if not rows:
            return
        kept = [k for k in range(len(self.lines)) if k not in rows]
        self.lines = [self.lines[k] for k in kept]
        for column in self.columns:
            column.cells = [column.cells[k] for k in kept]
            column.merged = {new for new, old in enumerate(kept) if old in column.merged}
            column.looks = {
                k: column.looks[old] for k, old in enumerate(kept) if old in column.looks
            }


@dataclass
class Contents:
    blocks: list[Block]
    notes: list[str] = field(default_factory=list)  # parts of the file that were not read


def table_of(contents: Contents, wanted: Wanted) -> Table:
    """The wanted columns of all the blocks, one block under another."""
    blocks = contents.blocks
    if not wanted.required:  # the table, and not a cover note
        largest = max(blocks, key=lambda block: len(block.lines))
        blocks = [block for block in blocks if block.names == largest.names]
    positions = [wanted.locate(block.names, block.plain_names) or {} for block in blocks]
    names = list(dict.fromkeys(name for found in positions for name in found))

    def column(name: str) -> pd.Series:
        cells: list[object] = []
        for block, found in zip(blocks, positions, strict=True):
            cells += (
                block.columns[found[name]].cells if name in found else [None] * len(block.lines)
            )
        return pd.Series(cells, dtype=object)

    table = Table(
        names,
        column,
        np.concatenate([np.array(block.lines, int) for block in blocks]),
        bad_rows=[bad for block in blocks for bad in block.bad_rows],
        short_lines=[line for block in blocks for line in block.short_lines],
        decimal_hint=blocks[0].decimal_hint,
        notes=contents.notes,
    )
    for name, position in positions[0].items():
        if subheading := blocks[0].columns[position].subheading:
            table.subheadings[name] = subheading
    return table
