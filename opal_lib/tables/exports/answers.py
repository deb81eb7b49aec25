"""The records that annotation tools export, split into one answer for each annotator."""

from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from opal_lib.tables.cells import cell_text
from opal_lib.tables.exports.argilla import argilla_fields, is_argilla_header
from opal_lib.tables.exports.label_studio import as_exported, is_own_task, own_task_fields
from opal_lib.tables.structure.fields import (
    Cells,
    Fields,
    Record,
    as_cell,
    decoded,
    flattened,
    without,
)

_TELLING_FIELDS = {"task", "data", "answer", "annotations", "annotation", "fields", "external_id"}
_LABEL_STUDIO_TYPES = {"choices", "rating", "number", "text", "taxonomy", "datetime"}
_PRODIGY_ANSWERS = ("answer", "label", "accept", "user_input")


def fields_of(record: Record) -> Fields:
    """Any record's cells. A tool's export is told by the fields that only that tool writes."""
    if not _could_be_an_export(tuple(record)):
        return Fields(flattened(record))
    if "result" in record and isinstance(task := record.get("task"), dict) and "data" in task:
        record = task | {"annotations": [record]}  # as Label Studio writes to cloud storage
    if isinstance(record.get("data"), dict) and any(
        isinstance(record.get(key), list) for key in ("annotations", "completions", "predictions")
    ):
        return _label_studio(record)
    if "annotation_id" in record and "annotator" in record:
        return _flat_label_studio(record)
    if record.get("answer") in ("accept", "reject", "ignore"):
        return _prodigy(record)
    if "annotations" in record and _is_old_doccano(record):
        return _old_doccano(record)
    if _is_mturk_header(list(record)):
        return _mturk(record)
    return argilla_fields(record) or Fields(flattened(record))


@lru_cache(maxsize=64)
def _could_be_an_export(names: tuple[str, ...]) -> bool:
    """A quick test, as a large pool's records are mostly plain and alike."""
    return not _TELLING_FIELDS.isdisjoint(names) or is_export_header(names)


def is_export_header(names: Sequence[str]) -> bool:
    """Whether a table's rows are a tool's records, written flat."""
    is_label_studio = {"annotation_id", "annotator"} <= set(as_exported(names))
    return is_label_studio or _is_mturk_header(names) or is_argilla_header(names)


def _label_studio(task: Record) -> Fields:
    annotations = task.get("annotations") or task.get("completions") or []
    # The counts, such as cancelled_annotations, say nothing about any one annotation.
    counts = [name for name in task if name.endswith("_annotations")]
    own = without(task, "data", "annotations", "completions", *counts)
    is_ours = is_own_task(task["data"])
    answers = [_annotation(each, is_ours) for each in annotations if isinstance(each, dict)]
    if is_ours:
        return own_task_fields(task["data"], answers)
    return Fields(flattened(own), flattened(task["data"], "data."), answers)


def _annotation(annotation: Record, is_ours: bool) -> Cells:
    if "result" not in annotation:
        return flattened(without(annotation, "id"))
    values = defaultdict(list)
    for result in annotation["result"] or []:
        if isinstance(result, dict) and "from_name" in result:
            values[str(result["from_name"])].append(_control_value(result.get("value")))
    annotator = annotation.get("completed_by")
    if isinstance(annotator, dict):
        # The other exports have only the number, and one person under two names would vote twice.
        first, second = ("id", "email") if is_ours else ("email", "id")
        annotator = annotator.get(first) or annotator.get(second)
    cells: Cells = {
        "annotation_id": annotation.get("id"),
        "annotator": annotator,
        "was_cancelled": bool(annotation.get("was_cancelled") or annotation.get("skipped")),
    }
    if verdict := _review(annotation):
        cells["review_status"] = verdict
    return cells | {name: as_cell(value) for name, value in values.items()}


def _review(annotation: Record) -> str:
    """A reviewer's last verdict, unless the annotation has been changed since."""
    if action := annotation.get("last_action"):
        is_a_models = action in ("prediction", "propagated_annotation")
        return "draft" if is_a_models else "rejected" if action == "rejected" else "accepted"
    reviews = [one for one in annotation.get("reviews") or [] if isinstance(one, dict)]
    last = max(reviews, key=lambda review: review.get("id") or 0, default={})
    return {True: "accepted", False: "rejected"}.get(last.get("accepted", ""), "")


def _control_value(value: Any) -> object:
    """The 4 of {"rating": 4}. A region, which also has a position, is left whole."""
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    if isinstance(value, dict) and len(value) == 1 and value.keys() <= _LABEL_STUDIO_TYPES:
        return next(iter(value.values()))
    return value


def _flat_label_studio(record: Record) -> Fields:
    """JSON-MIN and CSV, which have one record for each annotation."""
    cells: Cells = {}
    for name, value in record.items():
        nested = decoded(value) if isinstance(value, str) and '{"' in value[:3] else value
        inner = _control_value(nested)
        cells[name] = as_cell(inner) if isinstance(nested, list) or inner is not nested else value
    is_annotated = bool(cell_text(record["annotation_id"]))
    if is_own_task(record):
        return own_task_fields(record, [cells] * is_annotated)
    if type(cells.get("id")) is int and "lead_time" in cells:
        cells["task_id"] = cells.pop("id")  # JSON-MIN writes it over the data's own id
    return Fields(flattened(cells), answers=[{}] if is_annotated else [])


def _prodigy(task: Record) -> Fields:
    answer = {name: as_cell(task[name]) for name in _PRODIGY_ANSWERS if name in task}
    if "accept" in answer and "label" not in answer:
        answer["label"] = answer["accept"]  # the option that was chosen
    own = flattened(without(task, "meta", "options", "config", *_PRODIGY_ANSWERS))
    return Fields(own, flattened({"meta": task.get("meta") or {}}), [answer])


def _is_old_doccano(record: Record) -> bool:
    annotations = record["annotations"]
    return (
        "text" in record
        and isinstance(annotations, list)
        and ("annotation_approver" in record or bool(annotations))
        and all(isinstance(each, dict) and {"label", "user"} <= each.keys() for each in annotations)
    )


def _old_doccano(record: Record) -> Fields:
    labels = defaultdict(list)
    for annotation in record["annotations"]:
        label = annotation["label"]
        # A number here is a key in doccano's database, and must not pass for a 0 or a 1.
        labels[cell_text(annotation["user"])].append(
            f"label {label}" if isinstance(label, int) else label
        )
    user = {name: record[name] for name in ("meta", "metadata") if name in record}
    answers: list[Cells] = [{"user": name, "label": as_cell(each)} for name, each in labels.items()]
    return Fields(flattened(without(record, "annotations", *user)), flattened(user), answers)


def _is_mturk_header(names: Sequence[str]) -> bool:
    lower = [name.lower() for name in names]
    return any(name.startswith("answer.") for name in lower) and any(
        name.startswith("input.") or name == "hitid" for name in lower
    )


def _mturk(record: Record) -> Fields:
    cells = flattened(record)
    user = {name: cell for name, cell in cells.items() if name.lower().startswith("input.")}
    answer = {name: cell for name, cell in cells.items() if name.lower().startswith("answer.")}
    own = without(cells, *user, *answer)
    form = decoded(record.get("Answer.taskAnswers"))
    if isinstance(form, list) and len(form) == 1 and isinstance(form[0], dict):
        answer = without(answer, "Answer.taskAnswers") | flattened(form[0], "Answer.")
    return Fields(own, user, [_chosen_options(answer) | answer])


def _chosen_options(answer: Cells) -> Cells:
    """Radio buttons come as a true or a false for each option: Answer.colour.red, and so on."""
    groups: dict[str, dict[str, str]] = defaultdict(dict)
    for name, cell in answer.items():
        question, _, option = name.rpartition(".")
        groups[question][option] = cell_text(cell).lower()
    chosen: Cells = {}
    for question, options in groups.items():
        if "." in question and len(options) > 1 and set(options.values()) <= {"true", "false"}:
            ticked = [option for option, state in options.items() if state == "true"]
            chosen[question] = as_cell(ticked)
    return chosen
