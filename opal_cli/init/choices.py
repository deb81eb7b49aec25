"""Make the choices of `opal init`, in the order in which they depend on each other."""

from collections.abc import Callable
from dataclasses import dataclass, field
from difflib import SequenceMatcher
from functools import partial
from importlib.util import find_spec

import pandas as pd

from opal_cli.init.answers import Answers, items
from opal_cli.init.guesses import (
    holds_a_label,
    likely_answers,
    likely_batch_size,
    likely_budget,
    likely_features,
    likely_identifiers,
    likely_label,
    may_be_unnamed_label,
    model_outputs,
)
from opal_cli.init.label_choices import ChosenLabel, choose_label, two_valued, types_that_take
from opal_cli.init.survey import Survey
from opal_cli.output import warn
from opal_lib.columns.answers import names_a_prediction, names_an_answer, names_the_truth
from opal_lib.columns.contents import (
    are_compounds,
    has_rdkit,
    likely_clusters,
    likely_images,
    likely_smiles,
    likely_texts,
    share_of_smiles,
)
from opal_lib.columns.names import column_key
from opal_lib.config.loading import resolve
from opal_lib.core.errors import OpalError, listed, suggestion
from opal_lib.encoders.image_root import likely_image_root, open_image_root

_SAMPLE_ROWS = 1_000_000  # a larger pool is given this as its max_rows
_CONTENTS = {"smiles": "SMILES", "text": "text for the model to read", "image": "image file names"}


@dataclass
class Choices:
    id: str
    labels: list[ChosenLabel] = field(default_factory=list)
    is_label_guessed: bool = False
    is_label_unknown: bool = False  # neither the user nor the pool named it
    contents: dict[str, str] = field(default_factory=dict)  # the keys smiles, text and image
    switched_off: dict[str, tuple[str, str]] = field(default_factory=dict)  # a column, and why
    image_root: str | None = None
    features: list[str] = field(default_factory=list)
    send: list[str] = field(default_factory=list)
    answers: dict[str, list[str]] = field(default_factory=dict)  # kept out of use, by the reason
    last_column: str | None = None  # if it is among `answers` only for being the last
    left_out: dict[str, list[str]] = field(default_factory=dict)  # other possible features
    possible_groups: list[str] = field(default_factory=list)
    possible_clusters: list[str] = field(default_factory=list)
    cluster: dict[str, str] = field(default_factory=dict)  # the key cluster or cluster_by
    on_plates: bool = False
    max_rows: int | None = None
    budget: int = 0
    batch_size: int = 0


def choose(survey: Survey, answers: Answers) -> Choices:
    named = items(answers.flags.get("label", []), survey.columns)
    likely_id = None if "id" in answers.flags else survey.likely_id(named)
    id_column = answers.one("id", "Which column is the id?", likely_id, survey.require_id)
    choices = Choices(str(id_column))
    worded = {name: survey.text(name) for name in survey.columns if not survey.is_numeric(name)}
    smiles = likely_smiles(worded)
    worded = {name: column for name, column in worded.items() if name not in smiles}
    found = {"smiles": smiles, "text": likely_texts(worded), "image": likely_images(worded)}
    if items_to_read := [name for name in found["text"] if not _is_written_answer(name)]:
        found["text"] = items_to_read
    has_media = bool(found["text"] or found["image"] or answers.flags.keys() & {"text", "image"})
    taken = [choices.id, *(name for names in found.values() for name in names)]
    free = [name for name in survey.columns if name not in taken]

    labels = _choose_label_columns(survey, answers, choices, free, has_media)
    free = [name for name in free if name not in labels]
    suspects = likely_answers(survey, free, has_media)
    others = [name for name in free if name not in suspects and not names_a_prediction(name)]
    outputs = model_outputs(survey, free)
    for number, column in enumerate(labels):
        own = _for_label(answers, number, len(labels))
        choices.labels.append(choose_label(survey, own, column, outputs, others))
    used = [name for label in choices.labels for name in label.used_columns()]
    free = _without_answers(survey, choices, [n for n in free if n not in used], suspects, labels)
    choices.possible_groups = two_valued(survey, [name for name in others if name in free])

    found = {key: [name for name in names if name not in labels] for key, names in found.items()}
    _choose_contents(survey, answers, choices, found)
    free = [name for name in free if name not in choices.contents.values()]
    _choose_cluster(survey, answers, choices, [name for name in others if name not in used])
    _choose_features_and_send(survey, answers, choices, free, found)
    choices.on_plates = bool(smiles) or are_compounds([*survey.columns, *choices.contents])
    _choose_sizes(survey, answers, choices)
    return choices


def _is_written_answer(name: str) -> bool:
    return names_an_answer(name) or names_the_truth(name)


def _choose_label_columns(
    survey: Survey, answers: Answers, choices: Choices, free: list[str], has_media: bool
) -> list[str]:
    def read(names: list[str]) -> list[str]:
        columns = [survey.find(name) or name for name in names]
        if not columns or len(set(map(column_key, columns))) < len(columns):
            raise OpalError("Name the label, or each of several labels once.")
        if choices.id in columns:
            raise OpalError(f"{choices.id!r} is the id, so it cannot be the label.")
        return columns

    claimed = [
        survey.find(name)
        for flag in ("features", "send", "prediction", "evaluate", "group", "cluster")
        for name in items(answers.flags.get(flag, []), survey.columns)
    ]
    free = [name for name in free if name not in claimed or names_a_prediction(name)]
    likely = None if "label" in answers.flags else likely_label(survey, free, has_media)
    question = "What is the label called? The lab fills it in, so the pool need not have it."
    labels = answers.several("label", question, [likely or "label"], read, survey.columns)
    choices.is_label_unknown = labels == ["label"] and not (likely or "label" in answers.flags)
    choices.is_label_guessed = not ("label" in answers.flags or answers.at_terminal)
    for name in labels:
        # A pool seldom has its label, so this is no error.
        if not survey.find(name) and (near := _near_misses(name, free)):
            warn(
                f"The pool has no column {name!r}, so the requests will add one."
                + suggestion(name, near)
            )
    return labels


def _near_misses(label: str, names: list[str]) -> list[str]:
    """Columns that the label's name may be a slip for."""
    return [
        name
        for name in names
        if not names_a_prediction(name)
        and abs(len(name) - len(label)) <= 2
        and SequenceMatcher(None, name.lower(), label.lower()).ratio() >= 0.8
    ]


def _for_label(answers: Answers, number: int, count: int) -> Answers:
    """With several labels, these flags have one value for all, or a value for each."""
    if count == 1:
        return answers
    flags = dict(answers.flags)
    for flag in flags.keys() & {"type", "threshold", "prediction", "estimand"}:
        values = [piece for value in flags[flag] for piece in value.split(",")]
        is_for_all = len(values) == 1 and (flag != "prediction" or not items(values))
        if len(values) != count and not is_for_all:
            raise OpalError(f"--{flag} needs a value for each of the {count} labels, or none.")
        flags[flag] = [values[0 if is_for_all else number]]
    if not items(flags.get("threshold", [])):
        flags.pop("threshold", None)
    if "type" in flags and flags["type"][0] not in types_that_take("classes"):
        flags = {flag: values for flag, values in flags.items() if flag not in ("classes", "class")}
    return Answers(flags, answers.at_terminal)


def _without_answers(
    survey: Survey, choices: Choices, names: list[str], suspects: list[str], labels: list[str]
) -> list[str]:
    settings = [label.settings for label in choices.labels]
    slips = [n for label in labels if not survey.find(label) for n in _near_misses(label, names)]
    kept = []
    for name in names:
        why = holds_a_label(survey, name, "features", settings)
        if not why and name in (*suspects, *slips):
            why = "its name suggests an answer or a measured result"
        if not why and choices.is_label_unknown and may_be_unnamed_label(survey, name):
            why = "it is the last column, where a table often has its label"
            choices.last_column = name
        if why and survey.columns[name].count():
            choices.answers.setdefault(why, []).append(name)
        else:
            kept.append(name)
    return kept


def _choose_contents(
    survey: Survey, answers: Answers, choices: Choices, found: dict[str, list[str]]
) -> None:
    root = choices.image_root = answers.one("image-root", None, None, partial(resolve, folder=None))

    def obstacle(key: str, name: str) -> str | None:
        if key == "smiles" and not has_rdkit():
            return 'needs RDKit. Install the chem extra: pip install ".[chem]"'
        if key == "smiles":
            return None if share_of_smiles(survey.text(name)) else "does not parse as SMILES"
        if find_spec("transformers") is None:
            return 'needs an encoder. Install the encoders extra: pip install ".[encoders]"'
        if key == "image" and not _finds_images(survey.text(name), survey.location, root):
            if root:
                raise OpalError(f"None of the files of {name!r} is in {root}. Check --image-root.")
            return "names files that are not beside the pool. Give their folder as image_root"
        return None

    def read(key: str, name: str) -> str:
        if why := obstacle(key, column := survey.require(name)):
            raise OpalError(f"The column {column!r} {why}.")
        return column

    for key, names in found.items():
        likely = next(iter(names), None)
        if likely and key not in answers.flags and (why := obstacle(key, likely)):
            choices.switched_off[key] = likely, why
            continue
        question = f"Which column holds the {_CONTENTS[key]}, if any?" if likely else None
        if column := answers.one(key, question, likely, partial(read, key), optional=True):
            choices.contents[key] = column
    if choices.image_root and "image" not in (*choices.contents, *choices.switched_off):
        raise OpalError("--image-root needs --image, the column of file names.")


def _choose_cluster(survey: Survey, answers: Answers, choices: Choices, free: list[str]) -> None:
    """Only the user knows how the rows were sampled, so none is chosen unasked."""

    def read(name: str) -> dict[str, str]:
        if name.lower() == "scaffold" and not survey.find(name):
            if "smiles" not in choices.contents:
                raise OpalError("Scaffolds need a column of SMILES, and RDKit.")
            return {"cluster_by": "scaffold"}
        if (survey.text(column := survey.require(name)) == "").any():
            raise OpalError(f"Every row needs a cluster, but {column!r} has empty cells.")
        return {"cluster": column}

    choices.possible_clusters = likely_clusters({name: survey.columns[name] for name in free})
    offers = [*choices.possible_clusters, *["scaffold"] * ("smiles" in choices.contents)]
    question = f"If rows come in related sets, what names the sets? Try {listed(offers)}, or none."
    asked = question if offers else None
    choices.cluster = answers.one("cluster", asked, None, read, optional=True) or {}


def _choose_features_and_send(
    survey: Survey, answers: Answers, choices: Choices, free: list[str], found: dict[str, list[str]]
) -> None:
    labels = [label.column for label in choices.labels]
    # An SD file's title line is called so only while no column `id` or `name` is asked for.
    free = [name for name in free if not (name == "title" and found["smiles"])]

    def reader(refused: list[str]) -> Callable[[list[str]], list[str]]:
        def read(given: list[str]) -> list[str]:
            if wrong := [name for name in given if survey.find(name) in refused]:
                raise OpalError(f"{listed(wrong)} is the id or the label, so leave it out here.")
            return [name for name in survey.require_all(given) if name not in refused]

        return read

    likely, choices.left_out = likely_features(
        survey, [name for name in free if name not in choices.cluster.values()]
    )
    question = "Which columns may the model learn from? None of them may reveal the label."
    read = reader([choices.id, *labels])
    choices.features = answers.several("features", question, likely, read, survey.columns)

    likely, settings = [], [label.settings for label in choices.labels]
    shown = [*choices.contents.values(), *found["smiles"][:1], *found["text"], *found["image"]]
    for name in dict.fromkeys([*shown, *likely_identifiers(survey, free)]):
        if why := holds_a_label(survey, name, "send", settings):
            choices.answers.setdefault(why, []).append(name)
        elif name != choices.id and (name in shown or not names_a_prediction(name)):
            likely.append(name)
    question = "Which columns should the lab see beside the id?"
    choices.send = answers.several("send", question, likely, reader(labels), survey.columns)
    if not choices.send and choices.contents.keys() & {"text", "image"}:
        choices.send = [choices.id]  # an empty list would send the text and the file names

    used = {*choices.features, *choices.send}
    for kept_out in (choices.answers, choices.left_out):
        for why, names in list(kept_out.items()):
            kept_out[why] = [name for name in names if name not in used]


def _choose_sizes(survey: Survey, answers: Answers, choices: Choices) -> None:
    choices.max_rows = _SAMPLE_ROWS if survey.size > _SAMPLE_ROWS else None
    if (rows := choices.max_rows or survey.size) < 2:
        raise OpalError(f"{survey.table.name} has one row, and a campaign needs at least two.")

    def read(least: int, most: int, text: str) -> int:
        digits = text.replace(",", "").replace("_", "")
        if not (digits.isdecimal() and len(digits) < 19 and least <= int(digits) <= most):
            raise OpalError(f"Give a whole number from {least} to {most:,}, and not {text!r}.")
        return int(digits)

    given = answers.one("batch-size", None, None, partial(read, 1, rows))
    likely = likely_budget(rows, choices.on_plates, given)
    question = "How many labels can you buy in all?"
    choices.budget = answers.one("budget", question, str(likely), partial(read, 2, rows)) or likely
    likely = likely_batch_size(choices.budget, choices.on_plates)
    question, check = "How many in each round?", partial(read, 1, choices.budget)
    choices.batch_size = answers.one("batch-size", question, str(likely), check) or likely


def _finds_images(column: pd.Series, pool: str, root: str | None) -> bool:
    """Whether any of these files is in `root`, or else where a campaign would look for it."""
    filled = column[column != ""]
    names = filled.iloc[:: len(filled) // 50 + 1].tolist()
    try:
        return any(map(open_image_root(root or likely_image_root(pool, names)).holds, names))
    except OpalError:
        return False
