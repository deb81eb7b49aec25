"""From a user's table to typed rows in the order of their ids."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from opal_lib.columns import cell_words
from opal_lib.config.schema import Design, LabelDesign
from opal_lib.core.errors import OpalError
from opal_lib.encoders.media import content_column, problem_column
from opal_lib.encoders.smiles import scaffolds
from opal_lib.lab.values.known_labels import columns_beside_label, read_known_labels
from opal_lib.labels.base import Status
from opal_lib.pool.columns import text_column, typed_columns
from opal_lib.tables.table import Table, Wanted

SEND_PREFIX = "send:"
CLUSTER = "opal:cluster"
_REST_OF_TEXT = "opal:text_rest"  # what lies beyond MOST_CHARACTERS, which only annotators read
MOST_CHARACTERS = 4000  # of a text, which is more than an encoder reads


@dataclass
class Rows:
    frame: pd.DataFrame
    notes: list[str] = field(default_factory=list)


def _expected_text(design: Design) -> list[str]:
    """Words that help to tell a file's code page."""
    words = [
        word
        for label in design.labels
        for word in (*label.classes, *label.positive, *label.negative)
    ]
    words += [word for estimand in design.estimand for word in estimand.compare]
    return [*design.pool_columns(), *map(str, words)]


def pool_wanted(design: Design) -> Wanted:
    return Wanted(
        design.pool_columns(), expected_text=_expected_text(design), encoding=design.pool.encoding
    )


def pilot_wanted(design: Design) -> Wanted:
    views = list(design.each_label())
    needed = [name for own in views for name in (own.label.column, *own.predictions)]
    needed += [name for own in views if own.label.classes for name in own.evaluated_columns]
    required = list(
        dict.fromkeys(
            filter(
                None,
                [*needed, design.pool.smiles, *design.pool.media.values(), *design.model_columns()],
            )
        )
    )
    optional = [design.pool.id, design.pool.uncertainty, *design.group_columns()]
    optional += [name for own in views for name in columns_beside_label(own)]
    return Wanted(
        required,
        [name for name in dict.fromkeys(optional) if name and name not in required],
        expected_text=_expected_text(design),
        encoding=design.pool.encoding,
        id_column=design.pool.id,
    )


def check_no_row_is_flawed(table: Table) -> None:
    for bad in table.bad_rows[:1]:
        raise OpalError(f"{table.name}, row {bad.line} cannot be read: {bad.reason}.")
    for line in table.short_lines[:1]:
        raise OpalError(
            f"{table.name}, row {line} has fewer cells than the header. Mend or delete it."
        )


def check_rows_are_whole(table: Table) -> None:
    check_no_row_is_flawed(table)
    if not len(table.lines):
        raise OpalError(f"{table.name} has a header but no rows.")


def sorted_ids(table: Table, name: str) -> tuple[pd.Series, np.ndarray]:
    """The ids in order, and the rows that they came from."""
    ids = text_column(table.column(name))
    order = pc.sort_indices(pa.array(ids)).to_numpy().astype(np.intp)
    ids = ids.iloc[order].reset_index(drop=True)
    if ids.iloc[0] == "":
        raise OpalError(f"{table.place(order[0])} has no {name!r}. Every row needs an id.")
    for k in np.flatnonzero(np.asarray(ids.array[1:] == ids.array[:-1], bool))[:1]:
        raise OpalError(
            f"{table.name}: the id {ids.iloc[k]!r} is on rows {table.lines[order[k]]} and "
            f"{table.lines[order[k + 1]]}. Every row needs an id of its own."
        )
    return ids, order


def pool_rows(table: Table, design: Design, like: pd.DataFrame | None = None) -> Rows:
    """`like` holds earlier rows of the same pool, whose column types these must take."""
    check_rows_are_whole(table)
    ids, order = sorted_ids(table, design.pool.id)
    if design.pool.id in design.model_columns():
        raise OpalError(f"The id column {design.pool.id!r} cannot also be a feature.")
    columns, notes = typed_columns(table, design, order, like)
    columns |= _media_columns(table, design, order)
    if design.pool.cluster or design.pool.cluster_by:
        columns[CLUSTER] = cluster_names(table, design).array[order]
    for name in design.pool.send:
        columns[SEND_PREFIX + name] = text_column(table.column(name)).array[order]
    if design.pool.text and design.pool.text not in design.pool.send:
        texts = text_column(table.column(design.pool.text))
        columns[_REST_OF_TEXT] = texts.str[MOST_CHARACTERS:].array[order]
    return Rows(pd.DataFrame({design.pool.id: ids} | columns, copy=False), notes)


def sent_column(rows: pd.DataFrame, design: Design, name: str) -> pd.Series:
    """The id, a column of `pool.send`, the text or the file name, whole, from a pool's rows."""
    if name == design.pool.id:
        return rows[name]
    if name in design.pool.send:
        return rows[SEND_PREFIX + name]
    if name == design.pool.text:
        return rows[content_column("text")] + rows[_REST_OF_TEXT]
    return rows[content_column("image")]


def as_pool_rows(items: list[dict[str, str]], design: Design) -> pd.DataFrame:
    """Items from outside the pool, under the names by which a request reads the pool's rows."""
    columns = {SEND_PREFIX + name: [one[name] for one in items] for name in design.pool.send}
    for medium, name in design.pool.media.items():
        columns[content_column(medium)] = [one[name] for one in items]
        columns[_REST_OF_TEXT if medium == "text" else problem_column(medium)] = [""] * len(items)
    return pd.DataFrame(columns, index=range(len(items)))


def _media_columns(table: Table, design: Design, order: np.ndarray) -> dict[str, object]:
    return {
        content_column(medium): text_column(table.column(name)).str[:MOST_CHARACTERS].array[order]
        for medium, name in design.pool.media.items()
    }


def pilot_rows(table: Table, design: Design, like: pd.DataFrame | None) -> Rows:
    check_rows_are_whole(table)
    labels = {own.label.column: _pilot_labels(table, own) for own in design.each_label()}
    order = np.flatnonzero(np.isfinite(list(labels.values())).any(axis=0))
    columns, notes = typed_columns(table, design, order, like)
    columns |= _media_columns(table, design, order)
    columns |= {name: values[order] for name, values in labels.items()}
    if design.pool.id in table.columns:
        columns[design.pool.id] = text_column(table.column(design.pool.id)).array[order]
    if skipped := len(table.lines) - len(order):
        notes.append(f"{table.name}: {skipped:,} rows have no label and are not used.")
    frame = pd.DataFrame(columns)
    # By content, as pilot rows need no id: their order in the file must not matter either.
    by_content = np.argsort(pd.util.hash_pandas_object(frame, index=False).to_numpy())
    return Rows(frame.iloc[by_content].reset_index(drop=True), notes)


def _pilot_labels(table: Table, design: LabelDesign) -> np.ndarray:
    readings = [entry.reading for entry in read_known_labels(table, design)]
    for row, reading in enumerate(readings):
        if reading.status is Status.HELD:
            raise OpalError(f"{table.place(row)}: {reading.reason}.")
    labels = np.array([np.nan if one.label is None else one.label for one in readings])
    if (count := np.isfinite(labels).sum()) < 3:
        raise OpalError(
            f"{table.name} has {count} rows with a label in {design.label.column!r}; "
            "pilot data needs at least 3."
        )
    return labels


def cluster_names(table: Table, design: Design) -> pd.Series:
    if design.pool.cluster is None:
        ids, smiles = (
            text_column(table.column(str(n))) for n in (design.pool.id, design.pool.smiles)
        )
        # A compound with no ring, or whose SMILES does not parse, is a cluster of its own.
        names = [
            scaffold or f"row {name}" for scaffold, name in zip(scaffolds(smiles), ids, strict=True)
        ]
        return text_column(pd.Series(names))
    names = text_column(table.column(design.pool.cluster))
    for row in np.flatnonzero(names.str.casefold().isin(cell_words.NO_VALUE | {"null"}))[:1]:
        raise OpalError(
            f"{table.place(row)} has no cluster id in the column {design.pool.cluster!r}. "
            "Give every row one; a row that stands alone needs an id of its own."
        )
    return names
