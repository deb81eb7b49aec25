"""Read `lab.controls`: reference items whose values are known."""

from pathlib import Path

import pandas as pd

from opal_lib.config.loading import resolve
from opal_lib.config.schema import Design, LabelDesign
from opal_lib.core.errors import OpalError
from opal_lib.lab.request.lines import Control
from opal_lib.lab.values.known_labels import columns_beside_label, read_known_labels
from opal_lib.labels.base import Status
from opal_lib.pool.columns import text_column
from opal_lib.pool.reading import check_rows_are_whole, sorted_ids
from opal_lib.pool.sources import read_source
from opal_lib.tables.table import Table, Wanted

_MOST_CONTROLS = 1000


def read_controls(design: Design, folder: Path | None) -> list[Control]:
    if not (given := design.lab.controls):
        return []
    sent = list(dict.fromkeys([*design.pool.send, *design.pool.media.values()]))
    wanted = Wanted(
        [design.pool.id, *(label.column for label in design.labels), *sent],
        [name for own in design.each_label() for name in columns_beside_label(own)],
        encoding=design.pool.encoding,
    )
    source = resolve(given, folder) if isinstance(given, str) else pd.DataFrame(given, dtype=object)
    table = read_source(source, wanted, "table of lab.controls")[0]
    check_rows_are_whole(table)
    most = design.lab.plate // 2 if design.lab.plate else _MOST_CONTROLS
    if len(table.lines) > most:
        raise OpalError(
            f"{table.name} has {len(table.lines):,} controls, and each goes into every "
            f"{'plate' if design.lab.plate else 'request'}. Keep {most:,} or fewer."
        )
    ids, order = sorted_ids(table, design.pool.id)
    cells = {name: text_column(table.column(name)).tolist() for name in sent}
    known = [_known_values(table, own) for own in design.each_label()]
    return [
        Control(
            name,
            {column: texts[row] for column, texts in cells.items()},
            labels=[own[row][0] for own in known],
            readouts=[own[row][1] for own in known],
            texts=[own[row][2] for own in known],
        )
        for name, row in zip(ids, order.tolist(), strict=True)
    ]


def _known_values(table: Table, design: LabelDesign) -> list[tuple[float, float | None, str]]:
    found, label, conventions = [], design.label, dict[str, str]()
    for row, entry in enumerate(read_known_labels(table, design, conventions)):
        reading = entry.reading
        if entry.status is not Status.VALUE or reading.label is None or reading.censored:
            why = f" ({reading.reason})" if reading.reason else ""
            raise OpalError(
                f"{table.place(row)} has {entry.text!r} in {label.column!r}, which is no known "
                f"value{why}. Give every control its value."
            )
        found.append((reading.label, reading.readout, entry.text))
    if "unit" in conventions and not label.declared_unit:
        raise OpalError(
            f"{table.name} gives {label.column!r} in {conventions['unit']}, but the lab might use "
            "another unit. Set label.unit."
        )
    return found
