"""Try out the file that `opal init` is about to write, and tell the user what is in it."""

import tomllib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from opal_cli.init.choices import Choices
from opal_cli.init.survey import Survey
from opal_cli.init.template import toml
from opal_lib.campaign.start.pool_growth import NewRows
from opal_lib.config.loading import parse_design
from opal_lib.core.errors import listed
from opal_lib.core.settings import prediction_columns
from opal_lib.inference.clusters import check_clusters
from opal_lib.pool.estimands import build_estimands
from opal_lib.pool.leaks import leak_notes
from opal_lib.pool.reading import pool_rows, pool_wanted
from opal_lib.pool.sources import read_source

_MANY_COMPOUNDS = 50_000


def try_out(text: str, survey: Survey, out: Path) -> list[str]:
    """Raises what the campaign's start would, without its slow steps. Gives its warnings."""
    design = parse_design(tomllib.loads(text), f"{out} was not written")
    table = replace(survey.table, notes=[])
    if len(table.lines) == survey.size:
        table = read_source(survey.location, pool_wanted(design), "pool")[0]
    pool = design.pool.model_copy(update={"smiles": None, "cluster_by": None})
    quick = design.model_copy(update={"pool": pool})
    rows = pool_rows(table, quick)
    first = NewRows.of(quick, rows.frame, rows.notes, first=True)
    if (clusters := build_estimands(quick, first.frame, None).clusters) is not None:
        check_clusters(clusters)
    return first.notes + leak_notes(design, survey.location)


def summary(choices: Choices) -> Iterator[str]:
    lines: list[tuple[str, str]] = []
    for label in choices.labels:
        estimand = dict(label.estimand)
        kind = estimand.pop("kind")
        details = "".join(f", {key} {toml(value)}" for key, value in estimand.items())
        if kind == "mean" and label.settings.likelihood.binary:
            details += " (the share of rows that are positive)"
        lines += [
            ("Label", f"{label.settings.meaning} ({label.keys['type']})"),
            ("Estimand", kind + details),
            ("Prediction", listed(prediction_columns(label.prediction), 4)),
        ]
    kept_out = [name for names in choices.answers.values() for name in names]
    lines += [
        ("Model reads", listed([*choices.contents.values(), *choices.features], 6)),
        ("Lab sees", listed(dict.fromkeys([choices.id, *choices.send]), 6)),
        *[("Kept out", f"{listed(kept_out, 6)}, which may hold answers")] * bool(kept_out),
        ("Budget", f"{choices.budget:,} labels, {choices.batch_size:,} in each round"),
    ]
    return (f"  {title + ':':13}{text or 'none'}" for title, text in lines)


def hints(survey: Survey, choices: Choices) -> Iterator[str]:
    again = "delete the campaign file and run opal init again with --label."
    if choices.is_label_unknown:
        yield f'No column looks like the label, so it is called "label". To name it, {again}'
    elif choices.is_label_guessed:
        yield f"The label is a guess, and the other guesses follow from it. If it is wrong, {again}"
    if (name := choices.last_column) and any(name in own for own in choices.answers.values()):
        yield f"{toml(name)} is kept out only because a table's last column is often its label."
    for label in choices.labels:
        yield from _labels_in_pool(survey, label.column)
        if positive := label.keys.get("positive"):
            yield f"{toml(positive[0])} counts as 1, and {toml(label.keys['negative'][0])} as 0."
    for key, (column, why) in choices.switched_off.items():
        yield f"The column {toml(column)} {why}. Then uncomment {key} under [pool]."
    for medium in sorted(choices.contents.keys() - {"smiles"}, reverse=True):
        yield (
            f"A pretrained encoder will read the {medium} column {toml(choices.contents[medium])}, "
            f"which takes one download. Remove {medium} under [pool] to do without."
        )
    if "smiles" in choices.contents and survey.size > _MANY_COMPOUNDS:
        yield "RDKit is slow to describe so many compounds. A low max_rows under [pool] saves time."
    if choices.possible_clusters and not choices.cluster:
        best, *others = map(toml, choices.possible_clusters)
        also = f" (and of {', '.join(others)})" * bool(others)
        yield (
            f"Many rows share a value of {best}{also}. If such rows are related, uncomment cluster "
            "under [pool], or the main interval may be too narrow."
        )
    if "smiles" in choices.contents and not choices.cluster:
        yield (
            "If the compounds come in series of analogues, uncomment cluster_by under [pool] to "
            "treat each scaffold as a cluster."
        )
    if choices.max_rows:
        yield (
            f"The pool has {survey.size:,} rows, so max_rows under [pool] has the campaign work on "
            f"a random sample of {choices.max_rows:,}. Remove it to load every row."
        )


def _labels_in_pool(survey: Survey, name: str) -> Iterator[str]:
    """People expect the labels that they already have to count."""
    if name not in survey.columns or not (filled := survey.columns[name].notna()).any():
        return
    if filled.all():
        yield (
            f"The pool already has values of {toml(name)}, but the campaign will ask the lab for "
            "its own. To rehearse with the pool's values instead, add --replay to opal run."
        )
    else:
        yield (
            f"Some rows already have a value of {toml(name)}. The campaign does not use these "
            "values, and may ask for the same rows again. For the model to learn from them, move "
            "those rows to a file of their own, and give it as path under [pilot]."
        )
