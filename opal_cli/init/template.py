"""Write the choices of `opal init` as a commented campaign file."""

import json
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from opal_cli.init.choices import Choices
from opal_cli.init.label_choices import ChosenLabel, likely_comparison, usual_comparison
from opal_cli.init.survey import Survey
from opal_lib.labels.kinds import LABEL_KINDS

_WIDTH = 100
*_FIRST_TYPES, _LAST_TYPE = map(json.dumps, LABEL_KINDS)
_COMMENTS = {
    "smiles": "adds RDKit descriptors and fingerprints",
    "text": "a pretrained encoder reads it",
    "image": "a pretrained encoder reads these files",
    "max_rows": "work on a random sample; results speak of all rows",
    "column": "the column that the lab fills in",
    "type": f"{', '.join(_FIRST_TYPES)} or {_LAST_TYPE}",
    "positive": "counted as 1; swap these two if that is wrong",
    "compare": "exposed, reference",
}


def name_for(pool: str) -> str:
    stem = pool.rstrip("/").rpartition("/")[2].partition(".")[0]
    return re.sub(r"[^\w-]+", "-", stem).strip("-")[:80] or "campaign"


def toml(value: object) -> str:
    """JSON's strings and arrays are also TOML's."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{toml(key)} = {toml(item)}" for key, item in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _line(key: str, value: object, comment: str | None = None) -> str:
    if key in ("classes", "class", "compare") and isinstance(value, list):
        value = [int(v) if re.fullmatch(r"0|-?[1-9][0-9]{0,14}", v) else v for v in value]
    comment = comment or _COMMENTS.get(key)
    remark = f"  # {comment}" if comment else ""
    if not isinstance(value, list) or len(f"{key} = {toml(value)}") <= _WIDTH:
        return f"{key} = {toml(value)}{remark}"
    rows = ["   "]
    for item in map(toml, value):
        if len(rows[-1]) + len(item) + 2 > _WIDTH and rows[-1].strip():
            rows.append("   ")
        rows[-1] += f" {item},"
    return "\n".join([f"{key} = [{remark}", *rows, "]"])


def _reasons(kept_out: Mapping[str, list[str]], lead: str) -> Iterator[str]:
    for why, names in kept_out.items():
        if names:
            # The reason may quote a cell, and a comment cannot hold a control character.
            reason = re.sub(r"[\x00-\x1f\x7f]", "?", why)
            yield f"# {lead}, because {reason}: {toml(names)[1:-1]}"


def _path(location: str, folder: Path) -> str:
    """Relative to the campaign file, unless the two have no folder in common."""
    if "://" in location:
        return location
    try:
        is_near = Path(os.path.commonpath([location, folder])) != Path(folder.anchor)
    except ValueError:  # on two drives
        is_near = False
    return Path(os.path.relpath(location, folder) if is_near else location).as_posix()


def _pool_table(survey: Survey, choices: Choices, folder: Path) -> Iterator[str]:
    yield from ("[pool]", _line("path", _path(survey.location, folder)), _line("id", choices.id))
    for key, value in (("decimal", survey.decimal), ("encoding", survey.encoding)):
        if value:
            yield _line(key, value)
    if choices.max_rows:
        yield _line("max_rows", choices.max_rows)
    yield from _reasons(choices.answers, "Kept from the model and the lab")
    yield "# What the model may learn from. Nothing here may reveal the label itself."
    yield _line("features", choices.features)
    yield from _reasons(choices.left_out, "Not a feature")
    if len(choices.labels) == 1:
        yield _prediction(choices.labels[0])
    yield from (_line(key, column) for key, column in choices.contents.items())
    for key, (column, why) in choices.switched_off.items():
        yield "# " + _line(key, column, why)
    if choices.image_root and "image" in choices.contents:
        yield _line("image_root", _path(choices.image_root, folder))
    elif "image" in (*choices.contents, *choices.switched_off):
        yield '# image_root = "images"  # a folder, zip or S3 prefix, if not beside the pool'
    yield _line("send", choices.send, "what the lab sees beside the id")
    yield from _cluster_lines(choices)


def _prediction(label: ChosenLabel) -> str:
    line = _line("prediction", label.prediction or "column", "an existing model's output")
    return line if label.prediction else f"# {line}"


def _cluster_lines(choices: Choices) -> Iterator[str]:
    if choices.cluster:
        yield from (_line(key, value) for key, value in choices.cluster.items())
        return
    columns, has_smiles = choices.possible_clusters, "smiles" in choices.contents
    if columns or has_smiles:
        yield "# If rows come in related sets, name them, or the interval may be too narrow."
    if columns:
        best, *others = columns
        yield "# " + _line("cluster", best, f"or {toml(others)[1:-1]}" * bool(others))
    if has_smiles:
        yield "# " + _line("cluster_by", "scaffold", "in place of cluster" * bool(columns))


def _label_tables(choices: Choices) -> Iterator[str]:
    is_panel = len(choices.labels) > 1
    for label in choices.labels:
        yield from ("", "[[label]]" if is_panel else "[label]")
        yield from (_line(key, value) for key, value in label.keys.items())
        if is_panel:
            yield _prediction(label)
        elif label.keys.keys() == {"column", "type"} and label.settings.takes_threshold:
            yield "# If the lab sends a measurement, and below 10 is positive, add these two:"
            yield from ("# threshold = 10", '# positive_when = "<"')


def _estimand_tables(survey: Survey, choices: Choices) -> Iterator[str]:
    is_panel = len(choices.labels) > 1
    for label in choices.labels:
        yield from ("", "[[estimand]]" if is_panel else "[estimand]")
        keys = label.estimand | ({"label": label.column} if is_panel else {})
        yield from (_line(key, value) for key, value in keys.items())
        if keys == {"kind": "mean"}:
            group = next(iter(choices.possible_groups), None)
            yield "# To compare two groups, replace that line with these:"
            yield "# " + _line("kind", usual_comparison(label.settings))
            yield "# " + _line("group", group or "group")
            pair = likely_comparison(survey, group) if group else []
            yield "# " + _line("compare", pair or ["1", "0"]).replace("\n", "\n# ")


def campaign_text(
    survey: Survey, choices: Choices, folder: Path, name: str, seed: int | None
) -> str:
    """`folder` is where the file will stand."""
    on_plates = choices.on_plates and choices.batch_size % 96 == 0
    lines = [
        f"# The pool has {survey.size:,} rows. Check every guess below: the design is fixed once "
        "the campaign starts.",
        _line("name", name),
        _line("budget", choices.budget, "labels to buy in all"),
        _line("batch_size", choices.batch_size, "labels in each round"),
        _line("alpha", 0.05, "for a 95% interval"),
        "# seed = 1  # without one, a seed is drawn and recorded"
        if seed is None
        else _line("seed", seed),
        "# cost_per_label = 50  # lets `opal plan` show money",
        '# store = "s3://bucket/prefix"  # the default is the folder campaigns/<name>',
        "",
        *_pool_table(survey, choices, folder),
        *_label_tables(choices),
        *_estimand_tables(survey, choices),
        "",
        "[lab]",
        _line("on_suspect", "pause", 'spend no more while a delivery looks wrong; "warn" goes on'),
        _line("new_layout", "hold", 'a doubtful layout waits for `opal approve`; "warn" reads on'),
        *["# plate = 96  # gives each compound a plate and a well"] * on_plates,
    ]
    return "\n".join(lines) + "\n"
