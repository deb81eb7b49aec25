"""How events are written in the ledger. No other module knows their JSON."""

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

from opal_lib.core.errors import OpalError
from opal_lib.encoders.pretrained.record import Embedded, EncoderRecord
from opal_lib.events import types
from opal_lib.events.types import Event, FileRead, LabelsGiven, PoolFile, Segment
from opal_lib.inference.interval_method import IntervalMethod
from opal_lib.inference.results import JointResult
from opal_lib.lab.request.lines import Control, RequestLine
from opal_lib.lab.verdicts.results import Delivery, Held, Replicate
from opal_lib.policy.curves import PolicyCurves
from opal_lib.sampling.base import Stretch
from opal_lib.sampling.withholding import Withheld
from opal_lib.store.ledger import Record

Json = dict[str, Any]

_TYPES: dict[str, type[Event]] = {
    "started": types.Started,
    "rows_added": types.RowsAdded,
    "pool_completed": types.PoolCompleted,
    "round_drawn": types.RoundDrawn,
    "results_read": types.ResultsRead,
    "results_replaced": types.ResultsReplaced,
    "withdrawn": types.Withdrawn,
    "reinstated": types.Reinstated,
    "file_grew": types.FileGrew,
    "checked": types.Checked,
    "confirmed": types.Confirmed,
    "approved": types.Approved,
    "round_closed": types.RoundClosed,
    "analysed": types.Analysed,
    "resolved": types.Resolved,
    "budget_changed": types.BudgetChanged,
    "extended": types.Extended,
    "settings_changed": types.SettingsChanged,
    "stopped": types.Stopped,
}
_NAMES = {kind: name for name, kind in _TYPES.items()}
_UNUSED_IN_READINGS = ("held_rows", "last_line")  # some events of format 1 have them
_ONLY_IF_USED = ("controls", "lines", "assays", "withheld", "author")
_REASON_IS_OPTIONAL = (types.Started, types.PoolCompleted, types.SettingsChanged)
_LEDGER_FIELDS = ("format", "sequence", "time", "hash")


def type_name(event: Event) -> str:
    return _NAMES[type(event)]


def encode(event: Event) -> Json:
    """The `data` of an event's record."""
    data = {name: value for name, value in vars(event).items() if name not in _LEDGER_FIELDS}
    data = {name: value for name, value in data.items() if value or name not in _ONLY_IF_USED}
    for name in data.keys() & _ENCODERS.keys():
        data[name] = None if data[name] is None else _ENCODERS[name](data[name])
    if isinstance(event, types.Started) and event.sampled_from is None:
        del data["sampled_from"], data["source_version"]
    if isinstance(event, _REASON_IS_OPTIONAL) and event.reason is None:
        del data["reason"]
    if isinstance(event, types.RoundDrawn):
        data["start"], data["stop"] = data.pop("stretch")
    return data


def decode(record: Record) -> Event:
    if (kind := _TYPES.get(record.type)) is None:
        raise OpalError(f"Ledger event {record.sequence} is of a newer kind. Upgrade OPAL.")
    try:
        data = dict(record.data)
        for name in data.keys() & _DECODERS.keys():
            data[name] = None if data[name] is None else _DECODERS[name](data[name])
        if kind is types.RoundDrawn:
            data["stretch"] = Stretch(data.pop("start"), data.pop("stop"))
        return kind(**data, **{name: getattr(record, name) for name in _LEDGER_FIELDS})
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise OpalError(
            f"Ledger event {record.sequence} is not a whole {record.type} event ({error}). "
            "Restore the ledger from a backup."
        ) from error


def _encode_segment(segment: Segment) -> Json:
    return {name: value for name, value in vars(segment).items() if value is not None}


def _decode_embedded(data: Json) -> Embedded:
    return replace(Embedded(**data), encoders=[EncoderRecord(**one) for one in data["encoders"]])


def _encode_delivery(delivery: Delivery) -> Json:
    # A replicate is [label, readout, censored, annotator], less the last two if they are unset.
    seen = {
        row_id: [list(one if one.censored or one.annotator else one[:2]) for one in replicates]
        for row_id, replicates in delivery.seen.items()
    }
    held = [_without_empty(vars(one), "code") for one in delivery.held]
    return _without_empty(vars(delivery), "layouts") | {"seen": seen, "held": held}


def _without_empty(data: Json, name: str) -> Json:
    """Older events lack the field, and must be written as they were read."""
    return {key: value for key, value in data.items() if value or key != name}


def _decode_delivery(data: Json) -> Delivery:
    seen = {row_id: [Replicate(*one) for one in found] for row_id, found in data["seen"].items()}
    return replace(Delivery(**data), seen=seen, held=[Held(**held) for held in data["held"]])


def _encode_reading(reading: FileRead | LabelsGiven) -> Json:
    data = vars(reading) | {"delivery": reading.delivery and _encode_delivery(reading.delivery)}
    if isinstance(reading, LabelsGiven):
        return data | {"file": None}
    return data


def _decode_reading(data: Json) -> FileRead | LabelsGiven:
    delivery = data["delivery"] and _decode_delivery(data["delivery"])
    if data["file"] is None:
        return LabelsGiven(delivery, data["unrequested"])
    used = {name: value for name, value in data.items() if name not in _UNUSED_IN_READINGS}
    return replace(FileRead(**used), delivery=delivery)


# The fields that are not plain JSON, by name. A name means the same in every type of event.
_ENCODERS: dict[str, Callable[[Any], Any]] = {
    "segment": _encode_segment,
    "embedded": asdict,
    "interval_method": asdict,
    "files": lambda files: {key: vars(file) for key, file in files.items()},
    "policy": PolicyCurves.to_json,
    "fold_policies": lambda policies: list(map(PolicyCurves.to_json, policies)),
    "readings": lambda readings: list(map(_encode_reading, readings)),
    "part": _encode_reading,
    "whole": _encode_reading,
    "result": JointResult.to_json,
    "suspicions": lambda suspicions: list(map(asdict, suspicions)),
    "controls": lambda controls: list(map(asdict, controls)),
    "lines": lambda lines: list(map(list, lines)),
    "shapes": lambda shapes: list(map(list, shapes)),
    "withheld": lambda withheld: list(map(list, withheld)),
}
_DECODERS: dict[str, Callable[[Any], Any]] = {
    "segment": lambda segment: Segment(**segment),
    "embedded": _decode_embedded,
    "interval_method": lambda method: IntervalMethod(**method),
    "files": lambda files: {key: PoolFile(**file) for key, file in files.items()},
    "policy": PolicyCurves.from_json,
    "fold_policies": lambda policies: list(map(PolicyCurves.from_json, policies)),
    "readings": lambda readings: list(map(_decode_reading, readings)),
    "part": _decode_reading,
    "whole": _decode_reading,
    "result": JointResult.from_json,
    "suspicions": lambda suspicions: [types.Suspicion(**one) for one in suspicions],
    "controls": lambda controls: [Control(**one) for one in controls],
    "shapes": lambda shapes: list(map(tuple, shapes)),
    "lines": lambda lines: [RequestLine(*one) for one in lines],
    "withheld": lambda withheld: [Withheld(*one) for one in withheld],
}
