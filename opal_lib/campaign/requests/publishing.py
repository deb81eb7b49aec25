"""The requests that the lab reads. They follow from the ledger, so they can be written again."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from opal_lib.campaign.requests.sent_rows import sent_rows
from opal_lib.campaign.stored import StoredCampaign
from opal_lib.columns.headings import split_unit
from opal_lib.columns.names import column_key
from opal_lib.events.state import Round, State
from opal_lib.lab.request.lines import RequestLine
from opal_lib.store.base import Store
from opal_lib.tables.writing import csv_bytes

if TYPE_CHECKING:
    import pandas as pd

    from opal_lib.pool.pool import Pool


def request_table(state: State, pool: "Pool", rounds: Sequence[Round]) -> "pd.DataFrame":
    import pandas as pd

    from opal_lib.pool.reading import sent_column

    design, rows = state.design, sent_rows(state, pool, rounds)
    names = [design.pool.id, *(design.pool.send or design.pool.media.values())]
    table = pd.DataFrame({name: sent_column(rows, design, name) for name in names})
    if design.lab.plate:
        table.insert(1, "plate", [line.plate for round_ in rounds for line in round_.lines])
        table.insert(2, "well", [line.well for round_ in rounds for line in round_.lines])
    for label, unit in zip(design.labels, rounds[-1].units, strict=True):
        table[label.column] = None
        # A name such as IC50_uM shows its unit already.
        if unit and not split_unit(label.column)[1]:
            is_plain = len(design.labels) == 1 and "unit" not in map(column_key, table.columns)
            table["unit" if is_plain else f"{label.column} unit"] = unit
    return table


def request_bytes(state: State, pool: "Pool", round_: Round) -> bytes:
    table = request_table(state, pool, [round_])
    return csv_bytes(list(table.columns), table.itertuples(index=False))


def blinding_bytes(round_: Round) -> bytes:
    return csv_bytes(RequestLine._fields, round_.lines)


def _absent_keys(store: Store, state: State) -> set[str]:
    keys = {round_.request_key for round_ in state.open_rounds}
    if state.design.lab.label_studio:
        keys |= {key for r in state.open_rounds for key in (r.config_key, r.tasks_key)}
    if state.design.lab.is_blind:
        keys |= {round_.blinding_key for round_ in state.open_rounds}
        keys -= {entry.key for entry in store.top_entries("blinding/")}
    return keys - {entry.key for entry in store.top_entries("requests/")}


def unpublished(store: Store, state: State) -> list[Round]:
    absent = _absent_keys(store, state)
    return [
        r
        for r in state.open_rounds
        if absent & {r.request_key, r.config_key, r.tasks_key, r.blinding_key}
    ]


def publish(campaign: StoredCampaign) -> list[str]:
    """Write what is not there yet of each open round's request. Gives the new files' addresses."""
    store, state = campaign.store, campaign.state
    absent, written = _absent_keys(store, state), []
    store.prepare("inbox")
    for round_ in (r for r in state.open_rounds if r.blinding_key in absent):
        store.create(round_.blinding_key, blinding_bytes(round_))
    for round_ in (r for r in state.open_rounds if r.request_key in absent):
        store.create(round_.request_key, request_bytes(state, campaign.pool, round_))
        written.append(round_.request_key)
    for round_ in (r for r in state.open_rounds if absent & {r.config_key, r.tasks_key}):
        from opal_lib.campaign.requests.label_studio import write_tasks

        write_tasks(campaign, round_)
        written.append(round_.tasks_key)
    return list(map(store.address, written))
