"""Play the lab, from the label column of the pool's own file."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from opal_lib.columns.headings import split_unit
from opal_lib.config.schema import Design, LabelDesign
from opal_lib.core.arrays import Floats
from opal_lib.core.errors import OpalError
from opal_lib.lab.request.lines import Control, RequestLine
from opal_lib.lab.values.entries import Entry
from opal_lib.lab.values.known_labels import columns_beside_label, read_known_labels
from opal_lib.labels.base import Label, Status
from opal_lib.pool.columns import text_column
from opal_lib.pool.sample import read_rows_with_ids
from opal_lib.pool.sources import StreamedPool, read_source
from opal_lib.tables.cells import looks_numeric
from opal_lib.tables.table import UnreadableTable, Wanted
from opal_lib.tables.writing import csv_bytes


class SampledIds(NamedTuple):
    """The rows that `pool.max_rows` kept. No other row's label is held in memory."""

    ids: pd.Series | pd.Index
    seed: int


@dataclass(frozen=True)
class AnswerKey:
    """Every row's result. A cell that gives no label is played as a failed assay."""

    design: LabelDesign
    ids: pd.Index
    codes: np.ndarray  # each row's place in `cells` and `values`
    cells: list[object]
    values: Floats

    @classmethod
    def read(
        cls, design: LabelDesign, source: str | pd.DataFrame, only: SampledIds | None = None
    ) -> "AnswerKey":
        label, wanted = design.label, _wanted(design)
        with _needing_labels():
            if only is None:
                table, _ = read_source(source, wanted, "pool")
            else:
                table = read_rows_with_ids(source, wanted, *only)
        entries = read_known_labels(table, design, is_replayed=True)
        if not any(entry.status is Status.VALUE for entry in entries):
            held = (entry.reading.reason for entry in entries if entry.status is Status.HELD)
            reason = next(held, "it is empty")
            raise OpalError(f"{table.name} has no usable label in {label.column!r}: {reason}.")
        played = [_played(entry, label) for entry in entries]
        codes, levels = pd.factorize(pd.Series(played, dtype=object))
        cells, values = list(levels), np.empty(len(levels))
        values[codes] = [np.nan if e.reading.label is None else e.reading.label for e in entries]
        ids = pd.Index(text_column(table.column(design.pool.id)))
        first = ~ids.duplicated()
        return cls(design, ids[first], codes[first], [*cells, "failed"], np.append(values, np.nan))

    def places(self, ids: Iterable[str]) -> np.ndarray:
        positions = self.ids.get_indexer(ids)
        return np.where(positions < 0, -1, self.codes[positions])

    def results(self, ids: list[str]) -> list[object]:
        """The cells that the lab would write for `ids`."""
        return self.written([self.cells[place] for place in self.places(ids)])

    def written(self, cells: list[object]) -> list[object]:
        label = self.design.label
        if label.decimal == ",":
            cells = [str(c).replace(".", ",") if isinstance(c, float) else c for c in cells]
        if label.unit and split_unit(label.column)[1]:  # the header's unit may be another
            cells = [f"{c} {label.unit}" if looks_numeric(str(c)) else c for c in cells]
        return cells


class SimulatedLab:
    """Answers requests from the pool's own label columns."""

    def __init__(
        self, design: Design, source: str | pd.DataFrame, only: SampledIds | None = None
    ) -> None:
        self._header = [design.pool.id, *(label.column for label in design.labels)]
        self.keys = [AnswerKey.read(own, source, only) for own in design.each_label()]

    def result_file(self, ids: list[str]) -> bytes:
        return csv_bytes(
            self._header, zip(ids, *(key.results(ids) for key in self.keys), strict=True)
        )

    def request_file(self, lines: list[RequestLine], controls: list[Control]) -> bytes:
        """A repeat gets its row's result again, and a control its known value."""
        by_id, columns = {control.id: control for control in controls}, []
        for number, key in enumerate(self.keys):
            cells = key.results([line.id for line in lines])
            for place, line in enumerate(lines):
                if line.role == "control":
                    readout, text = by_id[line.id].readouts[number], by_id[line.id].texts[number]
                    cell = text if readout is None else _as_readout(readout, key.design.label)
                    cells[place] = key.written([cell])[0]
            columns.append(cells)
        return csv_bytes(self._header, zip((line.code for line in lines), *columns, strict=True))


def check_label_columns(design: Design, source: str | pd.DataFrame) -> None:
    """Refuse a pool that lacks a label's column. Only its first rows are read."""
    with _needing_labels():
        for own in design.each_label():
            next(StreamedPool(source, _wanted(own)).pieces())


def _wanted(design: LabelDesign) -> Wanted:
    required, optional = [design.pool.id, design.label.column], columns_beside_label(design)
    return Wanted(required, optional, encoding=design.pool.encoding)


@contextmanager
def _needing_labels() -> Iterator[None]:
    try:
        yield
    except UnreadableTable as error:
        raise OpalError(f"{error} Replay and simulation need the pool's labels.") from None


def _played(entry: Entry, settings: Label) -> object:
    """A cell that reads as the entry does, with no other column beside it."""
    reading = entry.reading
    if reading.label is None and not reading.censored:
        return "failed"
    if entry.bound is not None:
        mark = settings.decimal or "."
        return entry.bound.sign + f"{entry.bound.limit:.12e}".replace(".", mark)
    if reading.readout is None:
        return entry.text
    return _as_readout(reading.readout, settings)


def _as_readout(readout: float, settings: Label) -> object:
    """Under a threshold, a readout of 0 or 1 must not be taken for an answer."""
    could_be_answer = settings.threshold is not None and readout in (0, 1)
    return f"{readout:.1f}" if could_be_answer else readout
