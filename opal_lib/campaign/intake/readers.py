"""Set up the reader of the lab's files from a campaign's state."""

from contextlib import suppress
from functools import cache

import pandas as pd

from opal_lib.events.deliveries import FileVersion
from opal_lib.events.state import State
from opal_lib.lab.layout.plate_reader import PlateReader
from opal_lib.lab.layout.roles import Layout, wanted_results
from opal_lib.lab.reader import Reader
from opal_lib.lab.values.cells import Measurement
from opal_lib.lab.values.results_in_table import entries_of_table
from opal_lib.lab.verdicts.checker import ResultChecker
from opal_lib.store import artifacts
from opal_lib.store.base import Store
from opal_lib.tables.reader import read_blocks
from opal_lib.tables.table import RESULT_LIMITS, UnreadableTable


def reader_for(store: Store, state: State) -> Reader:
    """The reader gets a copy of the results so far, since nothing counts until it is recorded."""

    @cache
    def pool_ids() -> list[pd.Index]:
        from opal_lib.pool.pool import ids_in_snapshot

        snapshots = (artifacts.load(store, segment.snapshot) for segment in state.segments)
        return [ids_in_snapshot(snapshot, state.design.pool.id) for snapshot in snapshots]

    designs, lab = list(state.design.each_label()), state.design.lab
    keys = {line.code: line.key for line in state.lines} if lab.is_blind else None
    wells = {(line.plate, line.well): line.code for line in state.lines if lab.plate}
    return Reader(
        [
            ResultChecker(
                designs[number],
                keys or state.round_of,
                () if keys else state.with_lookalike,
                results.copy(),
                is_in_pool=lambda text: any(text in ids for ids in pool_ids()),
                unrecorded_units=cache(lambda: _unrecorded_units(store, state)),
                keys=keys,
            )
            for number, results in enumerate(state.label_results)
        ],
        PlateReader(designs, wells) if lab.plate else None,
    )


def for_rereading(reader: Reader, state: State, version: FileVersion) -> Reader:
    """An id that had not been requested when the file first came still counts as not requested."""
    rounds = state.rounds[: version.rounds]
    requested = {i for r in rounds for i in [line.code for line in r.lines] or r.ids}
    return reader.changed(requested=requested, rereading=True)


def _unrecorded_units(store: Store, state: State) -> list[str]:
    """Format 1 ignored units, so they are looked up in its copies of the lab's files."""
    in_use, found = state.label_results[0].unit_assumed.keys(), {}
    design = state.design.for_label(0)  # format 1 had only one label
    for version in [] if state.was_replaced else state.deliveries.versions:
        if version.format > 1 or not version.arrival.counts or version.file not in in_use:
            continue
        data = artifacts.load(store, version.copy)
        with suppress(UnreadableTable):
            for block in read_blocks(data, "", wanted_results(design), RESULT_LIMITS).blocks:
                for entry in entries_of_table(Layout(block, design, None), {}):
                    if isinstance(entry.value, Measurement) and entry.value.unit:
                        found[entry.value.unit] = True
    return list(found)
