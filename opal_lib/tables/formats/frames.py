"""DataFrames as blocks."""

import numpy as np
import pandas as pd

from opal_lib.tables.block import Block, Column
from opal_lib.tables.cells import cell_text
from opal_lib.tables.exports.answers import is_export_header
from opal_lib.tables.structure.headers import read_header
from opal_lib.tables.structure.records import block_of_records
from opal_lib.tables.table import Scan, with_named_index


def frame_block(frame: pd.DataFrame, scan: Scan) -> Block:
    frame, wanted = with_named_index(frame), scan.wanted
    names = [cell_text(name) for name in frame.columns]
    subheadings = [""] * len(names)
    if frame.columns.nlevels == 2:
        upper, lower = (list(frame.columns.get_level_values(k)) for k in range(2))
        header = read_header(upper, lower, [], wanted)
        names, subheadings = header.names, header.subheadings
        if not wanted.is_met_by(names):
            names, subheadings = list(map(cell_text, upper)), list(map(cell_text, lower))
    cells = [_cells(frame.iloc[:, k]) for k in range(len(names))]
    is_nested = any(isinstance(cell, list | dict) for column in cells for cell in column)
    if is_export_header(names) or (is_nested and len(set(names)) == len(names)):
        records = (dict(zip(names, row, strict=True)) for row in zip(*cells, strict=True))
        return block_of_records(enumerate(records, start=1), scan)
    if not wanted.is_met_by(names):
        raise wanted.not_found([names])
    scan.count_rows(len(frame))
    columns = [Column(*column) for column in zip(names, subheadings, cells, strict=True)]
    return Block(columns=columns, lines=list(range(1, len(frame) + 1)))


def _cells(column: pd.Series) -> list[object]:
    if column.dtype == np.float32:  # widening 0.1 would give 0.10000000149
        return [float(str(value)) for value in column.to_numpy()]
    return [_plain(cell) for cell in column] if column.dtype == object else column.tolist()


def _plain(cell: object) -> object:
    """Arrow hands over lists as arrays, also inside records."""
    if isinstance(cell, np.ndarray | list):
        return [_plain(item) for item in (cell.tolist() if isinstance(cell, np.ndarray) else cell)]
    return {key: _plain(item) for key, item in cell.items()} if isinstance(cell, dict) else cell
