"""Compare a campaign file with the design that the campaign started with."""

import re
from collections.abc import Iterator
from typing import Any

from opal_lib.config.schema import Design
from opal_lib.core.errors import OpalError

# How the lab's cells are read. After a change the inbox files are read again, and a label that now
# reads differently becomes a conflict.
READING_KEYS = tuple(
    f"label.{key}" for key in ("positive", "negative", "failed", "censored", "decimal")
)
# What the lab's files mean. After a change the files are read again, and what they now say
# replaces what they said before.
MEANING_KEYS = (
    *("label.unit", "label.words", "label.replicates"),
    *("lab.columns", "lab.ignore", "lab.accept", "lab.encoding", "lab.new_layout"),
)
# These say how the campaign is operated, not what it estimates or how it draws.
_ADJUSTABLE_KEYS = (
    *(*READING_KEYS, *MEANING_KEYS),
    *(
        "pool.encoding",
        "pool.image_root",
        "lab.deadline_days",
        "lab.on_suspect",
        "lab.label_studio",
        "cost_per_label",
    ),
)
# Tables whose keys are the user's own. Each counts as one value.
_FREE_TABLES = (
    *("model.params", "model.encoder", "pool.prediction"),
    *("label.words", "lab.columns", "lab.accept"),
)
# Where things are kept. The data is snapshotted at the start, so the files may move.
_LOCATION_KEYS = ("store", "pool.path", "pilot.path", "model.weights")


def _flatten(value: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    if prefix in ("estimand", "label") and isinstance(value, list):
        if prefix == "estimand" or len(value) > 1:
            yield f"the number of {prefix}s", len(value)
        for number, table in enumerate(value, start=1):
            for key, item in table.items():
                yield f"{prefix}{'' if number == 1 else f'[{number}]'}.{key}", item
    elif isinstance(value, dict) and prefix not in _FREE_TABLES:
        for key, item in value.items():
            yield from _flatten(item, f"{prefix}.{key}" if prefix else key)
    else:
        yield prefix, value


def general(key: str) -> str:
    """
    >>> general("label[2].unit")
    'label.unit'
    """
    return re.sub(r"\[\d+\]", "", key)


def flattened(settings: dict[str, Any]) -> dict[str, Any]:
    """A dumped design, by dotted key."""
    return dict(_flatten(settings))


def written_keys(design: Design) -> list[str]:
    """The keys that the user wrote, as opposed to defaults."""
    return [key for key, _ in _flatten(design.settings(exclude_unset=True))]


def adjustments(stored: Design, written: list[str], edited: Design, budget: int) -> dict[str, Any]:
    """The permitted changes in `edited`. Any other change is refused, by key.

    A key that neither version of the file wrote keeps its stored value, so that a new default
    in a later release does not alter a running campaign.
    """
    before = dict(_flatten(stored.settings()))
    after = dict(_flatten(edited.settings()))
    chosen = {
        *written,
        *written_keys(edited),
        *(k for k in after if general(k) in _ADJUSTABLE_KEYS),
    }
    after.setdefault("the number of labels", 1)
    before.setdefault("the number of labels", 1)
    changes, refused = {}, {}
    for key, new in after.items():
        old = before.get(key)
        if new == old or key not in chosen or (key, new) in (("seed", None), ("budget", budget)):
            continue
        if general(key) in _ADJUSTABLE_KEYS:
            changes[key] = new
        elif key == "lab.controls" and isinstance(old, str) and isinstance(new, str):
            continue  # the file was read at the start, so it may move
        elif key not in _LOCATION_KEYS or (key != "store" and None in (old, new)):
            refused[key] = f"{key} was {old!r} and is now {new!r}"
    if refused:
        fix = "start anew with --store"
        if refused.keys() == {"budget"}:
            fix = "change it with `opal budget`"
        raise OpalError(
            f"The design changed after the campaign started: {'; '.join(refused.values())}. "
            f"Restore {'it' if len(refused) == 1 else 'them'}, or {fix}."
        )
    return changes


def adjusted(design: Design, changes: dict[str, Any]) -> Design:
    """`design` with the dotted keys in `changes` replaced."""
    settings = design.settings()
    for key, value in changes.items():
        section, _, name = key.rpartition(".")
        name_of_table, _, number = section.removesuffix("]").partition("[")
        table = settings[name_of_table] if section else settings
        (table[int(number or 1) - 1] if isinstance(table, list) else table)[name] = value
    return Design.model_validate(settings)
