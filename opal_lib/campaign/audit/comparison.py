"""Compare what the ledger records with what a replay gives."""

import math
from typing import Any

import numpy as np

from opal_lib.core.errors import OpalError
from opal_lib.events.types import Event

_SEQUENCES = (list, tuple, np.ndarray)
_TOLERANCE = 1e-7  # other processors and library versions round differently


class Discrepancy(OpalError):
    """The audit found something that does not follow from the ledger."""


def check_agreement(event: Event, what: str, recorded: Any, replayed: Any) -> None:
    if (found := _first_difference(recorded, replayed, what)) is not None:
        place, old, new = found
        raise Discrepancy(
            f"Ledger event {event.sequence}, {place} is recorded as {old}, but replays as {new}."
        )


def _first_difference(old: Any, new: Any, place: str) -> tuple[str, Any, Any] | None:
    if isinstance(old, dict) and isinstance(new, dict):
        # Wording may improve between releases, and a later release may add fields.
        keys = old.keys() - {"warnings", "name"} if ": result" in place else old.keys() | new.keys()
        parts = ((old.get(key), new.get(key), f"{place}.{key}") for key in sorted(keys))
    elif isinstance(old, _SEQUENCES) and isinstance(new, _SEQUENCES):
        if len(old) != len(new):
            return f"{place}, the count,", len(old), len(new)
        suspects = np.flatnonzero(old != new) if isinstance(old, np.ndarray) else range(len(old))
        parts = ((old[k], new[k], f"{place}[{k}]") for k in suspects)
    elif isinstance(old, float) and isinstance(new, int | float):
        same = math.isclose(old, new, rel_tol=_TOLERANCE, abs_tol=1e-13)
        return None if same else (place, old, new)
    else:
        return None if np.ndim(old) == np.ndim(new) and old == new else (place, old, new)
    return next(filter(None, (_first_difference(*part) for part in parts)), None)
