"""Coverage where a model can learn a row's label from a few near neighbours.

Analogue series of compounds are like this, and so are messages that say nearly the same thing.
"""

import numpy as np
import pandas as pd

from benchmarks.common import Lines, Settings, both_ess, header, measured, row, study_of
from opal_lib.simulation.study import Study

_FEATURES = [f"x{number}" for number in range(6)]


def family_pool(size: int, families: int, flipped: float, seed: int) -> pd.DataFrame:
    """Tight families of unequal sizes. One in eight is active, and nothing else tells which.

    `flipped` is the share of rows whose label is not their family's.
    """
    random = np.random.default_rng([seed, size])
    weights = random.gamma(1.0, size=families)
    family = random.choice(families, size, p=weights / weights.sum())
    centres = random.normal(size=(families, len(_FEATURES)))
    features = centres[family] + 0.15 * random.normal(size=(size, len(_FEATURES)))
    active = (family % 8 == 0) ^ (random.random(size) < flipped)
    frame = pd.DataFrame(features, columns=_FEATURES).assign(active=active.astype(int))
    return frame.rename_axis("id").reset_index()


def family_study(pool: pd.DataFrame, budget: int, rounds: str) -> Study:
    design = {
        "alpha": 0.05,
        "budget": budget,
        "batch_size": budget // 5,
        "pool": {"features": _FEATURES},
        "label": {"column": "active", "type": "binary"},
        "estimand": {"kind": "mean"},
        "policy": {"rounds": rounds},
    }
    return study_of(design, pool)


def families(settings: Settings) -> Lines:
    yield header(
        "labels flipped", "rounds", "trials", "ESS by width", "by error", "coverage", "bias ÷ s.d."
    )
    for seed, flipped in enumerate((0.0, 0.02)):
        pool = family_pool(4000, 150, flipped, seed)
        for rounds in ("cumulative", "stretches"):
            found = measured(family_study(pool, 500, rounds), settings.trials(600))
            spread = found["bias_se"] * np.sqrt(found["trials"])
            checks = f"{found['coverage']:.3f}", f"{found['bias'] / spread:+.2f}"
            yield row(f"{flipped:.0%}", rounds, found["trials"], *both_ess(found), *checks)
