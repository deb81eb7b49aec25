"""The plot of each row's probability against its prediction."""

import numpy as np
import pandas as pd
import pytest

from opal_lib import Campaign
from opal_lib.events.arrays import load_draw
from opal_lib.report.figures import policy_figure
from opal_lib.sampling.base import random_order
from tests.helpers import stored_at

CLASSES = ["cat", "dog", "bird"]
POOL = pd.DataFrame(np.random.default_rng(0).dirichlet([1, 1, 1], 400), columns=CLASSES).assign(
    id=[f"r{row}" for row in range(400)]
)


def first_round(pool, /, **settings):
    """Its figure, the figure's series by name, and the rows that were requested."""
    design = {"budget": 80, "batch_size": 80, "seed": 1} | settings
    request = Campaign.start(design, pool, store="store").next_round()
    stored = stored_at("store")
    drawn, order = stored.state.rounds[0].drawn, random_order([len(pool)], 1)
    arrays = load_draw(stored.store, drawn.arrays)
    figure = policy_figure(drawn, arrays, order, stored.state.design.labels[0])
    series = {line.get_label(): line for line in figure.axes[0].lines}
    return figure, series, pool[pool["id"].isin(request["id"])]


def test_a_categorical_label_is_plotted_by_its_confidence():
    _, series, requested = first_round(
        POOL,
        pool={"prediction": dict(zip(CLASSES, CLASSES, strict=True))},
        label={"column": "animal", "type": "categorical", "classes": CLASSES},
        estimand={"kind": "shares"},
    )
    for name, rows in (("all", POOL), ("drawn in this round", requested)):
        confidence = sorted(rows[CLASSES].max(axis=1))
        # The model pulls the given probabilities a little way from 0 and 1.
        assert sorted(series[name].get_xdata()) == pytest.approx(confidence, abs=0.03)


@pytest.mark.parametrize(
    ("groups", "name"), [(4, "site "), (8, "a site with a long name " * 3)], ids=["four", "long"]
)
def test_the_legend_is_whole_and_covers_no_point(groups, name):
    sites = [f"{number}{name}".strip() for number in range(groups)]
    pairs = zip(sites[::2], sites[1::2], strict=True)
    figure, series, _ = first_round(
        POOL.assign(site=sites * (len(POOL) // groups)),
        pool={"prediction": "cat"},
        label={"column": "is_cat", "type": "binary"},
        estimand=[{"kind": "difference", "group": "site", "compare": pair} for pair in pairs],
    )
    dots = [line for line in series.values() if line.get_marker() == "."]
    assert sum(len(line.get_xdata()) for line in dots) == len(POOL)
    assert len({line.get_color() for line in dots}) == len(dots) == min(groups, 7)

    figure.draw_without_rendering()
    legend, plot = figure.legends[0].get_window_extent(), figure.axes[0].get_window_extent()
    assert 0 <= legend.y0 < legend.y1 < plot.y0
    assert 0 <= legend.x0 < legend.x1 <= figure.bbox.x1
    assert plot.height > 1.9 * figure.dpi
