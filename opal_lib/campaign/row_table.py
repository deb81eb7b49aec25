"""The row-level table, for analysts."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from opal_lib.campaign.rounds.analysis import weigh
from opal_lib.campaign.rounds.past_draws import requested_rows
from opal_lib.campaign.stored import StoredCampaign
from opal_lib.core.arrays import Ints
from opal_lib.core.errors import OpalError
from opal_lib.encoders.media import media_in, problem_column
from opal_lib.events.arrays import load_cross_fits, load_draw
from opal_lib.events.state import State
from opal_lib.inference.samples import WeightedSample
from opal_lib.labels.base import Label
from opal_lib.method.on_arrays import MARGIN_NOTE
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
    for round_ in state.rounds:  # a later round may have revisited the rows already drawn
        columns["round"][round_.drawn.rows] = round_.number

    sample = None
    if state.analysis is not None:
        then = State.of(campaign.log.events[: state.analysis.sequence])
        fitted = load_cross_fits(store, state.analysis.arrays)
        sample = weigh(store, then, campaign.pool_at(then), fitted).sample
    requested = requested_rows(state.rounds, state.label_results)
    for label, own in zip(state.design.labels, requested, strict=True):
        suffix = f":{label.column}" if own.label else ""
        of_label = _label_columns(label, own, sample, pool.estimands.groups)
        columns |= {name + suffix: values for name, values in of_label.items()}

    columns["id"], columns["round"] = (
        pool.frame[state.design.pool.id],
        pd.array(columns["round"], dtype="Int64"),
    )
    columns["group"] = pd.Categorical.from_codes(pool.estimands.groups, pool.estimands.group_names)
    columns["drawn"] = np.isin(np.arange(size), requested[0].rows).astype(int)
    for medium in media_in(pool.frame):
        columns[f"{medium}_problem"] = pool.frame[problem_column(medium)]
    if state.design.labels[0].classes:
        del columns["draw_prediction"]
    table = pd.DataFrame({name: columns[name] for name in dict.fromkeys([*_ORDER, *columns])})
    if sample is not None:
        table.attrs[MARGIN_NOTE] = sample.margin
    return table


def _label_columns(
    label: Label, requested: Requested, sample: WeightedSample | None, groups: Ints
) -> dict[str, Any]:
    labels, weights = np.full(len(groups), np.nan), np.zeros(len(groups))
    predictions = np.full((len(groups), *label.likelihood.row_shape), np.nan)
    labels[requested.rows] = requested.labels
    if sample is not None:
        own = sample.predictions[requested.label]
        predictions[: len(own)] = own  # rows may have joined since
        if (used := np.isfinite(sample.labels[requested.label])).any():
            weights[sample.rows[used]] = 1 / sample.chances_in_hand(used, groups)[used]
    columns = label.table_columns(predictions, labels)
    return (
        {name: columns.pop(name) for name in ("prediction", "label")}
        | {"weight": weights}
        | columns
    )


def write_row_table(rows: pd.DataFrame, path: Path) -> None:
    texts = [name for name, column in rows.items() if not pd.api.types.is_numeric_dtype(column)]
    safe = rows.assign(
        **{name: rows[name].astype(object).map(escape_formula, "ignore") for name in texts}
    )
    safe.to_csv(path, index=False)
