"""The row-level table, for analysts."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from opal_lib.campaign.rounds.analysis import weighted_sample
from opal_lib.campaign.rounds.past_draws import requested_rows
from opal_lib.campaign.stored import StoredCampaign
from opal_lib.core.errors import OpalError
from opal_lib.encoders.media import media_in, problem_column
from opal_lib.events.arrays import load_cross_fits, load_draw
from opal_lib.events.state import State
from opal_lib.inference.samples import DrawnRows
from opal_lib.labels.base import Label
from opal_lib.method.training import Requested
from opal_lib.tables.writing import escape_formula

_ORDER = ("id", "group", "round", "prediction", "probability", "drawn", "label", "weight")


def row_table(campaign: StoredCampaign) -> pd.DataFrame:
    """One line for each row of the pool. docs/audit.md describes the columns."""
    store, state = campaign.store, campaign.state
    if not state.segments:
        raise OpalError("The pool has no rows yet.")
    pool = campaign.pool
    size, sampling = len(pool), pool.sampling_design(state.seed)
    columns: dict[str, Any] = {
        name: np.full(size, np.nan) for name in ("round", "probability", "draw_prediction")
    }
    for round_ in state.rounds:
        arrays = load_draw(store, round_.drawn.arrays)
        rows = sampling.considered(round_.drawn.stretch)
        columns["round"][rows] = round_.number
        columns["probability"][rows] = arrays.probabilities
        columns["draw_prediction"][rows] = arrays.predictions
    for round_ in state.rounds:  # a cumulative round considers the rows already drawn too
        columns["round"][round_.drawn.rows] = round_.number

    analysed = None
    if state.analysis is not None:
        then = State.of(campaign.log.events[: state.analysis.sequence])
        fitted = load_cross_fits(store, state.analysis.arrays)
        analysed = weighted_sample(store, then, campaign.pool_at(then), fitted).drawn
    requested = requested_rows(state.rounds, state.label_results)
    for label, own in zip(state.design.labels, requested, strict=True):
        suffix = f":{label.column}" if own.label else ""
        of_label = _label_columns(label, own, analysed, size)
        columns |= {name + suffix: values for name, values in of_label.items()}

    columns["id"], columns["round"] = (
        pool.frame[state.design.pool.id],
        pd.array(columns["round"], dtype="Int64"),
    )
    columns["group"] = pd.Categorical.from_codes(pool.estimands.groups, pool.estimands.group_names)
    columns["drawn"] = np.isin(np.arange(size), requested[0].rows).astype(int)
    for medium in media_in(pool.frame):
        columns[f"{medium}_problem"] = pool.frame[problem_column(medium)]
    if state.design.labels[0].categorical:
        del columns["draw_prediction"]
    return pd.DataFrame({name: columns[name] for name in dict.fromkeys([*_ORDER, *columns])})


def _label_columns(
    label: Label, requested: Requested, analysed: DrawnRows | None, size: int
) -> dict[str, Any]:
    labels, weights = np.full(size, np.nan), np.zeros(size)
    predictions = np.full((size, len(label.classes)) if label.categorical else size, np.nan)
    labels[requested.rows] = requested.labels
    if analysed is not None:
        own = analysed.predictions[requested.label]
        predictions[: len(own)] = own
        if (used := np.isfinite(analysed.labels[requested.label])).any():
            weights[analysed.rows[used]] = 1 / analysed.chances_in_hand(used)[used]
    if not label.categorical:
        return {"prediction": predictions, "label": labels, "weight": weights}

    def named(codes: np.ndarray) -> pd.Categorical:
        return pd.Categorical.from_codes(
            np.nan_to_num(codes, nan=-1).astype(int), label.class_names
        )

    confidence = predictions.max(axis=1)
    likeliest = np.where(np.isnan(confidence), np.nan, predictions.argmax(axis=1))
    return {
        "prediction": named(likeliest),
        "label": named(labels),
        "weight": weights,
        "confidence": confidence,
    }


def write_row_table(rows: pd.DataFrame, path: Path) -> None:
    texts = [name for name, column in rows.items() if not pd.api.types.is_numeric_dtype(column)]
    safe = rows.assign(
        **{name: rows[name].astype(object).map(escape_formula, "ignore") for name in texts}
    )
    safe.to_csv(path, index=False)
