"""Write what the lab reads. All of it follows from the ledger, so it can be written again."""

import json
from typing import TYPE_CHECKING

import numpy as np

from opal_lib.campaign.machine import Machine
from opal_lib.campaign.state import Round
from opal_lib.tables.writing import csv_bytes

if TYPE_CHECKING:
    import pandas as pd

# The last event whose receipts are known to be out. Losing it only costs a second writing.
_PROGRESS_KEY = "artifacts/receipts-written.txt"


def request_table(machine: Machine, rounds: list[Round]) -> "pd.DataFrame":
    """Sorted by id: the order of the draw would hint at the predictions."""
    from opal_lib.pool.reading import SEND_PREFIX

    design = machine.state.design
    rows = np.array([row for round_ in rounds for row in round_.drawn.data["rows"]], np.intp)
    send = [name for name in dict.fromkeys(design.pool.send) if name != design.pool.id]
    table = machine.pool.frame.iloc[rows][[design.pool.id, *(SEND_PREFIX + n for n in send)]]
    table = table.set_axis([design.pool.id, *send], axis=1)
    return table.sort_values(design.pool.id, ignore_index=True).assign(**{design.label.column: None})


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


def publish_receipts(machine: Machine) -> None:
    store, events = machine.store, machine.ledger.events
    noted = store.read(_PROGRESS_KEY) or b""
    done = int(noted) if noted.isdigit() else 0
    due = [e for e in events[done:] if e.type == "results_read" and e.data["receipts"]]
    for event in due:
        for key, text in json.loads(machine.load(event.data["receipts"])).items():
            store.write(key, text.encode())
    if due:
        store.write(_PROGRESS_KEY, str(due[-1].sequence).encode())
