"""Find results that are in the store, but that intake cannot take yet."""

import csv
import io
from contextlib import suppress

from opal_lib.campaign.intake.contents import ContentMatcher
from opal_lib.core.errors import StoreError
from opal_lib.events.state import State
from opal_lib.lab.verdicts.receipts import INBOX
from opal_lib.store import artifacts
from opal_lib.store.base import Store, StoredFile
from opal_lib.tables.table import RESULT_LIMITS

REQUESTS = "requests/"


def misplaced_results(store: Store, state: State) -> dict[StoredFile, str]:
    """Files under a temporary name, and requests that were filled in, each with what to do."""
    found = {
        entry: f"{store.address(entry.key)} has the name of a copy that is not finished, so it "
        "is not read. Wait for the copy to end, or else rename or delete the file."
        for entry in store.delivered(INBOX)
        if entry.is_unfinished
    }
    return found | {
        entry: f"{store.address(entry.key)} has results filled in, but nothing is read from that "
        f"folder. Move the file to {store.address(INBOX)}."
        for entry in _filled_requests(store, state)
    }


def still_being_written(store: Store, entry: StoredFile) -> str:
    return (
        f"{store.address(entry.key)} is still being written. Wait for the copy to end, or close "
        "the program that has the file open."
    )


def _filled_requests(store: Store, state: State) -> list[StoredFile]:
    """The files beside the requests that have a result for a row that still awaits one."""
    awaited = {row_id for round_ in state.rounds for row_id in state.outstanding(round_)}
    if not (awaited := awaited - {held.id for held in state.held}):
        return []
    of_no_use = {key for one in state.rounds for key in (one.tasks_key, one.config_key)}
    of_no_use |= {one.request_key for one in state.rounds if awaited.isdisjoint(one.ids)}
    delivered = {one.copy["sha256"] for one in state.deliveries.all if one.copy}
    matcher, found = ContentMatcher(store, state), []
    for entry in store.top_entries(REQUESTS):
        if entry.is_clutter or entry.key in of_no_use or entry.size > RESULT_LIMITS.file_bytes:
            continue
        with suppress(StoreError):
            data = store.read(entry.key) or b""
            if _is_blank(state, data) or artifacts.sha256(data) in delivered:
                continue
            found += [entry] if awaited & matcher.read_alone(entry.key, data).ids else []
    return found


def _is_blank(state: State, data: bytes) -> bool:
    """Whether this is a request as it was written, which is far quicker to tell than to read."""
    columns = [label.column for label in state.design.labels]
    with suppress(csv.Error):
        rows = csv.DictReader(io.StringIO(data.decode("utf-8-sig", "replace")))
        if set(columns) <= set(rows.fieldnames or ()):
            return not any(row[column] for row in rows for column in columns)
    return False
