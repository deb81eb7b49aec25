"""A generated assay library, and a campaign on it."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from opal_lib.core.errors import OpalError
from opal_lib.estimands.means import OddsRatio

SLIP_ROUND = 3
_CAMPAIGN = """\
# Are halogenated compounds more often active? The library is generated, not measured.
name = "demo"
budget = 384
batch_size = 96
seed = 1
store = "store"

[pool]
path = "library.csv"
id = "compound"
features = ["mol_weight", "logp", "polar_area", "aromatic_rings"]
send = ["plate"]

[label]
column = "active"  # only the simulated lab reads this column
type = "binary"

[estimand]
kind = "odds_ratio"
group = "halogenated"
compare = [1, 0]

[lab]
on_suspect = "pause"
"""


def generated_library(size: int = 5000) -> pd.DataFrame:
    random = np.random.default_rng(0)
    halogenated = (random.random(size) < 0.2).astype(int)
    weight = random.normal(340, 70, size)
    logp = random.normal(2.6 + 0.3 * halogenated + (weight - 340) / 120, 1.2)
    area = random.gamma(6, 12, size)
    rings = random.binomial(5, expit((weight - 380) / 110))
    risk = -2.4 + 1.5 * (logp - 2.6) - (area - 72) / 30 + 0.9 * (rings >= 3) + 0.4 * halogenated
    return pd.DataFrame(
        {
            "compound": [f"GEN-{number:05d}" for number in range(1, size + 1)],
            "plate": [f"P{1 + number // 384:02d}" for number in range(size)],
            "mol_weight": weight.round(1),
            "logp": logp.round(2),
            "polar_area": area.round(1),
            "aromatic_rings": rings,
            "halogenated": halogenated,
            "active": (random.random(size) < expit(risk)).astype(int),
        }
    )


def write_demo(folder: Path) -> tuple[Path, str]:
    """The campaign file, and a sentence with the true answer."""
    file, pool = folder / "demo.toml", folder / "library.csv"
    if not file.exists():
        if pool.exists():
            raise OpalError(f"{pool} exists already. Name another place with --folder.")
        folder.mkdir(parents=True, exist_ok=True)
        file.write_text(_CAMPAIGN)
    library = generated_library()
    if not pool.exists():
        library.to_csv(pool, index=False)
    truth = np.exp(OddsRatio(library["halogenated"]).value(library["active"].to_numpy(float)))
    return file, f"Labelling all {len(library):,} compounds would give {truth:.2f}."
