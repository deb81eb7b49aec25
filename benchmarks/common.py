"""What the benchmarks share."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from opal_lib.config.changes import adjusted
from opal_lib.config.loading import design_and_folder, parse_design
from opal_lib.simulation.api import list_trials, on_cores, trial_records
from opal_lib.simulation.study import Study
from opal_lib.simulation.summary import figures

STUDIES = Path(__file__).parent / "studies"


@dataclass(frozen=True)
class Settings:
    studies: Path  # the folder of the studies' campaign files
    share: float
    data_folder: Path | None = None  # the real pools; None leaves them out

    def trials(self, count: int) -> int:
        return max(round(count * self.share), 4)

    def data_file(self, name: str) -> Path:
        assert self.data_folder is not None, f"{name} is missing"
        return self.data_folder / name

    def data(self, name: str) -> pd.DataFrame:
        return pd.read_csv(self.data_file(f"{name}.csv"))

    def study(self, name: str, changes: Mapping[str, Any] | None = None) -> Study:
        design, folder = design_and_folder(self.studies / f"{name}.toml")
        fixed = {"model.kind": "auto", "pool.path": str(self.data_file(f"{name}.csv"))}
        return Study.load(adjusted(design, {**fixed, **(changes or {})}), folder)


def study_of(
    design: Mapping[str, Any], pool: pd.DataFrame, pilot: pd.DataFrame | None = None
) -> Study:
    return Study.load(parse_design({"alpha": 0.1, "seed": 1, **design}), None, pool, pilot)


def records(study: Study, count: int, method: str = "opal", **options: Any) -> pd.DataFrame:
    return trial_records(study, list_trials(study, count, [method], **options), on_cores())


def measured(study: Study, count: int, method: str = "opal", **options: Any) -> dict[str, float]:
    found = records(study, count, method, **options)
    return figures(found[found["target"] == 1], study.truths()[0])


def _for_each(
    function: Callable[[int], list[dict[str, Any]]], seeds: range
) -> list[dict[str, Any]]:
    return [record for seed in seeds for record in function(seed)]


def over_seeds(function: Callable[[int], list[dict[str, Any]]], count: int) -> pd.DataFrame:
    chunks = [range(start, min(start + 20, count + 1)) for start in range(1, count + 1, 20)]
    found = on_cores()(partial(_for_each, function), chunks)
    return pd.DataFrame([record for chunk in found for record in chunk])


def covered(trials: pd.DataFrame, truth: float, prefix: str = "") -> pd.Series:
    return (trials[f"{prefix}lower"] <= truth) & (truth <= trials[f"{prefix}upper"])


def header(*titles: str) -> str:
    return row(*titles) + "\n" + "|---" * len(titles) + "|"


def row(*cells: object) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def ess(found: Mapping[str, float], name: str = "ess") -> str:
    return f"{found[name]:,.0f} ± {found[f'{name}_se']:,.0f}"


def both_ess(found: Mapping[str, float]) -> tuple[str, str]:
    """By width, and then by error."""
    return ess(found, "ess_by_width"), ess(found)


def ess_pair(found: Mapping[str, float]) -> str:
    """By width, with that by error in brackets, for a table that is too wide for two columns."""
    return f"{found['ess_by_width']:,.0f} ({found['ess']:,.0f})"


def bias(found: Mapping[str, float]) -> str:
    return f"{found['bias']:+.4f} ± {found['bias_se']:.4f}"


Lines = Iterable[str]
