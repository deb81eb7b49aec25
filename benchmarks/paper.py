"""The paper's two simulations (sections 5.1 and 5.2), on data generated as it describes."""

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from benchmarks.common import Lines, Settings, ess_pair, header, measured, row, study_of
from benchmarks.pools import ODDS_RATIO, design_on

_METHODS = ("opal", "active", "uniform")


def _split(frame: pd.DataFrame, features: list[str], training: int) -> pd.DataFrame:
    """Fit the paper's logistic model on the first rows, and keep the rest as the pool."""
    model = LogisticRegression().fit(frame[features][:training], frame["binary"][:training])
    frame["binary_estimated"] = model.predict_proba(frame[features])[:, 1]
    return frame[training:].rename_axis("id").reset_index()


def odds_ratio_pool(share: float) -> pd.DataFrame:
    random, size = np.random.default_rng(1), 10_000
    group = random.random(size) < share
    mixture = random.choice([-2, 0, 2], size) + random.normal(0, np.sqrt(0.5), size)
    x = np.where(group, random.normal(size=size), mixture)
    chance = np.where(group, expit(1.5 * x), np.clip(0.3 + 0.2 * expit(x), 0.05, 0.6))
    columns = {"x": x, "group": group.astype(int), "binary_oracle": chance}
    return _split(pd.DataFrame(columns | {"binary": random.binomial(1, chance)}), ["x"], 200)


def kendall_pool() -> pd.DataFrame:
    random, size = np.random.default_rng(1), 20_000
    x = random.normal(size=(12, size))
    latent = 1.1 * x[0] - 0.9 * x[1] + 0.7 * x[2] + 0.6 * np.sin(x[3]) - 0.6 * x[4] * x[5]
    latent += 0.4 * (x[6] > 0) - 0.4 * x[7] * (x[8] > 0)
    frame = pd.DataFrame(x.T).add_prefix("x")
    features = list(frame.columns)
    frame["score"] = latent + random.normal(0, np.sqrt(0.5), size)
    frame["binary"] = random.binomial(
        1, expit(latent - 0.3 + 0.4 * np.sin(x[0]) - 0.5 * x[2] * x[3])
    )
    return _split(frame, features, 2000)


def paper(settings: Settings) -> Lines:
    yield header("simulation", "labels", *_METHODS, "coverage of opal", "the paper")
    cases = [
        (
            f"odds ratio, {title}, {quality}",
            odds_ratio_pool(share),
            ODDS_RATIO,
            quality,
            0.2,
            quoted,
        )
        for title, share, figures in (
            ("unbalanced", 0.8, ("3,500", "2,750")),
            ("balanced", 0.5, ("", "")),
        )
        for quality, quoted in zip(("oracle", "estimated"), figures, strict=True)
    ]
    tau = {"kind": "kendall_tau", "against": "score"}
    cases += [("Kendall's τ", kendall_pool(), tau, "estimated", share, "") for share in (0.05, 0.2)]
    for title, pool, estimand, quality, share, quoted in cases:
        budget = round(share * len(pool))
        design, found = design_on("binary", estimand, quality, budget=budget, mode="batch"), []
        for method in _METHODS:
            # As in the paper, the policy trusts the prediction.
            study = study_of(design | {"policy": {"mix": 0} if method == "opal" else {}}, pool)
            found.append(measured(study, settings.trials(500), method))
        coverage = f"{found[0]['coverage']:.3f}"
        yield row(title, f"{budget:,}", *map(ess_pair, found), coverage, quoted)
