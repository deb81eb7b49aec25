"""The versions of the stored format, and how an older campaign's design is read today.

A stored design never takes a default from the schema, since a later release may change that
default. Each key that a format adds is listed here instead, with the value that keeps an older
campaign behaving as it did.
"""

import copy
from typing import Any

from opal_lib.config.changes import flattened
from opal_lib.config.schema import Design
from opal_lib.core.errors import OpalError
from opal_lib.events.types import Started
from opal_lib.inference.earlier.unrecorded import unrecorded_method
from opal_lib.inference.interval_method import IntervalMethod

FORMAT = 3

# format: {dotted key: its value in a campaign that was started in an earlier format}
KEYS_ADDED: dict[int, dict[str, Any]] = {
    2: {
        "pool.encoding": None,
        "pool.cluster": None,
        "pool.cluster_by": None,
        **{f"pool.{key}": None for key in ("text", "image", "image_root", "max_rows")},
        "interval": "symmetric",
        "policy.rounds": "stretches",
        "stop.boundary": "anytime",
        "model.encoder": None,
        "model.fine_tune": False,
        "lab.label_studio": False,
        "label.classes": [],
        "label.prediction": None,
        "label.unit": None,
        "label.words": {},
        "lab.columns": {},
        "lab.ignore": [],
        "lab.accept": {},
        "lab.encoding": None,
        "lab.on_suspect": "warn",
        "lab.repeats": 0,
        "lab.controls": None,
        "lab.plate": None,
        "estimand.class": [],
        **{f"estimand.{key}": None for key in ("label", "outcome", "predicted", "score", "versus")},
    },
    3: {"lab.new_layout": "warn"},
}


def upgrade_design(stored: dict[str, Any], format: int) -> Design:
    """The design of a campaign that was started in `format`."""
    settings = copy.deepcopy(stored)
    for later in range(format + 1, FORMAT + 1):
        for key, value in KEYS_ADDED.get(later, {}).items():
            section, _, name = key.rpartition(".")
            tables = settings[section] if section else settings
            for table in tables if isinstance(tables, list) else [tables]:
                table[name] = value
    design = Design.model_validate(settings)
    if missing := flattened(design.settings()).keys() - flattened(settings).keys():
        raise OpalError(
            f"The stored design has no value for {', '.join(sorted(missing))}, and this release "
            f"has no upgrade from format {format} that gives one. Use the release that stored it."
        )
    return design


def interval_method_of(started: Started, design: Design) -> IntervalMethod:
    if started.format < 3:
        return unrecorded_method(design.interval)
    if started.interval_method is None:
        raise OpalError("The ledger's start has no interval method. Restore it from a backup.")
    return started.interval_method
