"""The audit's last part: compare MLflow's record with the ledger. Reads only."""

import json
import math
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from opal_lib.campaign.audit.comparison import Discrepancy
from opal_lib.core.errors import OpalError
from opal_lib.events.log import EventLog
from opal_lib.events.types import Checked, Event, RoundDrawn, RoundEvent
from opal_lib.store.bookmarks import RECORDED
from opal_tasks.mlflow import access, fields, trail
from opal_tasks.mlflow.record import HEAD_TAG, THROUGH_TAG
from opal_tasks.mlflow.trail_audit import compare_trail

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run

_SKIP = "Pass --no-mlflow to audit the store alone."


class _Point(NamedTuple):
    """A metric's value after one event."""

    key: str
    step: int
    value: float
    is_due: bool  # whether the record has come that far


def compare_with_mlflow(log: EventLog) -> str:
    """What was compared. Raises `Difference` at the first thing that disagrees."""
    try:
        return _compare(log)
    except OpalError:
        raise
    except Exception as error:
        raise OpalError(f"{access.describe_failure(error)} {_SKIP}") from error


def _compare(log: EventLog) -> str:
    state, events, file = log.state, log.events, access.database_file()
    runs: dict[int, Run] = {}
    if file is None or file.exists():
        client = access.connect()
        if experiment := client.get_experiment_by_name(state.design.name):
            for run in access.find_runs(client, experiment.experiment_id, state.uid):
                runs.setdefault(int(run.data.tags["opal.round"]), run)
    if 0 not in runs:
        if not RECORDED.read(log.store):
            return "MLflow: not compared, as this campaign has never been recorded there."
        where = access.without_password(access.tracking_uri())
        raise Discrepancy(
            f"MLflow at {where} has no record of this campaign. Set MLFLOW_TRACKING_URI to where "
            f"it is, or rebuild it with `opal record`. {_SKIP}"
        )
    tags = runs[0].data.tags
    through, covered = _count(tags, THROUGH_TAG), _count(tags, trail.TRAIL_TAG)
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
        _compare_params(runs[0].data.params, fields.campaign_params(state))
    # An earlier release wrote no such tags, and recorded no checks.
    if through == len(events) and any(isinstance(event, Checked) for event in events):
        _same("the campaign's tag", tags, fields.suspect_tags(state))
    compare_trail(client, runs[0], log, through, covered)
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
    # An earlier release logged an address as it was written.
    others = {key: value for key, value in stored.items() if found.get(key) != value}
    safe = {key: fields.without_credentials(value) for key, value in others.items()}
    _same("the campaign's parameter", found, safe)


def _same(what: str, found: Mapping[str, object], expected: Mapping[str, object]) -> None:
    for key, value in expected.items():
        if found.get(key) != value:
            raise Discrepancy(
                f"In MLflow, {what} {key} is {found.get(key)}; the ledger gives {value}."
            )


def _compare_round(client: "MlflowClient", run: "Run", drawn: RoundDrawn) -> None:
    name = f"round {drawn.round}'s"
    _same(f"{name} parameter", run.data.params, fields.round_params(drawn))
    _same(f"{name} tag", run.data.tags, fields.round_tags(drawn))
    with tempfile.TemporaryDirectory() as folder:
        policy = Path(client.download_artifacts(run.info.run_id, "policy.json", folder)).read_text()
    _same(f"{name} policy field", json.loads(policy), fields.policy_document(drawn))


def _points(events: list[Event], through: int, covered: int) -> list[_Point]:
    points = [
        _Point(key, event.round, value, event.sequence <= through)
        for event in events
        if isinstance(event, RoundEvent)
        for key, value in fields.metrics(event).items()
    ]
    return points + [
        _Point(trail.TOTAL_METRIC, drawn.round, total, drawn.sequence <= covered)
        for drawn, total in trail.totals(events)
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
