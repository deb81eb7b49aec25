"""Argilla's records, in each of the layouts that its versions 1 and 2 export."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from opal_lib.tables.structure.fields import (
    Cells,
    Fields,
    Record,
    as_cell,
    decoded,
    flattened,
    without,
)

# For each question, its responses. Each has a value, and may have a user_id and a status.
_Responses = dict[str, list[Record]]
_USER_FIELDS = ("fields", "metadata", "inputs")
_SUFFIX = ".responses"


def is_argilla_header(names: Sequence[str]) -> bool:
    return any(name.endswith(_SUFFIX) for name in names) or (
        "external_id" in names and any(name.endswith("-suggestion") for name in names)
    )


def argilla_fields(record: Record) -> Fields | None:
    """The record's cells, or None if it is not Argilla's."""
    if "annotation_agent" in record and "annotation" in record:  # before version 1.8
        answer = {"annotation": as_cell(record["annotation"])}
        return _fields(record, ["annotation"], [answer] if answer["annotation"] is not None else [])
    if isinstance(record.get("fields"), dict) and "responses" in record:
        return _fields(record, ["responses"], _by_user(_nested(record["responses"])))
    if flat := [name for name in record if name.endswith(_SUFFIX)]:
        used = [name + part for name in flat for part in ("", ".users", ".status")]
        responses = {name.removesuffix(_SUFFIX): _flat(record, name) for name in flat}
        return _fields(record, used, _by_user(responses))
    if "external_id" in record:  # version 1, as a Hugging Face dataset
        found = {name: _listed(decoded(value)) for name, value in record.items()}
        questions = {
            name: each or []
            for name, each in found.items()
            if each or f"{name}-suggestion" in found
        }
        return _fields(record, list(questions), _by_user(questions)) if questions else None
    return None


def _fields(record: Record, used: list[str], answers: list[Cells]) -> Fields:
    nested = {name: decoded(record[name]) for name in _USER_FIELDS if name in record}
    user = {name: value for name, value in nested.items() if isinstance(value, dict)}
    own = without(record, *used, *user, "vectors")
    if own.get("external_id") not in (None, ""):
        # Version 1's id is the server's. Version 2 gives the user's under that name.
        own["id"] = own["external_id"]
    return Fields(flattened(own), flattened(user), answers)


def _nested(responses: Any) -> _Responses:
    if isinstance(responses, dict):  # version 2
        return {question: _listed(each) or [] for question, each in responses.items()}
    questions: _Responses = {}
    for response in filter(lambda each: isinstance(each, dict), responses or []):
        for question, answer in (response.get("values") or {}).items():
            value = answer.get("value") if isinstance(answer, dict) else answer
            questions.setdefault(question, []).append(response | {"value": value})
    return questions


def _listed(value: object) -> list[Record] | None:
    """Responses from a list of records, or from a record of lists."""
    if isinstance(value, dict) and isinstance(value.get("value"), list) and "user_id" in value:
        lists = {key: each for key, each in value.items() if isinstance(each, list)}
        return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
    if isinstance(value, list) and all(isinstance(v, dict) and "value" in v for v in value):
        return value
    return None


def _flat(record: Record, name: str) -> list[Record]:
    def items(key: str) -> list[object]:
        value = decoded(record.get(key))
        is_missing = value in (None, "") or value != value  # pandas writes NaN
        return value if isinstance(value, list) else [] if is_missing else [value]

    lists = {"value": items(name)}
    for key, part in (("user_id", ".users"), ("status", ".status")):
        if found := items(name + part):
            lists[key] = found
    if len(set(map(len, lists.values()))) > 1:  # which value is whose cannot be told
        return [{"value": lists}]
    return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]


def _by_user(questions: _Responses) -> list[Cells]:
    rows: dict[tuple[str, int], Cells] = {}
    for question, responses in questions.items():
        seen: Counter[str] = Counter()
        for response in responses:
            user = str(response.get("user_id"))
            seen[user] += 1
            row = rows.setdefault((user, seen[user]), {})
            row[question + _SUFFIX] = as_cell(response["value"])
            for key, part in (("user_id", ".users"), ("status", ".status")):
                if key in response:
                    row[question + _SUFFIX + part] = as_cell(response[key])
    return list(rows.values())
