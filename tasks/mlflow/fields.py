"""What MLflow should hold for each ledger event. Recording and the audit both read this."""

import json
import re
from dataclasses import asdict
from datetime import datetime
from typing import Any

from opal_lib.config.changes import flattened
from opal_lib.events.state import State
from opal_lib.events.types import Analysed, Event, RoundDrawn, RoundEvent, lambda_names

_INTERVAL_METRICS = (
    *("estimate", "lower", "upper", "pool_lower", "pool_upper"),
    *("anytime_lower", "anytime_upper", "effective_sample_size"),
)


def milliseconds(event: Event) -> int:
    return int(datetime.fromisoformat(event.time).timestamp() * 1000)


def _key(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9_.-]+", "_", text).strip("_.")[:100]


def _by_group(prefix: str, names: list[str], values: list[float]) -> dict[str, float]:
    keys = [_key(name) for name in names]
    if len(set(keys)) < len(keys) or "" in keys:
        keys = [f"{code}_{key}" for code, key in enumerate(keys)]
    return {f"{prefix}_{key}": value for key, value in zip(keys, values, strict=True)}


def metrics(event: RoundEvent) -> dict[str, float]:
    """They go to the campaign's run and the round's, with the round as the step."""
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


def storable(text: str) -> str:
    """A file's name or a reason may hold characters that a database refuses."""
    return re.sub("[\x00\ud800-\udfff]", "?", text)


def without_credentials(text: str) -> str:
    """Any address in `text`, less its login and its query, which may hold a token.

    >>> without_credentials("https://me:secret@example.org/pool.csv?token=1")
    'https://example.org/pool.csv'
    """
    text = re.sub(r"(?<=://)[^/\s\"]*@", "", text)
    return re.sub(r"(https?://[^\s\"?]*)\?[^\s\"]*", r"\1", text)


def campaign_params(state: State) -> dict[str, str]:
    """As the ledger has them. They are logged `without_credentials`."""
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
        "opal.suspect_reason": storable(_text(reasons)),
    }
