"""A bad prediction, or useless features, must cost almost nothing."""

import numpy as np
from scipy.special import expit

from benchmarks.common import Lines, Settings, ess, header, measured, row, study_of
from benchmarks.pools import ODDS_RATIO, design_on, generated_pool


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
    yield header("label", "what the model is given", "ESS", "÷ classical", "λ ÷ no λ", "coverage")
    for label, estimand in (
        ("binary", {"kind": "mean"}),
        ("continuous", {"kind": "mean"}),
        ("binary", ODDS_RATIO),
    ):
        title, count = f"{label}, {estimand['kind']}".replace("_", " "), settings.trials(1000)
        for given in ("noise", "inverted", "overconfident", "useless features"):
            features = {"prediction": None, "features": list(junk)} if "features" in given else {}
            design = design_on(
                label, estimand, given, budget=300, batch_size=100, model={}, pool=features
            )
            study = study_of(design, pool)
            found, plain = (measured(study, count, method) for method in ("opal", "opal-nolambda"))
            # Labels drawn at random are worth their number, so `classical` needs no simulation.
            ratios = found["ess"] / 300, found["ess"] / plain["ess"]
            yield row(
                title, given, ess(found), *(f"{r:.2f}" for r in ratios), f"{found['coverage']:.3f}"
            )
