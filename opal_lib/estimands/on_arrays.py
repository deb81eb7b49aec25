"""Check the labels and predictions that a user passes as arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from opal_lib.core.arrays import Floats, Ints, finite
from opal_lib.core.errors import OpalError, listed
from opal_lib.core.row_order import check_row_order, row_indexes
from opal_lib.estimands.base import Estimand
from opal_lib.labels.base import Label, class_key
from opal_lib.labels.binary import BinaryLabel
from opal_lib.labels.categorical import CategoricalLabel
from opal_lib.labels.continuous import ContinuousLabel
from opal_lib.tables.cells import category, cell_text

# For one label, or by name for several.
Arrays = ArrayLike | Mapping[str, ArrayLike]
Classes = Sequence[object] | Mapping[str, Sequence[object]]

ONLY_LABEL = "label"


def check_paired(estimands: Sequence[Estimand], **arguments: object) -> None:
    """Check that these arguments, and those of the estimands, have their rows in one order."""
    indexes = row_indexes(arguments)
    for place, estimand in enumerate(estimands, 1):
        owner = "the estimand" if len(estimands) == 1 else f"estimand {place}"
        indexes |= {f"{owner}'s {name}": index for name, index in estimand._row_indexes.items()}
    check_row_order(indexes)


def by_label(
    names: Sequence[str] | None, required: dict[str, Any], optional: dict[str, Any]
) -> list[tuple[Any, ...]]:
    """For each label, its name and then its own part of each of the user's arguments.

    `names` is None for a single label, which needs no name. An optional argument may omit labels.
    """
    arguments = required | optional
    if names is None:
        return [(ONLY_LABEL, *arguments.values())]
    arguments = {what: {} if given is None else given for what, given in arguments.items()}
    for what, given in arguments.items():
        needed = set(names if what in required else ())
        if not (isinstance(given, Mapping | pd.DataFrame) and needed <= set(given) <= set(names)):
            raise OpalError(f"With several labels, give {what} by their names: {listed(names)}.")
    return [(name, *(given.get(name) for given in arguments.values())) for name in names]


def label_named(name: str, binary: bool, classes: Sequence[object] | None) -> Label:
    """The label that a user's arrays stand for. A campaign file's limits do not apply to it."""
    if classes is None:
        return (BinaryLabel if binary else ContinuousLabel).model_construct(column=name)
    names = list(map(category, classes))
    if len(names) < 2 or len(set(names)) < len(names):
        raise OpalError("classes must name two or more classes, each once.")
    return CategoricalLabel.model_construct(column=name, classes=list(names))


def class_probabilities(predictions: ArrayLike, classes: Sequence[str]) -> Floats:
    """A table whose columns are named for the classes is read by name, and any other by place."""
    table, count = finite(predictions, "predictions"), len(classes)
    if isinstance(predictions, pd.DataFrame) and not isinstance(predictions.columns, pd.RangeIndex):
        names, wanted = list(map(class_key, predictions.columns)), list(map(class_key, classes))
        if sorted(names) == sorted(wanted):
            table = table[:, list(map(names.index, wanted))]
    if (
        table.ndim != 2
        or table.shape[1] != count
        or (table < 0).any()
        or not table.any(axis=1).all()
    ):
        raise OpalError(
            f"predictions must have a column of probabilities for each of {count} classes."
        )
    return table / table.sum(axis=1, keepdims=True)


def cluster_codes(clusters: ArrayLike | None, size: int) -> Ints | None:
    if clusters is None:
        return None
    names = pd.Series(clusters)
    if len(names) != size:
        raise OpalError(f"clusters has {len(names):,} rows, but {size:,} are expected.")
    codes, levels = pd.factorize(names)
    blank = [code for code, level in enumerate(levels) if not cell_text(level)]
    for position in np.flatnonzero((codes < 0) | np.isin(codes, blank))[:1]:
        raise OpalError(f"clusters has no cluster id at position {position}.")
    return codes
