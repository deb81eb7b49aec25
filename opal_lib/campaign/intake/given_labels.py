"""Tell labels that are keyed by id from labels that are keyed by a table's row numbers.

pandas numbers a table's rows from 0, and so does many a pool. A column of the request, or of the
pool, then looks like a Series by id, and would give its labels to other rows.
"""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from opal_lib.core.errors import OpalError
from opal_lib.events.state import Round, State
from opal_lib.lab.reader import Reader
from opal_lib.lab.verdicts.receipts import Receipt


def check_by_id(
    state: State, labels: Mapping[Any, Any] | pd.Series, reader: Reader
) -> list[Receipt]:
    """The verdicts on one label's results, which are given by id."""
    (checker,) = reader.checkers
    _refuse_row_numbers(state, labels, checker.is_in_pool)
    return [checker.check_cells(list(labels.keys()), [value for _, value in labels.items()])]


def _refuse_row_numbers(
    state: State, labels: Mapping[Any, Any] | pd.Series, is_in_pool: Callable[[str], bool]
) -> None:
    """Refuse whole numbers that may be a table's row numbers, and would then mean other rows."""
    index = labels.index if isinstance(labels, pd.Series) else pd.Index(list(labels))
    if index.name is not None or index.inferred_type != "integer" or not len(index):
        return
    keys, names = index.tolist(), [line.code for line in state.lines] or list(state.round_of)
    requested = {int(name): name for name in names if name.removeprefix("-").isdecimal()}
    by_id, lines = [requested.get(key) for key in keys], _request_lines(state, max(keys))
    all_requested = None not in by_id
    if min(keys) < 0 or by_id == lines:
        return
    if not isinstance(labels, pd.Series):  # only `to_dict` or `enumerate` would number a dict
        is_doubtful = len(keys) > 1 and keys == list(range(len(lines))) and not all_requested
    elif lines:
        # A column has a name, and a list's values get a range. Keys that were chosen have neither.
        is_chosen = labels.name is None and not isinstance(index, pd.RangeIndex)
        is_doubtful = by_id != [lines[key] for key in keys] and not (is_chosen and all_requested)
    elif all_requested or max(keys) >= (state.started.sampled_from or state.rows_arrived):
        is_doubtful = False
    else:  # the pool's row numbers, unless these are its ids and have all that were requested
        is_doubtful = not (requested.keys() <= set(keys) and all(map(is_in_pool, map(str, keys))))
    if is_doubtful:
        name, label = state.design.pool.id, state.design.labels[0].column
        raise OpalError(
            "These labels' keys may be row numbers and not ids, so none was taken. Give the "
            "request filled in, as add_labels(request), or a Series by id, as "
            f"request.set_index({name!r})[{label!r}]. If the keys are ids, say so with "
            f"labels.rename_axis({name!r})."
        )


def _request_lines(state: State, last: int) -> list[str]:
    """The ids of the table that has a row `last`: the one now awaited, or else a whole request."""
    keys = {line.code: line.key for line in state.lines}

    def codes(rounds: list[Round]) -> list[str]:
        lines = [line.code for round_ in rounds for line in round_.lines]
        return lines or sorted(row_id for round_ in rounds for row_id in round_.ids)

    whole = codes(state.open_rounds)
    tables = [[code for code in whole if not state.answered(keys.get(code, code))], whole]
    tables += [codes([round_]) for round_ in reversed(state.closed_rounds)]
    return next((table for table in tables if last < len(table)), [])
