"""Give each column of a pool the type that its role in the design needs, and check its values."""

import numpy as np
import pandas as pd

from opal_lib.config.estimand_keys import CLASSIFICATION_METRICS
from opal_lib.config.schema import Design, LabelDesign
from opal_lib.core.errors import OpalError, listed
from opal_lib.encoders.smiles import describe_molecules
from opal_lib.labels.categorical import class_numbers
from opal_lib.pool.columns import text_column, typed_column
from opal_lib.tables.table import Table

_MOST_UNKNOWN_CLASSES = 0.2  # of a prediction column's cells, beyond which it is something else


def _numbers_and_classes(design: Design) -> tuple[list[str], list[str]]:
    """The columns that must be numbers, and those that name classes."""
    numbers, classes = list[str | None](), list[str | None]()
    for own in design.each_label():
        names_classes = own.label.categorical and not isinstance(own.prediction, dict)
        (classes if names_classes else numbers).extend(own.predictions)
    numbers.append(design.pool.uncertainty)
    for one in design.estimand:
        numbers += [one.against, one.h, one.propensity if isinstance(one.propensity, str) else None]
        numbers += [one.outcome, one.score]
        first = design.labels_used(one)[0]
        of_classes = one.kind in CLASSIFICATION_METRICS and design.labels[first or 0].categorical
        (classes if of_classes else numbers).extend([one.predicted, one.versus])
    return list(filter(None, numbers)), list(filter(None, classes))


def typed_columns(
    table: Table, design: Design, order: np.ndarray, like: pd.DataFrame | None
) -> tuple[dict[str, object], list[str]]:
    """The columns, with their rows in `order`, and notes. `like` holds earlier rows of the pool."""
    pool, features, exact = design.pool, design.model_columns(), design.estimand_columns()
    numbers, classes = _numbers_and_classes(design)
    columns: dict[str, object] = {}
    notes = [f"{table.name}: {note}" for note in table.notes]
    for name in dict.fromkeys([*features, *numbers, *classes, *design.group_columns()]):
        if name not in table.columns or design.label_number(name) is not None:
            continue
        numeric = True if name in numbers else None if name in features else False
        if like is not None and name in like:
            numeric = pd.api.types.is_numeric_dtype(like[name])
        strict = name in numbers or name in exact
        column, note = typed_column(table, name, pool.decimal, numeric, strict)
        notes += filter(None, [note, *_check_values(table, design, name, column)])
        if not strict and pd.api.types.is_numeric_dtype(column):
            column = column.clip(-1e30, 1e30).astype(np.float32)  # halves a large pool
        columns[name] = column.array[order]
    if pool.smiles:
        smiles = text_column(table.column(pool.smiles)).iloc[order]
        molecules, unparsed = describe_molecules(smiles)
        if len(unparsed) == len(smiles):
            raise OpalError(f"{table.name}: nothing in column {pool.smiles!r} parses as SMILES.")
        columns |= {name: column.array for name, column in molecules.items()}
        notes += [_unparsed_note(table, design, smiles, unparsed)] if unparsed else []
    return columns, notes


def _unparsed_note(table: Table, design: Design, smiles: pd.Series, unparsed: list[int]) -> str:
    rows = smiles.index[unparsed]
    has_ids = design.pool.id in table.columns
    names = text_column(table.column(design.pool.id))[rows] if has_ids else rows + 1
    named = (f"{name}: {text}" for name, text in zip(names, smiles[rows], strict=True))
    return (
        f"{table.name}: {len(unparsed):,} SMILES could not be parsed ({listed(named, 20)}). "
        "Their rows stay in, without chemical features."
    )


def _check_values(table: Table, design: Design, name: str, column: pd.Series) -> list[str | None]:
    if name == design.pool.uncertainty:
        _refuse(
            table, name, column, ~(column >= 0), "an uncertainty must be a number, zero or more"
        )
    views = [own for own in design.each_label() if name in own.predictions]
    return [_check_prediction(table, own, name, column) for own in views]


def _check_prediction(table: Table, own: LabelDesign, name: str, column: pd.Series) -> str | None:
    if column.isna().all():
        raise OpalError(f"{table.name}: the prediction column {name!r} is empty.")
    is_table = isinstance(own.prediction, dict)
    if own.label.categorical and not is_table:
        unknown = column[(class_numbers(column, own.label) < 0) & column.notna()]
        found = f"{table.name}, column {name!r}: {listed(unknown.unique(), 3)} is not a class"
        if len(unknown) > _MOST_UNKNOWN_CLASSES * len(column):
            raise OpalError(
                f"{found} of {own.label.column!r}. For probabilities, give the prediction as a "
                'table, such as { cat = "p_cat", dog = "p_dog" }.'
            )
        return f"{found}; {len(unknown):,} such cells count as missing." if len(unknown) else None
    if is_table or (own.label.binary and len(own.predictions) == 1):
        rule = "a prediction must be a probability; list any other score under pool.features"
        _refuse(table, name, column, (column < 0) | (column > 1), rule)
    _refuse(table, name, column, column.abs() > 1e100, "that is too large for a prediction")
    return None


def _refuse(table: Table, name: str, column: pd.Series, wrong: pd.Series, rule: str) -> None:
    for row in np.flatnonzero(wrong)[:1]:
        raise OpalError(
            f"{table.place(row)}, column {name!r} holds {column.iloc[row]:g}, but {rule}."
        )
