"""Alter the ledger in the folder `store`."""

import json
from pathlib import Path

from opal_lib.store.ledger import HEAD_KEY, event_hash

STORE = Path("store")


def forge(kind, change):
    """Alter the last event of a kind, and mend the whole chain, as a careful forger would."""
    paths = sorted((STORE / "ledger").iterdir())
    events = [json.loads(path.read_text()) for path in paths]
    change(next(event for event in reversed(events) if event["type"] == kind)["data"])
    previous = None
    for path, event in zip(paths, events, strict=True):
        event["previous"] = previous
        event["hash"] = previous = event_hash(event)
        path.write_text(json.dumps(event))
    (STORE / HEAD_KEY).write_text(json.dumps({"sequence": len(events), "hash": previous}))
