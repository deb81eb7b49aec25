"""The pool and the pilot data as MLflow's datasets. They name the snapshots, and hold no rows."""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

from opal_lib.core.errors import OpalError
from opal_lib.events.types import RowsAdded, Started
from opal_lib.store.artifacts import Artifact
from opal_lib.store.base import Store
from opal_lib.store.ranges import RangeFile
from opal_tasks.mlflow.fields import without_credentials

_DIGEST_LENGTH = 32  # MLflow allows 36 characters, so the whole hash is in the profile
_MOST_COLUMNS = 1000  # and a megabyte of schema


class Snapshot(NamedTuple):
    name: str
    context: str
    artifact: Artifact
    profile: dict[str, Any]


def snapshots(event: RowsAdded, run_id: str) -> Iterator[Snapshot]:
    """Those that one event adds.

    Runs of an experiment share a dataset of the same name and digest, and it can never be changed.
    The run's id is in the name so that no run is shown another campaign's store.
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
    """From the file's footer alone, since a snapshot may take gigabytes."""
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
