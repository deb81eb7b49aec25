"""Write what the lab reads. All of it follows from the ledger, so it can be written again."""

import json
from typing import TYPE_CHECKING

import numpy as np

from opal_lib.campaign.machine import Machine
from opal_lib.campaign.state import Round
from opal_lib.store.bookmarks import RECEIPTS_WRITTEN
from opal_lib.store.ledger import Event
from opal_lib.tables.writing import csv_bytes

if TYPE_CHECKING:
    import pandas as pd


def request_table(machine: Machine, rounds: list[Round]) -> "pd.DataFrame":
    """Sorted by id: the order of the draw would hint at the predictions."""
    from opal_lib.pool.reading import SEND_PREFIX

    design = machine.state.design
    rows = np.array([row for round_ in rounds for row in round_.drawn.data["rows"]], np.intp)
    send = [name for name in dict.fromkeys(design.pool.send) if name != design.pool.id]
    table = machine.pool.frame.iloc[rows][[design.pool.id, *(SEND_PREFIX + n for n in send)]]
    table = table.set_axis([design.pool.id, *send], axis=1)
    return table.sort_values(design.pool.id, ignore_index=True).assign(
        **{design.label.column: None}
    )


def request_bytes(machine: Machine, round_: Round) -> bytes:
    table = request_table(machine, [round_])
    return csv_bytes(list(table.columns), table.itertuples(index=False))


def unpublished(machine: Machine) -> list[Round]:
    present = {entry.key for entry in machine.store.entries("requests/")}
    return [round_ for round_ in machine.state.open_rounds if round_.request_key not in present]


def publish_requests(machine: Machine) -> list[Round]:
    rounds = unpublished(machine)
    machine.store.prepare("inbox")
    for round_ in rounds:
        machine.store.create(round_.request_key, request_bytes(machine, round_))
    return rounds


def receipts_due(machine: Machine) -> list[Event]:
    news = machine.ledger.events[RECEIPTS_WRITTEN.read(machine.store) :]
    return [event for event in news if event.type == "results_read" and event.data["receipts"]]


def publish_receipts(machine: Machine) -> None:
    for event in receipts_due(machine):
        for key, text in json.loads(machine.load(event.data["receipts"])).items():
            machine.store.write(key, text.encode())
        RECEIPTS_WRITTEN.write(machine.store, event.sequence)
