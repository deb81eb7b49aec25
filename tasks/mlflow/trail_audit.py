"""Compare the audit trail in MLflow with the ledger. Reads only."""

import json
import tempfile
from collections.abc import Iterator
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING

from opal_lib.campaign.audit.comparison import Discrepancy
from opal_lib.events.log import EventLog
from opal_lib.events.state import State
from opal_lib.events.types import RowsAdded
from opal_tasks.mlflow import datasets, trail
from opal_tasks.mlflow.trail import AUTHOR_TAG, DESCRIPTION_TAG, RECEIPTS, TABLES, TRAIL_TAG

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run


def compare_trail(
    client: "MlflowClient", run: "Run", log: EventLog, through: int, covered: int
) -> None:
    """The record covers `through` events, and its trail `covered` of them.

    What those events call for must be there. Anything more, as a write that was interrupted leaves,
    must follow from the later events.
    """
    # A release that writes no trail cannot read an event that has an author.
    if covered > through or (covered < through and any(e.author for e in log.events[:through])):
        raise Discrepancy(
            f"In MLflow, the campaign's tag {TRAIL_TAG} is {run.data.tags.get(TRAIL_TAG)}; the "
            f"rest of the record gives {through}."
        )
    if (author := log.state.started.author) or covered:
        _compare_author(run, author)
    _compare_datasets(run, log, covered)
    files = _download(client, run, {RECEIPTS, *TABLES})
    _compare_receipts(files, log, covered)
    _compare_tables(files, log, covered)
    if covered == through:  # otherwise an earlier release has written these since
        _compare_tags(run, log, covered)


def _compare_author(run: "Run", author: str | None) -> None:
    for found in (run.data.tags.get(AUTHOR_TAG), *([run.info.user_id] if author else [])):
        if found != author:
            raise Discrepancy(
                f"In MLflow, the campaign's author is {found!r}; the ledger gives {author!r}."
            )


def _compare_datasets(run: "Run", log: EventLog, covered: int) -> None:
    found = [one.dataset for one in run.inputs.dataset_inputs] if run.inputs else []
    for event in (event for event in log.events if isinstance(event, RowsAdded)):
        for snapshot in datasets.snapshots(event, run.info.run_id):
            own = [dataset for dataset in found if dataset.name == snapshot.name]
            found = [dataset for dataset in found if dataset.name != snapshot.name]
            if not own and event.sequence <= covered:
                raise Discrepancy(f"In MLflow, the campaign lacks its dataset {snapshot.name}.")
            for dataset in own:
                expected = datasets.dataset_fields(log.store, snapshot)
                # The store may have been moved or copied since.
                del expected["source_type"]
                if dataset.source.endswith(json.dumps(snapshot.artifact["key"])[1:] + "}"):
                    del expected["source"]
                for field, value in expected.items():
                    _same(
                        f"the {field} of the dataset {dataset.name}", getattr(dataset, field), value
                    )
    if found and covered:
        raise Discrepancy(f"In MLflow, the dataset {found[0].name!r} is not in the ledger.")


def _download(client: "MlflowClient", run: "Run", names: set[str]) -> dict[str, bytes]:
    with tempfile.TemporaryDirectory() as folder:
        for name in names & {one.path for one in client.list_artifacts(run.info.run_id)}:
            client.download_artifacts(run.info.run_id, name, folder)
        paths = (path for path in Path(folder).rglob("*") if path.is_file())
        return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def _compare_receipts(files: dict[str, bytes], log: EventLog, covered: int) -> None:
    unknown = {name for name in files if name.startswith(f"{RECEIPTS}/")}
    for event in log.events:
        for name, expected in trail.receipts(log.store, event).items():
            unknown.discard(name)
            if name in files or event.sequence <= covered:
                _same_file(name, files.get(name), expected)
    if unknown:
        raise Discrepancy(f"In MLflow, {min(unknown)} is not a receipt that the ledger has.")


def _states_from(log: EventLog, first: int) -> Iterator[State]:
    """One object, after each event from the `first` on."""
    yield (state := State.of(log.events[:first]))
    for event in log.events[first:]:
        state.apply(event)
        yield state


def _compare_tables(files: dict[str, bytes], log: EventLog, covered: int) -> None:
    """The tables are written whole before the tag that says how far they go."""
    states = _states_from(log, max(covered, 1))
    state = next(states)
    due = trail.tables(log.events[: state.sequence], state)
    unmatched = [n for n in due if files.get(n) != due[n] and (covered or n in files)]
    while unmatched and (later := next(states, None)):
        tables = trail.tables(log.events[: later.sequence], later)
        unmatched = [name for name in unmatched if files.get(name) != tables[name]]
        due = due if covered else tables
    for name in unmatched:
        _same_file(name, files.get(name), due[name])


def _compare_tags(run: "Run", log: EventLog, covered: int) -> None:
    events = log.events[:covered]
    due = trail.tags(events, State.of(events)) if events else {DESCRIPTION_TAG: ""}
    for key, expected in due.items():
        what = "description" if key == DESCRIPTION_TAG else f"tag {key}"
        _same(f"the campaign's {what}", run.data.tags.get(key, ""), expected)


def _same_file(name: str, found: bytes | None, expected: bytes) -> None:
    if found is None:
        raise Discrepancy(f"In MLflow, the campaign lacks its file {name}.")
    _same(name, found.decode(errors="backslashreplace"), expected.decode())


def _same(what: str, found: str | None, expected: str) -> None:
    """Names the first line that differs."""
    lines = list(zip_longest((found or "").split("\n"), expected.split("\n")))
    for number, pair in enumerate(lines, start=1):
        if pair[0] != pair[1]:
            old, new = (repr(line.strip()[:300]) if line else "nothing" for line in pair)
            place = f", line {number}," if len(lines) > 1 else ""
            raise Discrepancy(f"In MLflow, {what}{place} has {old}; the ledger gives {new}.")
