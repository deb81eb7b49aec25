"""The rows that go to the lab, whichever form their request takes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from opal_lib.events.state import Round, State

if TYPE_CHECKING:
    import pandas as pd

    from opal_lib.pool.pool import Pool


def sent_rows(state: State, pool: "Pool", rounds: Sequence[Round]) -> "pd.DataFrame":
    """The rounds' lines, with the pool's columns that the lab may see, and codes for their ids.

    They are sorted by id or by well, since the order of the draw would hint at the predictions.
    """
    import pandas as pd

    from opal_lib.pool.reading import as_pool_rows

    name = state.design.pool.id
    if not (lines := [line for round_ in rounds for line in round_.lines]):
        rows = pool.frame.iloc[np.array([row for r in rounds for row in r.drawn.rows], np.intp)]
        return rows.sort_values(name, ignore_index=True)
    place_of = {i: row for r in state.rounds for i, row in zip(r.ids, r.drawn.rows, strict=True)}
    sent = {control.id: control.sent for control in state.started.controls}
    of_pool = [k for k, line in enumerate(lines) if line.role != "control"]
    others = [k for k, line in enumerate(lines) if line.role == "control"]
    rows = pool.frame.iloc[[place_of[lines[k].id] for k in of_pool]].set_axis(of_pool)
    if others:
        controls = as_pool_rows([sent[lines[k].id] for k in others], state.design).set_axis(others)
        rows = pd.concat([rows[controls.columns], controls]).sort_index()
    return rows.assign(**{name: [line.code for line in lines]})


def is_awaited(state: State, codes: "pd.Series") -> "pd.Series":
    """For each line of a request, whether some result of it has yet to come."""
    keys = {line.code: line.key for line in state.lines}
    return ~codes.map(lambda code: state.answered(keys.get(code) or code)).astype(bool)
