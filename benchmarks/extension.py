"""A campaign of 200 labels that buys 100 more, beside one that planned for 300."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import Lines, Settings, both_ess, header, over_seeds, row, study_of
from benchmarks.pools import ODDS_RATIO, design_on, generated_pool
from opal_lib import Campaign
from opal_lib.simulation.summary import figures


def extended_trial(
    design: dict[str, Any], pool: pd.DataFrame, failures: tuple[float, ...], seed: int
) -> list[dict[str, Any]]:
    """`failures` has the share of each round's assays that fail."""
    campaign, random = Campaign.start(design | {"seed": seed}, pool), np.random.default_rng(seed)
    labels = pool.set_index("id")[design["label"]["column"]].astype(object)
    for rate in failures:
        if (request := campaign.next_round()) is None:
            campaign.set_budget(campaign.status()["budget"] + 100, "too wide")
            request = campaign.next_round()
        assert request is not None
        answers = labels[request["id"]]
        campaign.add_labels(answers.mask(random.random(len(answers)) < rate, "failed"))
    return [vars(campaign.interval())]


def extension(settings: Settings) -> Lines:
    pool = generated_pool(2000, 1)
    yield header("campaign", "trials", "ESS by width", "ESS by error", "coverage")
    for title, budget, rounds, failures in (
        ("300 planned", 300, "cumulative", (0, 0, 0)),
        ("200 and 100 more", 200, "cumulative", (0, 0, 0)),
        ("200 in stretches, and 100 more", 200, "stretches", (0, 0, 0)),
        ("300, and 60% of round 1 fails", 300, "cumulative", (0.6, 0, 0)),
        ("200 and 100 more, and all of round 1 fails", 200, "cumulative", (1, 0, 0)),
    ):
        changes = {"budget": budget, "batch_size": 100, "policy": {"rounds": rounds}}
        design = design_on("binary", ODDS_RATIO, "good", alpha=0.1, **changes)
        trials = over_seeds(partial(extended_trial, design, pool, failures), settings.trials(1000))
        found = figures(trials, study_of(design, pool).truths()[0])
        sizes = both_ess(found)
        yield row(title, f"{len(trials):,}", *sizes, f"{found['coverage']:.3f}")
