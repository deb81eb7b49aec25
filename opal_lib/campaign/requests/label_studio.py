"""Write a round's request as Label Studio tasks, with a labelling config and the images."""

import json
from typing import Any

import pandas as pd

from opal_lib.campaign.requests.sent_rows import is_awaited, sent_rows
from opal_lib.campaign.stored import StoredCampaign
from opal_lib.config.schema import Design
from opal_lib.core.errors import OpalError
from opal_lib.encoders import images
from opal_lib.encoders.image_root import open_image_root
from opal_lib.encoders.media import content_column, problem_column
from opal_lib.events.state import Round
from opal_lib.lab.request.labelling_config import labelling_config, question
from opal_lib.pool.reading import sent_column
from opal_lib.store.artifacts import sha256
from opal_lib.store.base import Store
from opal_lib.tables.exports import label_studio as fields


def write_tasks(campaign: StoredCampaign, round_: Round) -> None:
    """The tasks go last, so whoever finds them finds their images too."""
    store, state, design = campaign.store, campaign.state, campaign.state.design
    rows = sent_rows(state, campaign.pool, [round_])
    # Some rows have their labels already if the key was set while the round was open.
    rows = rows[is_awaited(state, rows[design.pool.id])].reset_index(drop=True)
    tasks = _task_data(design, rows, round_)
    if design.pool.image:
        for data, (key, problem) in zip(tasks, _copy_images(campaign, rows, round_), strict=True):
            data[fields.IMAGE] = _image_url(store, key)
            data[fields.DETAILS] += f"\nThe image {problem}." if problem else ""
    store.create(round_.config_key, labelling_config(design))
    lines = ",\n".join(json.dumps({"data": data}, ensure_ascii=False) for data in tasks)
    store.create(round_.tasks_key, f"[\n{lines}\n]\n".encode(errors="replace"))


def _task_data(design: Design, rows: pd.DataFrame, round_: Round) -> list[dict[str, Any]]:
    pool, columns = design.pool, {fields.ID: design.pool.id}
    units: dict[str, str] = {}
    common: dict[str, Any] = {fields.ROUND: round_.number}
    for number, (label, unit) in enumerate(zip(design.labels, round_.units, strict=True)):
        common[fields.question_field(number)] = question(label, unit)
        columns[fields.control_name(number)] = label.column
        units |= {fields.control_name(number): unit} if unit else {}
    common |= {fields.COLUMNS: columns, fields.UNITS: units}
    left_out = {pool.text, *_suggestive_columns(design)}
    names = dict.fromkeys([pool.id, *(name for name in pool.send if name not in left_out)])
    shown = {name: sent_column(rows, design, name).tolist() for name in names}
    texts = sent_column(rows, design, pool.text).tolist() if pool.text else []
    tasks = []
    for row, row_id in enumerate(rows[pool.id]):
        details = "\n".join(f"{name}: {cells[row]}" for name, cells in shown.items())
        data = {fields.ID: row_id, fields.DETAILS: _storable(details)}
        tasks.append(data | ({fields.TEXT: _storable(texts[row])} if texts else {}) | common)
    return tasks


def _suggestive_columns(design: Design) -> set[str | None]:
    """A person who sees a model's answer leans towards it, so `pool.send` cannot show these."""
    names = {design.pool.uncertainty, *(n for own in design.each_label() for n in own.predictions)}
    return names | {name for e in design.estimand for name in (e.predicted, e.versus, e.score)}


def _storable(text: str) -> str:
    """Neither PostgreSQL nor a CSV export can hold a NUL."""
    return text.replace("\0", "\ufffd")


def _copy_images(
    campaign: StoredCampaign, rows: pd.DataFrame, round_: Round
) -> list[tuple[str, str]]:
    """For each row, the key of its image, or of a notice with the reason why there is none."""
    store, embedded = campaign.store, campaign.embedded
    assert embedded is not None

    def save(data: bytes, suffix: str) -> str:
        # A file's own name may give its label away, and another campaign may use the same name.
        key = f"requests/images/round-{round_.number:03d}/{sha256(data)[:32]}.{suffix}"
        store.create(key, data)
        return key

    root = open_image_root(str(embedded.image_root))
    names = rows[content_column("image")].tolist()
    found = root.read_each(names, lambda data: save(*images.for_browser(data)))
    was_usable = rows[problem_column("image")] == ""
    if was_usable.sum() > 1 and not any(isinstance(one, str) for one in found):
        first = int(was_usable.to_numpy().argmax())
        raise OpalError(
            f"No image of round {round_.number} can be read from {root.location} any more. For "
            f"one, {names[first]!r} {found[first]}. Restore them or correct pool.image_root, and "
            "run the campaign again."
        )
    has_gaps = not all(isinstance(one, str) for one in found)
    notice = save(images.notice("No image"), "png") if has_gaps else ""
    return [(one, "") if isinstance(one, str) else (notice, str(one)) for one in found]


def _image_url(store: Store, key: str) -> str:
    """Label Studio serves local files from one folder, which must be `requests` and no higher."""
    if store.location.startswith("s3://"):
        return store.address(key)
    return f"/data/local-files/?d={key.removeprefix('requests/')}"
