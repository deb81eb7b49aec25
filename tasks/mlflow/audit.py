"""The audit's last part: compare MLflow's record with the ledger. Nothing is written.

Throughout, `through` is how many events the record covers, and `covered` how many its trail does.
"""

import json
import math
import tempfile
from collections.abc import Iterator, Mapping
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from opal_lib.campaign.audit.comparison import Discrepancy
from opal_lib.core.errors import OpalError
from opal_lib.events.log import EventLog
from opal_lib.events.state import State
from opal_lib.events.types import Checked, Event, RoundDrawn, RoundEvent, RowsAdded
from opal_lib.store.bookmarks import RECORDED
from opal_tasks.mlflow import connection, contents
from opal_tasks.mlflow.contents import (
    AUTHOR_TAG,
    DESCRIPTION_TAG,
    HEAD_TAG,
    RECEIPTS,
    ROUND_TAG,
    TABLES,
    THROUGH_TAG,
    TRAIL_TAG,
)

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run

_SKIP = "Pass --no-mlflow to audit the store alone."


class _Point(NamedTuple):
    """A metric's value after one event."""

    key: str
    step: int
    value: float
    is_due: bool  # whether the record claims to cover the event


def compare_with_mlflow(log: EventLog) -> str:
    """Say what was compared, or raise `Discrepancy` at the first value that disagrees."""
    try:
        return _compare(log)
    except OpalError:
        raise
    except Exception as error:
        raise OpalError(f"{connection.describe_failure(error)} {_SKIP}") from error


def _compare(log: EventLog) -> str:
    state, events, file = log.state, log.events, connection.database_file()
    runs: dict[int, Run] = {}
    if file is None or file.exists():
        client = connection.connect()
        if experiment := client.get_experiment_by_name(state.design.name):
            for run in connection.find_runs(client, experiment.experiment_id, state.uid):
                runs.setdefault(int(run.data.tags[ROUND_TAG]), run)
    if 0 not in runs:
        if not RECORDED.read(log.store):
            return "MLflow: not compared, as this campaign has never been recorded there."
        raise Discrepancy(
            f"MLflow at {connection.shown_uri()} has no record of this campaign. Set "
            f"MLFLOW_TRACKING_URI to where it is, or rebuild it with `opal record`. {_SKIP}"
        )
    tags = runs[0].data.tags
    through, covered = _count(tags, THROUGH_TAG), _count(tags, TRAIL_TAG)
    if through > len(events):
        raise Discrepancy(
            f"MLflow has seen {through} ledger events, but the store has {len(events)}: "
            "the ledger's tail was cut off."
        )
    if through and events[through - 1].hash != tags.get(HEAD_TAG):
        raise Discrepancy(
            f"Ledger event {through} is not the one that MLflow saw: it was rewritten."
        )
    if through:
        _compare_params(runs[0].data.params, contents.campaign_params(state))
    # A ledger with no checks may come from a release that wrote no tags about suspect results.
    if through == len(events) and any(isinstance(event, Checked) for event in events):
        _same_values("the campaign's tag", tags, contents.suspect_tags(state))
    _compare_trail(client, runs[0], log, through, covered)
    points = _points(events, through, covered)
    _compare_metrics(client, runs[0], points)
    for round_ in (r for r in state.rounds if r.drawn.sequence <= through):
        if round_.number not in runs:
            raise Discrepancy(f"MLflow has no run for round {round_.number}.")
        run = runs[round_.number]
        _compare_round(client, run, round_.drawn)
        _compare_metrics(client, run, [point for point in points if point.step == round_.number])
    behind = f" It is {len(events) - through} events behind." if through < len(events) else ""
    of_trail = " So do the author, datasets, decisions, deliveries, receipts and labels."
    if covered < through or not covered:
        of_trail = " `opal record` adds the datasets, decisions, receipts and labels that it lacks."
    return (
        f"MLflow: parameters, metrics, policies and hashes agree with the ledger.{of_trail}{behind}"
    )


def _count(tags: Mapping[str, str], key: str) -> int:
    if not (text := tags.get(key, "0")).isdecimal():
        raise Discrepancy(f"In MLflow, the campaign's tag {key} is {text!r}, which is no count.")
    return int(text)


def _compare_params(found: Mapping[str, str], stored: Mapping[str, str]) -> None:
    # An earlier release logged addresses with their credentials, so either form is accepted.
    others = {key: value for key, value in stored.items() if found.get(key) != value}
    safe = {key: contents.without_credentials(value) for key, value in others.items()}
    _same_values("the campaign's parameter", found, safe)


def _same_values(what: str, found: Mapping[str, object], expected: Mapping[str, object]) -> None:
    for key, value in expected.items():
        if found.get(key) != value:
            raise Discrepancy(
                f"In MLflow, {what} {key} is {found.get(key)}; the ledger gives {value}."
            )


def _compare_round(client: "MlflowClient", run: "Run", drawn: RoundDrawn) -> None:
    name = f"round {drawn.round}'s"
    _same_values(f"{name} parameter", run.data.params, contents.round_params(drawn))
    _same_values(f"{name} tag", run.data.tags, contents.round_tags(drawn))
    with tempfile.TemporaryDirectory() as folder:
        policy = Path(client.download_artifacts(run.info.run_id, "policy.json", folder)).read_text()
    _same_values(f"{name} policy field", json.loads(policy), contents.policy_document(drawn))


def _points(events: list[Event], through: int, covered: int) -> list[_Point]:
    points = [
        _Point(key, event.round, value, event.sequence <= through)
        for event in events
        if isinstance(event, RoundEvent)
        for key, value in contents.metrics(event).items()
    ]
    return points + [
        _Point(contents.TOTAL_METRIC, drawn.round, total, drawn.sequence <= covered)
        for drawn, total in contents.totals(events)
    ]


def _compare_metrics(client: "MlflowClient", run: "Run", of_run: list[_Point]) -> None:
    expected: dict[str, list[_Point]] = {}
    for point in of_run:
        expected.setdefault(point.key, []).append(point)

    def close(a: float, b: float) -> bool:
        return math.isclose(a, b, rel_tol=1e-12)

    for key, points in expected.items():
        found = [(m.step, m.value) for m in client.get_metric_history(run.info.run_id, key)]
        # MLflow keeps each metric's latest value in a table of its own, and shows that one.
        latest = [(None, run.data.metrics[key])] if key in run.data.metrics else []
        where = f"In MLflow's run {run.info.run_name}, the metric {key}"
        for step, value in found + latest:
            due = [point.value for point in points if step in (point.step, None)]
            if not any(close(value, v) for v in due):
                at = "" if step is None else f" at step {step}"
                gives = f"{due[-1]:.10g}" if due else "no value"
                raise Discrepancy(f"{where}{at} is {value:.10g}; the ledger gives {gives}.")
        for _, step, value, is_due in points:
            if is_due and not any(s == step and close(value, v) for s, v in found):
                raise Discrepancy(f"{where} lacks its value at step {step}, {value:.10g}.")


def _compare_trail(
    client: "MlflowClient", run: "Run", log: EventLog, through: int, covered: int
) -> None:
    """The trail must have everything for its first `covered` events.

    An interrupted write may have left more, which must then follow from the later events.
    """
    # Only an early release leaves the trail behind, and it cannot read events that have authors.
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
    if covered == through:  # otherwise an early release has overwritten these tags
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
        for snapshot in contents.snapshots(event, run.info.run_id):
            own = [dataset for dataset in found if dataset.name == snapshot.name]
            found = [dataset for dataset in found if dataset.name != snapshot.name]
            if not own and event.sequence <= covered:
                raise Discrepancy(f"In MLflow, the campaign lacks its dataset {snapshot.name}.")
            for dataset in own:
                expected = contents.dataset_fields(log.store, snapshot)
                # The store may have been moved or copied since.
                del expected["source_type"]
                if dataset.source.endswith(json.dumps(snapshot.artifact["key"])[1:] + "}"):
                    del expected["source"]
                for field, value in expected.items():
                    _same_text(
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
        for name, expected in contents.receipts(log.store, event).items():
            unknown.discard(name)
            if name in files or event.sequence <= covered:
                _same_file(name, files.get(name), expected)
    if unknown:
        raise Discrepancy(f"In MLflow, {min(unknown)} is not a receipt that the ledger has.")


def _states_from(log: EventLog, first: int) -> Iterator[State]:
    """The state after `first` events, and after each later one. One object is updated in place."""
    yield (state := State.of(log.events[:first]))
    for event in log.events[first:]:
        state.apply(event)
        yield state


def _compare_tables(files: dict[str, bytes], log: EventLog, covered: int) -> None:
    """Each table must match the state at `covered` or later, as tables are written before tags."""
    states = _states_from(log, max(covered, 1))
    state = next(states)
    due = contents.tables(log.events[: state.sequence], state)
    unmatched = [n for n in due if files.get(n) != due[n] and (covered or n in files)]
    while unmatched and (later := next(states, None)):
        tables = contents.tables(log.events[: later.sequence], later)
        unmatched = [name for name in unmatched if files.get(name) != tables[name]]
        due = due if covered else tables
    for name in unmatched:
        _same_file(name, files.get(name), due[name])


def _compare_tags(run: "Run", log: EventLog, covered: int) -> None:
    events = log.events[:covered]
    due = contents.trail_tags(events, State.of(events)) if events else {DESCRIPTION_TAG: ""}
    for key, expected in due.items():
        what = "description" if key == DESCRIPTION_TAG else f"tag {key}"
        _same_text(f"the campaign's {what}", run.data.tags.get(key, ""), expected)


def _same_file(name: str, found: bytes | None, expected: bytes) -> None:
    if found is None:
        raise Discrepancy(f"In MLflow, the campaign lacks its file {name}.")
    _same_text(name, found.decode(errors="backslashreplace"), expected.decode())


def _same_text(what: str, found: str | None, expected: str) -> None:
    """Raise `Discrepancy` for the first line that differs."""
    lines = list(zip_longest((found or "").split("\n"), expected.split("\n")))
    for number, pair in enumerate(lines, start=1):
        if pair[0] != pair[1]:
            old, new = (repr(line.strip()[:300]) if line else "nothing" for line in pair)
            place = f", line {number}," if len(lines) > 1 else ""
            raise Discrepancy(f"In MLflow, {what}{place} has {old}; the ledger gives {new}.")
