"""What MLflow should hold for a ledger. `record` writes these values, and `audit` checks them.

The audit compares texts exactly, so a new wording must keep the old one for records that have it.

The *trail* is the part of the campaign's run that is meant for an auditor: its author, datasets,
description, tables and receipts. A record from an early release has no trail.
"""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

from opal_lib.campaign.status import MOST_IN_DETAIL, headline, sample_sentence, suspect_warnings
from opal_lib.config.changes import flattened
from opal_lib.core.errors import OpalError, counted
from opal_lib.events.state import State
from opal_lib.events.types import (
    Analysed,
    Event,
    ResultsRead,
    RoundDrawn,
    RoundEvent,
    RowsAdded,
    Started,
    lambda_names,
)
from opal_lib.report import trail
from opal_lib.store import artifacts
from opal_lib.store.artifacts import Artifact
from opal_lib.store.base import Store
from opal_lib.store.ranges import RangeFile

# How many events the record covers, the hash of the last one, and how many the trail covers.
THROUGH_TAG, HEAD_TAG, TRAIL_TAG = "opal.recorded_through", "opal.ledger_head", "opal.trail_through"
ROUND_TAG = "opal.round"  # 0 for the campaign's own run
DESCRIPTION_TAG, AUTHOR_TAG = "mlflow.note.content", "mlflow.user"
TOTAL_METRIC = "labels_requested_total"
TABLES, RECEIPTS = ("decisions.csv", "deliveries.csv", "labels.csv"), "receipts"

_LONGEST_DESCRIPTION = 7500  # before its last paragraph; MLflow allows a tag 8,000 characters
_MOST_WARNINGS = 5
_DIGEST_LENGTH = 32  # MLflow allows 36 characters, so the dataset's profile has the whole hash
_MOST_COLUMNS = 1000  # MLflow allows a dataset's schema one megabyte
_INTERVAL_METRICS = (
    *("estimate", "lower", "upper", "pool_lower", "pool_upper"),
    *("anytime_lower", "anytime_upper", "effective_sample_size"),
)


# Parameters, metrics and tags


def _key(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9_.-]+", "_", text).strip("_.")[:100]


def _by_group(prefix: str, names: list[str], values: list[float]) -> dict[str, float]:
    keys = [_key(name) for name in names]
    if len(set(keys)) < len(keys) or "" in keys:
        keys = [f"{code}_{key}" for code, key in enumerate(keys)]
    return {f"{prefix}_{key}": value for key, value in zip(keys, values, strict=True)}


def metrics(event: RoundEvent) -> dict[str, float]:
    """An event's metrics, for the campaign's run and the round's. The step is the round."""
    if isinstance(event, RoundDrawn):
        requested = {"labels_requested": float(len(event.ids))}
        lambdas = _by_group("lambda", lambda_names(event), event.lambdas)
        return requested | lambdas | {_key(name): loss for name, loss in event.losses.items()}
    if not isinstance(event, Analysed):
        return {}
    values = {"labels": float(event.labels), "labels_missing": float(event.missing)}
    values |= _by_group("refit_lambda", lambda_names(event), event.lambdas)
    values |= {_key(f"refit_{name}"): loss for name, loss in event.losses.items()}
    weights = event.prediction_weights or {}
    values |= _by_group("prediction_weight", list(weights), list(weights.values()))
    result = event.result
    for number, interval in enumerate(result.intervals if result else [], start=1):
        prefix = f"target_{number}_" if number > 1 else ""
        values |= {prefix + name: getattr(interval, name) for name in _INTERVAL_METRICS}
    return values


def _text(value: Any) -> str:
    return (value if isinstance(value, str) else json.dumps(value))[:5000]


def _storable(text: str) -> str:
    """Replace the characters that a database refuses. A file's name or a reason may have some."""
    return re.sub("[\x00\ud800-\udfff]", "?", text)


def without_credentials(text: str) -> str:
    """Remove the login and the query, which may hold a token, from every address in `text`.

    >>> without_credentials("https://me:secret@example.org/pool.csv?token=1")
    'https://example.org/pool.csv'
    """
    text = re.sub(r"(?<=://)[^/\s\"]*@", "", text)
    return re.sub(r"(https?://[^\s\"?]*)\?[^\s\"]*", r"\1", text)


def campaign_params(state: State) -> dict[str, str]:
    """The campaign's settings. Pass each through `without_credentials` before logging it."""
    settings = flattened(state.started.design) | {"seed": state.seed}
    settings["sampled_from"] = state.started.sampled_from
    settings |= {f"version.{name}": version for name, version in state.started.versions.items()}
    if embedded := state.started.embedded:
        for encoder in embedded.encoders:
            facts = asdict(encoder) | {"embeddings_sha256": embedded.sha256.get(encoder.medium)}
            del facts["medium"]
            settings |= {f"{encoder.medium}_encoder.{name}": fact for name, fact in facts.items()}
    return {_key(k): _text(v) for k, v in settings.items() if v not in (None, [], {})}


def round_params(drawn: RoundDrawn) -> dict[str, str]:
    policy = drawn.policy
    params = {"policy": policy.kind, "solver": policy.solver, "mix": policy.mix}
    params |= {"solver_status": policy.status, "round": drawn.round}
    params["rows_visited"] = drawn.stretch.stop - drawn.stretch.start
    return {key: _text(value) for key, value in params.items()}


def round_tags(drawn: RoundDrawn) -> dict[str, str]:
    tags = {"opal.ledger_hash": drawn.hash, "opal.draw_sha256": drawn.arrays["sha256"]}
    if drawn.weights:
        tags["opal.weights_sha256"] = drawn.weights["sha256"]
    return tags


def policy_document(drawn: RoundDrawn) -> dict[str, Any]:
    tuning = {"groups": drawn.groups, "lambdas": drawn.lambdas, "offsets": drawn.offsets}
    folds = {"folds": [own.to_json() for own in drawn.fold_policies]} if drawn.fold_policies else {}
    return drawn.policy.to_json() | tuning | folds


def suspect_tags(state: State) -> dict[str, str]:
    reasons = " ".join(one.reason for one in state.suspicions)
    return {
        "opal.suspect": str(bool(reasons)).lower(),
        "opal.suspect_reason": _storable(_text(reasons)),
    }


# The trail: datasets


class Snapshot(NamedTuple):
    """A stored table of pool rows or pilot data. MLflow's dataset names it, and holds no rows."""

    name: str
    context: str
    artifact: Artifact
    profile: dict[str, Any]


def snapshots(event: RowsAdded, run_id: str) -> Iterator[Snapshot]:
    """The snapshots that one event adds.

    MLflow shares a dataset among all runs that give the same name and digest, and never updates
    it. The name therefore includes the run's id, or a run could show another campaign's store.
    """
    name, started = f"pool-{run_id[:6]}", event if isinstance(event, Started) else None
    if segment := event.segment:
        profile = {"num_rows": segment.rows, "sha256": segment.snapshot["sha256"]}
        if started:
            profile |= {"source_sha256": started.source_hash, "sampled_from": started.sampled_from}
        else:
            name, profile["added_by"] = f"{name}-event-{event.sequence}", event.author
        known = {key: fact for key, fact in profile.items() if fact is not None}
        yield Snapshot(name, "pool", segment.snapshot, known)
    if started and (pilot := started.pilot):
        yield Snapshot(f"pilot-{run_id[:6]}", "pilot", pilot, {"sha256": pilot["sha256"]})


def dataset_fields(store: Store, snapshot: Snapshot) -> dict[str, str]:
    """The arguments of `mlflow.entities.Dataset`."""
    address = without_credentials(store.address(snapshot.artifact["key"]))
    return {
        "name": snapshot.name,
        "digest": snapshot.artifact["sha256"][:_DIGEST_LENGTH],
        "source_type": "s3" if address.startswith("s3://") else "local",
        "source": json.dumps({"uri": address}),
        "schema": json.dumps({"mlflow_colspec": _columns(store, snapshot.artifact)}),
        "profile": json.dumps(snapshot.profile),
    }


def _columns(store: Store, artifact: Artifact) -> list[dict[str, Any]]:
    """Read the schema from the Parquet footer alone, since a snapshot may take gigabytes."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    if (entry := store.entry(artifact["key"])) is None:
        raise OpalError(f"{store.address(artifact['key'])} is missing. Restore it from a backup.")
    kinds = {
        "boolean": pa.types.is_boolean,
        "long": pa.types.is_integer,
        "double": pa.types.is_floating,
        "binary": lambda kind: pa.types.is_nested(kind) or "binary" in str(kind),
    }
    return [
        {
            "type": next((name for name, fits in kinds.items() if fits(column.type)), "string"),
            "name": column.name[:80],
            "required": False,
        }
        for column in list(pq.read_schema(RangeFile(store, entry)))[:_MOST_COLUMNS]
    ]


# The trail: totals, tables, receipts and the description


def totals(events: Sequence[Event]) -> Iterator[tuple[RoundDrawn, float]]:
    """Each draw, and the labels requested by its end."""
    total = 0.0
    for event in events:
        if isinstance(event, RoundDrawn):
            total += len(event.ids)
            yield event, total


def tables(events: Sequence[Event], state: State) -> dict[str, bytes]:
    decisions, deliveries = trail.decisions_csv(events, state), trail.deliveries_csv(events, state)
    return dict(zip(TABLES, (decisions, deliveries, trail.labels_csv(state)), strict=True))


def receipts(store: Store, event: Event) -> dict[str, bytes]:
    """An event's receipts by their path in the run, from the hashed copy and not the lab's."""
    if not (isinstance(event, ResultsRead) and event.receipts):
        return {}
    texts = json.loads(artifacts.load(store, event.receipts))
    return {f"{RECEIPTS}/{trail.receipt_name(key)}": text.encode() for key, text in texts.items()}


def trail_tags(events: Sequence[Event], state: State) -> dict[str, str]:
    return {"opal.budget": str(state.budget), DESCRIPTION_TAG: _description(events, state)}


def _description(events: Sequence[Event], state: State) -> str:
    opening = "\n\n".join(
        [_progress(state), *_findings(state), "Decisions, with each author as claimed:"]
    )
    decisions, items = trail.decisions(events, state), list[str]()
    room = _LONGEST_DESCRIPTION - len(opening)
    for one in reversed(decisions):  # a list, since MLflow draws a table with no lines
        author, what, why = (_as_text(text, 300) for text in (one.author, one.decision, one.reason))
        item = f"- {one.time}, **{author}**. {what} Reason: {why}"
        if (room := room - len(item) - 1) < 0:
            break
        items.insert(0, item)
    earlier = len(decisions) - len(items)
    closing = (
        f"Left out here: {counted(earlier, 'earlier decision')}. "
        * bool(earlier)
        + "The Artifacts tab has the decisions in full, the deliveries, their receipts and the "
        f"labels. The ledger ends in `{events[-1].hash}`."
    )
    return "\n\n".join([opening, "\n".join(items), closing])


def _progress(state: State) -> str:
    lead = "Complete." if state.complete else "In progress."
    counts = (
        f"{counted(len(state.round_of), 'label')} requested in "
        f"{counted(len(state.rounds), 'round')}, with a budget of {state.budget:,} and a "
        f"pool of {counted(state.pool_size, 'row')}."
    )
    return " ".join(filter(None, [lead, counts, sample_sentence(state)]))


def _findings(state: State) -> list[str]:
    intervals = state.result.intervals if state.result else []
    found = [f"**{_as_text(headline(state, i), 400)}**" for i in intervals[:MOST_IN_DETAIL]]
    if more := len(intervals[MOST_IN_DETAIL:]):
        found.append(f"The metrics have {counted(more, 'more estimand')}.")
    of_intervals = (warning for interval in intervals for warning in interval.warnings)
    warnings = list(dict.fromkeys([*suspect_warnings(state), *of_intervals]))
    found += [f"Caution: {_as_text(warning, 500)}" for warning in warnings[:_MOST_WARNINGS]]
    if more := len(warnings[_MOST_WARNINGS:]):
        found.append(f"The report has {counted(more, 'more warning')}.")
    return found


def _as_text(text: str, longest: int) -> str:
    """Markdown that shows as `text`, cut short if it would be longer than `longest`.

    Character references are used because MLflow's renderer ignores some backslash escapes.

    >>> _as_text("<b>|", 20), _as_text("<b>|", 12)
    ('&#60;b&#62;&#124;', '&#60;b&#62;…')
    """
    marked = r"[\\`*_\[\]<>|#!&~:@$]|(?<=www)\."
    text = " ".join(_storable(text).split())
    escaped = re.sub(marked, lambda found: f"&#{ord(found[0])};", text, flags=re.I)
    if len(escaped) <= longest:
        return escaped
    return re.sub(r"&#?\d*$", "", escaped[: longest - 1]) + "…"
