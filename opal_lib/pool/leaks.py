"""Notice a feature, a prediction or a sent column that seems to hold the label itself."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Literal

import numpy as np
import pandas as pd

from opal_lib.columns import cell_words
from opal_lib.columns.answers import (
    is_coordinate,
    names_a_prediction,
    names_an_answer,
    names_the_truth,
    restates,
    subject,
)
from opal_lib.columns.names import name_words
from opal_lib.config.schema import Design
from opal_lib.core.arrays import Ints
from opal_lib.core.errors import OpalError, listed
from opal_lib.labels.base import Label, class_key
from opal_lib.pool.columns import typed_column
from opal_lib.pool.reading import pool_wanted
from opal_lib.pool.sources import SMALL_FILE_BYTES, StreamedPool, files
from opal_lib.tables.content import first_bytes
from opal_lib.tables.reader import is_text
from opal_lib.tables.table import Table, joined

Role = Literal["features", "prediction", "send"]

_MOST_ROWS, _FEWEST_ROWS, _MOST_CELLS, _MOST_PIECES = 20_000, 1000, 2_000_000, 5
_MOST_NOTES = 5
_TOLERANCE = 0.02  # a copy may have had a few cells corrected since
_FILE_NAME = r".+\.[A-Za-z]\w{1,3}"

_FEWEST_TO_COMPARE, _ROWS_PER_LEVEL = 20, 5
_FEWEST_CHANGES = 12  # that chance would give, for their absence to mean anything


def leak_notes(design: Design, source: str | pd.DataFrame | None) -> list[str]:
    """A warning for each such column. Only an excerpt of the pool is read, and none of it kept."""
    uses = list(_uses(design))
    table = _excerpt(design, source) if uses and source is not None else None

    def values(name: str) -> pd.Series | None:
        if table is None or name not in table.columns:
            return None
        decimal = design.pool.decimal or ("," if table.decimal_hint == "," else ".")
        return typed_column(table, name, decimal, None, False)[0]

    known, notes = [values(label.column) for label in design.labels], dict[str, str]()
    for name, role in uses:
        if is_coordinate(name, design.pool.features):
            continue
        column = values(name)
        for label, labels in zip(design.labels, known, strict=True):
            if name not in notes and (why := why_it_holds_label(name, column, role, label, labels)):
                notes[name] = _note(name, [r for n, r in uses if n == name], label, why)
    shown = list(notes.values())[:_MOST_NOTES]
    if more := list(notes)[_MOST_NOTES:]:
        shown.append(f"More columns seem to hold the label: {listed(more)}.")
    return shown


def _uses(design: Design) -> Iterator[tuple[str, Role]]:
    pool = design.pool
    for name in pool.send or pool.media.values():
        if name != pool.id:
            yield name, "send"
    for name in pool.features:
        yield name, "features"
    for name in dict.fromkeys(name for own in design.each_label() for name in own.predictions):
        yield name, "prediction"


def _note(name: str, roles: list[Role], label: Label, why: str) -> str:
    places = {"send": "sent to the lab", "features": "a feature", "prediction": "a prediction"}
    fixes = {
        "send": "set pool.send without it",
        "features": "remove it from pool.features",
        "prediction": "stop using it as a prediction",
    }
    fix = " and ".join(fixes[role] for role in roles)
    harm = "The lab would see" if "send" in roles else "The model would read"
    return (
        f"The column {name!r} is {' and '.join(places[role] for role in roles)}, but it seems to "
        f"hold the label {label.column!r}: {why}. {harm} the answers. If that is so, {fix} before "
        "any request goes out. A campaign that has started then needs a new name or store."
    )


def why_it_holds_label(
    name: str,
    column: pd.Series | None,
    role: Role,
    label: Label,
    labels: pd.Series | None,
) -> str | None:
    """The evidence, if there is any. `labels` is the pool's own label column, if it has one."""
    is_predicted = names_a_prediction(name)
    if column is not None and labels is not None:
        if _is_recoding(column, labels, 0 if is_predicted else _TOLERANCE):
            return f"it is a copy or a recoding of the pool's column {label.column!r}"
        if _is_file_names(column) and _is_recoding(_without_digits(column), labels, _TOLERANCE):
            return "its file names give the label away"
    if is_predicted:
        return None
    if column is not None and _is_free_text(column):
        # A column called `answer` or `gold_answer` is then the item to be judged, or a help to it.
        return "its file names give the label away" if _paths_name_classes(column, label) else None
    if names_the_truth(name, label.column):
        return "its name says that it holds true answers"
    if role == "prediction":  # which is meant to have the label's name and values
        return None
    if restates(name, label.column):
        return "its name is another form of the label's"
    if names_an_answer(name) and (column is None or _could_be_label(column, label)):
        return "its name is a usual one for a label"
    if column is not None and (classes := _classes_held(column, label)):
        return f"its values, such as {listed(classes[:2])}, are the label's"
    return None


def _is_free_text(column: pd.Series) -> bool:
    return not pd.api.types.is_numeric_dtype(column) and 2 * column.nunique() > column.count()


def _is_file_names(column: pd.Series) -> bool:
    return _is_free_text(column) and column.dropna()[:200].str.fullmatch(_FILE_NAME).mean() > 0.8


def _without_digits(column: pd.Series) -> pd.Series:
    return column.str.replace(r"[0-9a-f]{8,}|\d+", "", regex=True)


def _could_be_label(column: pd.Series, label: Label) -> bool:
    if label.is_measured:
        return column.nunique() > 1
    return 1 < column.nunique() <= max(len(label.classes), 2) + 2  # and a word or two for failure


def _class_words(label: Label) -> set[str]:
    """The classes that are not numbers, and not words that any column may hold."""
    keys = set(map(class_key, [*label.classes, *label.positive, *label.negative]))
    return {key for key in keys if re.search(r"[^\W\d_]", key)} - cell_words.BOOLEANS.keys()


def _names_label(word: str, label: Label) -> bool:
    return bool(subject(word)) and subject(word) == subject(label.column)


def _classes_held(column: pd.Series, label: Label) -> list[str]:
    """The label's values that the column holds, if it holds little else."""
    if pd.api.types.is_numeric_dtype(column) or not _could_be_label(column, label):
        return []
    shares, words = column.value_counts(normalize=True), _class_words(label)
    held = [value for value in shares.index if class_key(value) in words]
    if label.is_named_for_its_positive:  # such as toxic and clean, for the label `is_toxic`
        return held or [value for value in shares.index[:4] if _names_label(value, label)]
    return held if len(held) > 1 and shares[held].sum() > 0.8 else []


def _paths_name_classes(column: pd.Series, label: Label) -> bool:
    """Whether the files are sorted into folders by class, or named after their classes."""
    if not _is_file_names(column):
        return False
    words, named = _class_words(label), list[frozenset[str]]()

    def is_class(part: str) -> bool:
        return class_key(part) in words or (
            label.is_named_for_its_positive and _names_label(part, label)
        )

    for path in _without_digits(column.dropna().iloc[:: len(column) // 200 + 1]):
        parts = [*re.split(r"[/\\]", path), *name_words(path)]
        named.append(frozenset(filter(is_class, parts)))
    return len(set(named)) > 1 and (
        label.is_named_for_its_positive or sum(map(bool, named)) > 0.8 * len(named)
    )


def _excerpt(design: Design, source: str | pd.DataFrame) -> Table | None:
    """Rows from the pool's beginning, with its label columns if it has them."""
    names, pieces = [label.column for label in design.labels], list[Table]()
    # The campaign's own reading reports a faulty pool, and it does not depend on these columns.
    with suppress(OpalError):
        if isinstance(source, str) and not _is_cheap_to_sample(source):
            return None
        pool = StreamedPool(source, replace(pool_wanted(design), optional=names))
        for piece in islice(pool.pieces(), _MOST_PIECES):
            pieces.append(piece)
            table = joined(pieces, pool.name)
            # A pool that is sorted by its label begins with one value.
            if all(table.column(n).astype(str).nunique() > 1 for n in names if n in table.columns):
                break
    return thinned(joined(pieces, "The pool")) if pieces else None


def _is_cheap_to_sample(location: str) -> bool:
    """A large workbook or archive can only be read whole."""
    file = files(location)[0]
    if file.entry.size <= SMALL_FILE_BYTES:
        return True
    head = first_bytes(file.content(), 8)
    return is_text(head) or head.startswith((b"PAR1", b"\x1f\x8b"))


def thinned(table: Table) -> Table:
    """A seeded sample of the table's rows, which is smaller the more columns there are."""
    size = int(np.clip(_MOST_CELLS // len(table.columns), _FEWEST_ROWS, _MOST_ROWS))
    if len(table.lines) <= size:
        return table
    rows = np.sort(np.random.default_rng(0).choice(len(table.lines), size, replace=False))
    return Table(
        table.columns,
        lambda name: table.column(name).iloc[rows].reset_index(drop=True),
        [table.lines[row] for row in rows],
        decimal_hint=table.decimal_hint,
        name=table.name,
    )


def _is_recoding(first: pd.Series, second: pd.Series, tolerance: float) -> bool:
    """Whether either column is a copy of the other, a renaming, a grouping or a rescaling of it.

    `tolerance` is the disagreement that is allowed, as a share of that of unrelated columns.
    """
    rows = np.flatnonzero(first.notna().to_numpy() & second.notna().to_numpy())
    if len(rows) < _FEWEST_TO_COMPARE:
        return False
    # In a file that is sorted by its label, neighbours would agree for no other reason.
    rows = np.random.default_rng(0).permutation(rows)
    x, y = (pd.factorize(column.iloc[rows], sort=True)[0] for column in (first, second))
    x_is_ordered, y_is_ordered = map(pd.api.types.is_numeric_dtype, (first, second))
    if _determines(x, y, x_is_ordered, tolerance) or _determines(y, x, y_is_ordered, tolerance):
        return True
    if not (x_is_ordered and y_is_ordered) or min(x.max(), y.max()) < _FEWEST_CHANGES:
        return False
    ranks = [pd.Series(codes).rank() for codes in (x, y)]
    return bool(1 - abs(np.corrcoef(ranks)[0, 1]) <= max(tolerance / 20, 1e-6))


def _determines(x: Ints, y: Ints, x_is_ordered: bool, tolerance: float) -> bool:
    """With the rows sorted by x, y should change only where x does, or at a few thresholds."""
    if (y.max() + 1) * _ROWS_PER_LEVEL > len(y):
        return False
    order = np.argsort(x, kind="stable")
    changes = np.diff(y[order]) != 0
    chance = 1 - np.sum((np.bincount(y) / len(y)) ** 2)
    if (x.max() + 1) * _ROWS_PER_LEVEL <= len(x):
        among_equals = changes[np.diff(x[order]) == 0]
        found, expected = among_equals.sum(), chance * len(among_equals)
    elif x_is_ordered:
        found, expected = changes.sum() - y.max(), chance * len(changes) - y.max()
    else:
        return False
    return bool(expected >= _FEWEST_CHANGES and found <= tolerance * expected)
