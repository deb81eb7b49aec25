"""Keep MLflow's record in step with the ledger. It can always be rebuilt from the store."""

import hashlib
import json
import tempfile
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from opal_lib.core.arrays import Ints
from opal_lib.core.errors import OpalError
from opal_lib.events import stored_form
from opal_lib.events.log import EventLog
from opal_lib.events.state import State
from opal_lib.events.types import Analysed, Event, RoundDrawn, RoundEvent, RowsAdded, Started
from opal_lib.sampling.base import random_order
from opal_lib.store import artifacts
from opal_lib.store.bookmarks import RECORDED
from opal_lib.store.ledger import event_key
from opal_lib.tables.writing import csv_bytes
from opal_tasks.mlflow import contents
from opal_tasks.mlflow.connection import (
    artifact_root,
    connect,
    describe_failure,
    find_runs,
    identity,
)
from opal_tasks.mlflow.contents import HEAD_TAG, ROUND_TAG, THROUGH_TAG, TRAIL_TAG

if TYPE_CHECKING:
    from mlflow.entities import Run

    from opal_lib.pool.pool import Pool

_FINGERPRINT_KEY = "artifacts/bookmarks/recorded-where.txt"


def is_behind(log: EventLog) -> bool:
    return RECORDED.read(log.store) < len(log.events)


def is_known_current(log: EventLog) -> bool:
    """Whether the store notes that this MLflow has the whole ledger. MLflow is not imported."""
    return not is_behind(log) and log.store.read(_FINGERPRINT_KEY) == _fingerprint(log)


def _fingerprint(log: EventLog) -> bytes:
    facts = ascii([identity(), log.events[-1].hash])
    return hashlib.sha256(facts.encode()).hexdigest().encode()


def try_to_record(log: EventLog, pool: "Pool | None" = None) -> str | None:
    """Record, or return the reason why that failed. A campaign never waits for MLflow."""
    try:
        record(log, pool=pool)
    except Exception as error:
        return f"{describe_failure(error)} The campaign goes on, and the record catches up later."
    return None


def record(log: EventLog, afresh: bool = False, pool: "Pool | None" = None) -> "Recorder":
    """Bring the record up to date. With `afresh`, first move the old runs to MLflow's bin.

    Pass `pool` if it is loaded, so that the plots can reuse its random order.
    """
    recorder = Recorder(log, afresh, pool)
    recorder.catch_up()
    if RECORDED.read(log.store) != len(log.events):
        RECORDED.write(log.store, len(log.events))
    if log.store.read(_FINGERPRINT_KEY) != (fingerprint := _fingerprint(log)):
        log.store.write(_FINGERPRINT_KEY, fingerprint)
    return recorder


def _milliseconds(event: Event) -> int:
    return int(datetime.fromisoformat(event.time).timestamp() * 1000)


class Recorder:
    """Writes a ledger's events to MLflow: one run for the campaign, and one for each round."""

    def __init__(self, log: EventLog, afresh: bool, pool: "Pool | None" = None) -> None:
        self._log, self._pool, self._client = log, pool, connect()
        self._order: Ints | None = None
        self._experiment = self._experiment_id()
        self._runs = self._existing_runs(afresh)

    @property
    def _state(self) -> State:
        return self._log.state

    def _random_order(self) -> Ints:
        """The pool's order, computed at most once, since shuffling a large pool takes seconds."""
        state = self._state
        if self._pool is not None and len(self._pool) == state.pool_size:
            return self._pool.sampling_design(state.seed).order
        if self._order is None or len(self._order) != state.pool_size:
            self._order = random_order([segment.rows for segment in state.segments], state.seed)
        return self._order

    def _experiment_id(self) -> str:
        from mlflow.exceptions import MlflowException

        name = self._state.design.name
        if (found := self._client.get_experiment_by_name(name)) is None:
            try:
                kind = {"mlflow.experimentKind": "custom_model_development"}
                return self._client.create_experiment(name, artifact_root(name), kind)
            except MlflowException:
                if (found := self._client.get_experiment_by_name(name)) is None:
                    raise
        if found.lifecycle_stage == "deleted":
            self._client.restore_experiment(found.experiment_id)
        return str(found.experiment_id)

    def _existing_runs(self, afresh: bool = False) -> dict[int, "Run"]:
        """The runs by round. Deletes the duplicates that two writers may have made at once."""
        runs: dict[int, Run] = {}
        for run in find_runs(self._client, self._experiment, self._state.uid):
            if afresh or runs.setdefault(int(run.data.tags[ROUND_TAG]), run) is not run:
                self._client.delete_run(run.info.run_id)
        return runs

    def _run_id(self, number: int) -> str:
        if number not in self._runs:
            state = self._state
            tags = {"opal.campaign": state.uid, ROUND_TAG: str(number)}
            event = state.rounds[number - 1].drawn if number else state.started
            name = f"round-{number:03d}" if number else state.design.name
            if state.started.author:
                tags[contents.AUTHOR_TAG] = state.started.author
            if number:
                tags["mlflow.parentRunId"] = self._run_id(0)
            self._client.create_run(self._experiment, _milliseconds(event), tags, name)
            self._runs = self._existing_runs()
        return str(self._runs[number].info.run_id)

    def catch_up(self) -> None:
        self._run_id(0)
        events, tags = self._log.events, self._runs[0].data.tags
        done = int(tags.get(THROUGH_TAG, 0))
        if done > len(events):
            self._log.refresh()  # another runner may be ahead of this one
        if done and (done > len(events) or events[done - 1].hash != tags.get(HEAD_TAG)):
            raise OpalError("it holds events that this ledger does not; `opal audit` says which")
        drawn = {event.round for event in events[:done] if isinstance(event, RoundDrawn)}
        if not drawn <= self._runs.keys():
            done = 0  # a round's run was deleted; logging a value twice adds nothing
        trail_done = min(done, int(tags.get(TRAIL_TAG, 0)))
        while trail_done < len(self._log.events):
            self._add_trail(trail_done)
            for event in self._log.events[done:]:
                self._add(event)
            self._note_progress()
            done = trail_done = len(self._log.events)
            # Another runner may have logged newer tables, which this one has just overwritten.
            if self._log.store.entry(event_key(done + 1)):
                self._log = EventLog(self._log.store)  # a new log leaves the caller's unchanged
                self._runs = self._existing_runs()

    def _note_progress(self) -> None:
        state, parent, last = self._state, self._run_id(0), self._log.events[-1]
        tags = dict.fromkeys([THROUGH_TAG, TRAIL_TAG], str(last.sequence))
        tags[HEAD_TAG] = last.hash
        tags["opal.store"] = contents.without_credentials(self._log.store.location)
        tags |= contents.suspect_tags(state) | contents.trail_tags(self._log.events, state)
        self._batch(parent, tags=tags)
        if state.complete:
            self._client.set_terminated(parent, end_time=_milliseconds(last))
        elif state.extensions:
            self._client.update_run(parent, "RUNNING")

    def _add_trail(self, done: int) -> None:
        """Log the trail after `done` events. An early release's record lacks only this part."""
        store, events, parent = self._log.store, self._log.events, self._run_id(0)
        for drawn, total in contents.totals(events):
            if drawn.sequence > done:
                self._log_metrics(drawn, {contents.TOTAL_METRIC: total})
        for event in events[done:]:
            if isinstance(event, RowsAdded):
                self._log_datasets(event)
            if receipts := contents.receipts(store, event):
                self._log_files(parent, receipts)
        self._log_files(parent, contents.tables(events, self._state))

    def _log_datasets(self, event: RowsAdded) -> None:
        from mlflow.entities import Dataset, DatasetInput, InputTag

        for snapshot in contents.snapshots(event, parent := self._run_id(0)):
            dataset = Dataset(**contents.dataset_fields(self._log.store, snapshot))
            context = InputTag("mlflow.data.context", snapshot.context)
            self._client.log_inputs(parent, [DatasetInput(dataset, [context])])

    def _log_metrics(self, event: RoundEvent, values: dict[str, float]) -> None:
        time = _milliseconds(event)
        points = [(key, value, time, event.round) for key, value in values.items()]
        self._batch(self._run_id(0), metrics=points)
        self._batch(self._run_id(event.round), metrics=points)

    def _add(self, event: Event) -> None:
        if isinstance(event, Started):
            params = contents.campaign_params(self._state)
            logged = self._runs[0].data.params  # MLflow refuses to change one
            new = {key: value for key, value in params.items() if key not in logged}
            safe = {key: contents.without_credentials(value) for key, value in new.items()}
            self._batch(self._run_id(0), params=safe)
        if isinstance(event, RoundDrawn):
            self._add_draw(event)
        if not isinstance(event, RoundEvent):
            return
        if values := contents.metrics(event):
            self._log_metrics(event, values)
        if isinstance(event, Analysed):
            run, document = self._run_id(event.round), stored_form.encode(event)
            self._client.log_dict(run, document | {"ledger_hash": event.hash}, "interval.json")
            self._client.set_terminated(run, end_time=_milliseconds(event))

    def _add_draw(self, event: RoundDrawn) -> None:
        from opal_lib.events.arrays import load_draw
        from opal_lib.report.figures import png, policy_figure

        store, run = self._log.store, self._run_id(event.round)
        tags = contents.round_tags(event) | {"mlflow.parentRunId": self._run_id(0)}
        self._batch(run, params=contents.round_params(event), tags=tags)
        arrays, label = load_draw(store, event.arrays), self._state.design.labels[0]
        drawn = zip(event.ids, event.probabilities, strict=True)
        files = {
            "policy.json": json.dumps(contents.policy_document(event), indent=1).encode(),
            "policy.png": png(policy_figure(event, arrays, self._random_order(), label)),
            "draw.csv": csv_bytes(["id", "probability"], drawn),
            "model.json": json.dumps(event.model, indent=1).encode(),
        }
        if event.weights:
            files["weights.safetensors"] = artifacts.load(store, event.weights)
        self._log_files(run, files)

    def log_report(self, page: bytes) -> None:
        self._log_files(self._run_id(0), {"report.html": page})

    def _log_files(self, run: str, files: dict[str, bytes]) -> None:
        with tempfile.TemporaryDirectory() as folder:
            for name, content in files.items():
                Path(folder, name).parent.mkdir(exist_ok=True)
                Path(folder, name).write_bytes(content)
            self._client.log_artifacts(run, folder)

    def _batch(
        self,
        run: str,
        metrics: list[Any] | None = None,
        params: dict[str, str] | None = None,
        tags: dict[str, str] | None = None,
    ) -> None:
        from mlflow.entities import Metric, Param, RunTag

        self._client.log_batch(
            run,
            [Metric(*point) for point in metrics or []],
            [Param(*item) for item in (params or {}).items()],
            [RunTag(*item) for item in (tags or {}).items()],
            synchronous=True,
        )
