"""How near `opal plan`, given 200 pilot labels, comes to the simulated width."""

import numpy as np
import pandas as pd

from benchmarks.common import Lines, Settings, header, records, row
from opal_lib.config.loading import resolve
from opal_lib.simulation.planning import plan


def planning(settings: Settings) -> Lines:
    yield header("study", "planned width", "simulated width", "ratio", "ratio, pool interval")
    for name in ("alphafold", "stance", "brca", "tox21_mmp", "adme_hlm"):
        study = settings.study(name)
        design = study.design
        pool = pd.read_csv(
            resolve(str(design.pool.path), study.folder), dtype={design.pool.id: str}
        )
        plans = pd.concat(
            plan(
                design.settings(),
                pool,
                pilot=pool.sample(200, random_state=seed),
                budgets=[design.budget],
            ).budgets
            for seed in range(settings.trials(40))
        )
        trials = records(study, settings.trials(40))
        planned, simulated = plans["width"].median(), np.median(trials["upper"] - trials["lower"])
        inner = plans["pool_width"].median() / np.median(
            trials["pool_upper"] - trials["pool_lower"]
        )
        yield row(
            name, f"{planned:.3g}", f"{simulated:.3g}", f"{planned / simulated:.2f}", f"{inner:.2f}"
        )
