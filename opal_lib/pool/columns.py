"""Give each column of a pool the type that its role in the design needs, and check its values."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from opal_lib.columns import cell_words
from opal_lib.config.estimand_keys import CLASSIFICATION_METRICS
from opal_lib.config.schema import Design, LabelDesign
from opal_lib.core.arrays import Floats
from opal_lib.core.errors import OpalError, listed
from opal_lib.encoders.smiles import describe_molecules
from opal_lib.labels.categorical import class_numbers
from opal_lib.tables.cells import ESCAPED_RETURN, category, cell_text
from opal_lib.tables.numbers import PLAIN, AmbiguousNumber, NumberStyle
from opal_lib.tables.table import Table

_INFINITE = ("inf", "-inf", "+inf", "infinity", "-infinity")
_TEXT = pd.StringDtype("pyarrow")

_MOST_UNKNOWN_CLASSES = 0.2  # of a prediction column's cells, beyond which it is something else


def text_column(cells: pd.Series) -> pd.Series:
    if pd.api.types.is_integer_dtype(cells) or isinstance(cells.dtype, pd.StringDtype):
        text = pc.utf8_trim_whitespace(pa.array(cells).cast(pa.large_string()).fill_null(""))
        is_escaped = pc.any(pc.match_substring(text, ESCAPED_RETURN)).as_py()
        if pc.all(pc.string_is_ascii(text)).as_py() and not is_escaped:
            return pd.Series(text, dtype=_TEXT)
    texts = [cell_text(cell).encode(errors="replace").decode() for cell in cells]
    return pd.Series(texts, dtype=_TEXT)


def category_column(cells: pd.Series) -> pd.Series:
    codes, levels = pd.factorize(cells)
    names = pa.array([category(level) or None for level in levels] + [None], pa.large_string())
    return pd.Series(names.take(np.where(codes < 0, len(levels), codes)), dtype=_TEXT)


def number_column(
    table: Table, name: str, cells: pd.Series, decimal: str | None
) -> tuple[Floats, np.ndarray, str | None]:
    """The numbers (NaN where there is none), the rows that hold other text, and any ambiguity."""
    if pd.api.types.is_numeric_dtype(cells):
        values = cells.to_numpy(float, na_value=np.nan)
        return np.where(np.isfinite(values), values, np.nan), np.zeros(0, int), None
    if decimal != "," and table.decimal_hint in (None, "."):
        text = pa.array(text_column(cells))
        plain = pc.match_substring_regex(text, f"^(?:{PLAIN})?$")
        if pc.all(plain).as_py():
            numbers = pc.if_else(pc.equal(text, ""), "nan", text).cast(pa.float64())
            return number_column(table, name, numbers.to_pandas(), decimal)
    codes, levels = pd.factorize(cells)
    style = NumberStyle.of(levels, decimal, table.decimal_hint)
    values, other = np.full(len(levels) + 1, np.nan), np.zeros(len(levels) + 1, bool)
    ambiguity = None
    for code, level in enumerate(levels):
        word = cell_text(level).casefold()
        try:
            number = cell_words.BOOLEANS.get(word, style.parse(level))
        except AmbiguousNumber as error:
            number = 0.0
            ambiguity = ambiguity or (
                f"{table.place(int(np.argmax(codes == code)))}, column {name!r}: {error}. "
                'Set decimal = "." or "," under [pool] to say which is the decimal mark.'
            )
        values[code] = np.nan if number is None else number
        other[code] = number is None and word not in cell_words.MISSING and word not in _INFINITE
    return values[codes], np.flatnonzero(other[codes]), ambiguity


def typed_column(
    table: Table, name: str, decimal: str | None, numeric: bool | None, strict: bool
) -> tuple[pd.Series, str | None]:
    """A column as numbers or categories, and a note if cells had to be left out.

    `numeric` is None when the cells should decide. With `strict`, stray text is an error.
    """
    cells = table.column(name)
    if numeric is False:
        return category_column(cells), _merged_spellings(table, name, cells)
    values, other, ambiguity = number_column(table, name, cells, decimal)
    if numeric is None and len(other):
        numbers = values[np.isfinite(values)]
        if len(other) > 0.25 * len(numbers):
            return category_column(cells), _merged_spellings(table, name, cells)
        if len(np.unique(numbers[:100_000])) <= 12:
            note = f"{_not_a_number(table, name, cells, other)}, so the column is read as text."
            return category_column(cells), note
    if ambiguity:
        raise OpalError(ambiguity)
    if not len(other):
        return pd.Series(values), None
    problem = _not_a_number(table, name, cells, other)
    if strict:
        raise OpalError(f"{problem}. Correct it, and any of the {len(other) - 1} others like it.")
    return pd.Series(values), f"{problem}; {len(other):,} such cells count as missing."


def _not_a_number(table: Table, name: str, cells: pd.Series, rows: np.ndarray) -> str:
    text = cell_text(cells.iloc[rows[0]])[:60]
    return f"{table.place(rows[0])}, column {name!r}: {text!r} is not a number"


def _merged_spellings(table: Table, name: str, cells: pd.Series) -> str | None:
    """1 and 1.0 are surely one value, but 1.1 and 1.10 may be two series or versions."""
    spellings: dict[str, str] = {}
    for text in map(cell_text, cells.unique()[:10_000]):
        value = category(text)
        if "." in value and (other := spellings.setdefault(value, text)) != text:
            return (
                f"{table.name}, column {name!r}: {other!r} and {text!r} are read as one value. "
                "If they are two, rename one and start again."
            )
    return None


def _numbers_and_classes(design: Design) -> tuple[list[str], list[str]]:
    """The columns that must be numbers, and those that name classes."""
    numbers, classes = list[str | None](), list[str | None]()
    for own in design.each_label():
        names_classes = own.label.classes and not isinstance(own.prediction, dict)
        (classes if names_classes else numbers).extend(own.predictions)
    numbers.append(design.pool.uncertainty)
    for one in design.estimand:
        numbers += [one.against, one.h, one.propensity if isinstance(one.propensity, str) else None]
        numbers += [one.outcome, one.score]
        first = design.labels_used(one)[0]
        of_classes = one.kind in CLASSIFICATION_METRICS and design.labels[first or 0].classes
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
    if own.label.classes and not is_table:
        unknown = column[(class_numbers(column, own.label) < 0) & column.notna()]
        found = f"{table.name}, column {name!r}: {listed(unknown.unique(), 3)} is not a class"
        if len(unknown) > _MOST_UNKNOWN_CLASSES * len(column):
            raise OpalError(
                f"{found} of {own.label.column!r}. For probabilities, give the prediction as a "
                'table, such as { cat = "p_cat", dog = "p_dog" }.'
            )
        return f"{found}; {len(unknown):,} such cells count as missing." if len(unknown) else None
    if is_table or (own.label.likelihood.discrete and len(own.predictions) == 1):
        rule = "a prediction must be a probability; list any other score under pool.features"
        _refuse(table, name, column, (column < 0) | (column > 1), rule)
    _refuse(table, name, column, column.abs() > 1e100, "that is too large for a prediction")
    return None


def _refuse(table: Table, name: str, column: pd.Series, wrong: pd.Series, rule: str) -> None:
    for row in np.flatnonzero(wrong)[:1]:
        raise OpalError(
            f"{table.place(row)}, column {name!r} holds {column.iloc[row]:g}, but {rule}."
        )
