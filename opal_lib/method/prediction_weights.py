"""The overall weight that each of the user's prediction columns gets in an estimate."""

from collections.abc import Sequence

import numpy as np

from opal_lib.config.schema import Design, LabelDesign
from opal_lib.core.arrays import Floats, Ints, group_means
from opal_lib.pool.pool import Pool

_MOST_ROWS = 20_000


def prediction_weights(design: Design, pool: Pool, final: Sequence[Floats]) -> dict[str, float]:
    """The least-squares slopes, within groups, of each label's `final` predictions on its columns.

    Recalibration, the model and λ each rescale a given prediction, and this is their joint effect.
    For one column and no features, it plays the part of λ in PPI++.
    """
    rows = np.arange(0, len(pool), max(1, len(pool) // _MOST_ROWS))
    weights, groups = dict[str, float](), pool.estimands.groups[rows]
    for number, own in enumerate(design.each_label()):
        if not own.predictions:
            continue
        names, columns = _given(own, pool, number, rows)
        used = np.asarray(final[number][rows], float).reshape(len(rows), -1)
        x = np.column_stack([_centred(column, groups) for column in columns])
        slopes = np.linalg.lstsq(x, _centred(used, groups), rcond=1e-6)[0]
        prefix = f"{own.label.column}: " * (len(design.labels) > 1)
        weights |= {prefix + name: float(s) for name, s in zip(names, slopes, strict=True)}
    return weights


def _given(
    design: LabelDesign, pool: Pool, label: int, rows: Ints
) -> tuple[list[str], list[Floats]]:
    """Each prediction with a column for each class, or one column if there are no classes."""
    inputs, names = pool.model_data(label).inputs(rows), design.predictions
    if (given := inputs.class_predictions) is None:
        return names, list((inputs.ensemble or inputs.prediction).raw.T[:, :, None])
    classes = np.arange(len(design.label.classes))
    if not isinstance(table := design.prediction, dict):
        return names, [(column[:, None] == classes).astype(float) for column in given.T]
    places = np.array([design.label.class_number(name) for name in table])
    return ["class probabilities"], [
        np.nan_to_num(given[:, : len(table)]) @ (places[:, None] == classes)
    ]


def _centred(values: Floats, groups: Ints) -> Floats:
    return np.concatenate([column - group_means(column, groups) for column in values.T])
