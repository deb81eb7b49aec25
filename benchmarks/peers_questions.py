"""The questions that OPAL, GLIDE and ppi_py all answer, with what each tool is given."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import Settings
from benchmarks.question_pools import question_pool
from opal_lib.core.arrays import Floats

_TOP_GRADE = 3


@dataclass(frozen=True)
class Question:
    title: str
    pool: pd.DataFrame
    design: dict[str, Any]  # OPAL's label and estimand
    arrays: dict[str, Floats]  # the other tools' inputs, with a row for each of the pool's
    slow_trials: int  # for campaigns and bootstraps

    def value(self, rows: np.ndarray | slice = slice(None)) -> float:
        """The true answer on some of the pool's rows."""
        label = self.arrays["label"][rows]
        if "known" in self.arrays:
            return slope(self.arrays["known"][rows], label)
        return float(label.mean())


def slope(known: Floats, exposure: Floats) -> float:
    """The exposure's least-squares coefficient. `known` has the outcome, then other covariates."""
    outcome, others = known[:, 0], known[:, 1:]
    residual = exposure - others @ np.linalg.solve(others.T @ others, others.T @ exposure)
    return float(residual @ outcome / (residual @ residual))


def _mean_inputs(label: pd.Series, proxy: pd.Series, top: float = 1) -> dict[str, Floats]:
    """The uncertainty is the largest spread that a label in [0, top] can have about the proxy."""
    guess = proxy.to_numpy(float)
    spread = np.sqrt(np.maximum(guess * (top - guess), 0))
    return {"label": label.to_numpy(float), "proxy": guess, "uncertainty": spread}


def _regression(
    title: str, pool: pd.DataFrame, outcome: str, exposure: str, proxy: str, others: list[str]
) -> Question:
    label = {"column": exposure, "type": "binary", "prediction": proxy}
    estimand = {"kind": "ols", "outcome": outcome, "covariates": [exposure, *others]}
    arrays = {
        "label": pool[exposure].to_numpy(float),
        "proxy": pool[proxy].to_numpy(float),
        "known": np.column_stack([pool[outcome], np.ones(len(pool)), pool[others]]),
    }
    design = {"label": label, "estimand": estimand | {"coefficient": exposure}}
    return Question(title, pool[[outcome, exposure, proxy, *others]], design, arrays, 100)


def _judges(settings: Settings) -> Iterator[Question]:
    trec = settings.data("trec_judges")
    grade, judges = trec["human_grade"], trec.filter(regex="^judge_")
    average = judges.mean(axis=1).rename("average")
    arrays = _mean_inputs(grade, average, _TOP_GRADE)

    def design(prediction: object) -> dict[str, Any]:
        label = {"column": "human_grade", "type": "continuous", "prediction": prediction}
        return {"label": label, "estimand": {"kind": "mean"}}

    title = "trec_judges: mean grade, from "
    pool = pd.concat([grade, average], axis=1)
    yield Question(title + "the judges' average", pool, design("average"), arrays, 200)
    pool = pd.concat([grade, judges], axis=1)
    panel = {"proxies": judges.to_numpy(float), "uncertainty": judges.std(axis=1).to_numpy()}
    yield Question(title + "all 33 judges", pool, design(list(judges)), arrays | panel, 50)


def _accuracy(settings: Settings) -> Question:
    pool = settings.data("newsgroups")
    chances = pool.filter(regex="^p_")
    table = {name.removeprefix("p_"): name for name in chances}
    label = {"column": "true_class", "type": "categorical", "classes": list(table)}
    design = {
        "label": label | {"prediction": table},
        "estimand": {"kind": "accuracy", "predicted": "predicted_class"},
    }
    arrays = _mean_inputs(pool["true_class"] == pool["predicted_class"], chances.max(axis=1))
    columns = ["true_class", "predicted_class", *chances]
    return Question("newsgroups: accuracy", pool[columns], design, arrays, 80)


def shared_questions(settings: Settings) -> Iterator[Question]:
    yield from _judges(settings)
    yield _accuracy(settings)
    pool = settings.data("alphafold")
    label = {"column": "disordered", "type": "binary", "prediction": "prediction"}
    yield Question(
        "alphafold: share of disordered residues",
        pool[["disordered", "prediction"]],
        {"label": label, "estimand": {"kind": "mean"}},
        _mean_inputs(pool["disordered"], pool["prediction"]),
        200,
    )
    title = "alphafold: slope of phosphorylation on disorder"
    yield _regression(title, pool, "phosphorylated", "disordered", "prediction", [])
    title = "generated: slope on a binary exposure, adjusted"
    pool = question_pool(2000, 1)
    generated = _regression(title, pool, "response", "binary", "binary_good", ["z"])
    yield replace(generated, slow_trials=200)
