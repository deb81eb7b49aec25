"""Which sampling design a campaign's next round has."""

from opal_lib.config.schema import Design
from opal_lib.sampling.base import Progress, SamplingDesign
from opal_lib.sampling.cumulative import Cumulative
from opal_lib.sampling.stretches import Stretches

SAMPLING_DESIGNS: dict[str, type[SamplingDesign]] = {
    "stretches": Stretches,
    "cumulative": Cumulative,
}
# In a cumulative round each fold has a model of its own, which scores the whole pool.
_MOST_CUMULATIVE_ROWS = 500_000


def first_sampling(design: Design, rows: int) -> type[SamplingDesign]:
    """For a campaign whose pool has this many `rows` so far."""
    if design.policy.rounds != "auto":
        return SAMPLING_DESIGNS[design.policy.rounds]
    is_small = max(rows, design.pool.expected_rows or 0) <= _MOST_CUMULATIVE_ROWS
    model = design.model
    return Cumulative if is_small and model.refit and not model.fine_tunes else Stretches


def sampling_after(
    last: type[SamplingDesign], progress: Progress, is_extended: bool
) -> type[SamplingDesign]:
    """Once every row has been visited, only rounds that revisit rows can extend a campaign."""
    all_visited = progress.visited == progress.rows and not progress.rows_to_come
    return Cumulative if is_extended and all_visited else last
