"""A bad prediction, or useless features, must cost almost nothing."""

import numpy as np
from scipy.special import expit

from benchmarks.common import Lines, Settings, header, measured, records, row, study_of
from benchmarks.pools import ODDS_RATIO, design_on, generated_pool
from opal_lib.simulation.summary import figures

_BUDGET = 300


def harm(settings: Settings) -> Lines:
    pool, random = generated_pool(3000, 1), np.random.default_rng(1)
    junk = {f"junk_{number}": random.normal(size=len(pool)) for number in range(5)}
    pool = pool.assign(
        binary_noise=random.random(len(pool)),
        binary_inverted=1 - pool["binary_good"],
        binary_overconfident=expit(12 * random.normal(size=len(pool))),
        continuous_noise=random.normal(5, 10, len(pool)),
        continuous_inverted=-pool["continuous_good"],
        continuous_overconfident=20 * pool["continuous_bad"],
        **junk,
    )
    yield header(
        "estimand", "the model is given", "trials", "ESS ÷ classical", "λ ÷ no λ", "coverage"
    )
    for title, label, estimand in (
        ("odds ratio", "binary", ODDS_RATIO),
        ("mean, binary", "binary", {"kind": "mean"}),
        ("mean, continuous", "continuous", {"kind": "mean"}),
    ):
        for given in ("noise", "inverted", "overconfident", "useless features"):
            features = {"prediction": None, "features": list(junk)} if "features" in given else {}
            sizes = {"budget": _BUDGET, "batch_size": 100}
            study = study_of(
                design_on(label, estimand, given, model={}, pool=features, **sizes), pool
            )
            count, truth = settings.trials(500 if features else 4000), study.truths()[0]
            trials = records(study, count)
            found, paired = figures(trials, truth), figures(trials[: count // 4], truth)
            tuning = paired["ess"] / measured(study, count // 4, "opal-nolambda")["ess"]
            # Labels drawn at random are worth their number, so `classical` needs no simulation.
            ratio = f"{found['ess'] / _BUDGET:.2f} ± {found['ess_se'] / _BUDGET:.2f}"
            yield row(
                title, given, f"{count:,}", ratio, f"{tuning:.2f}", f"{found['coverage']:.3f}"
            )
