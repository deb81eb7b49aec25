"""OPAL against GLIDE and ppi_py, on the same pools and budgets.

Each trial resamples the file's rows to make a pool. The file is then the population, which is what
the other tools' intervals are about.
"""

import json
import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from ppi_py import ppboot, ppi_mean_ci
from scipy.special import ndtri

from benchmarks.common import Lines, Settings, covered, header, over_seeds, row, study_of
from benchmarks.peers_questions import Question, shared_questions, slope
from opal_lib import Mean, analyze
from opal_lib.core.arrays import Floats, Ints
from opal_lib.simulation.study import Study
from opal_lib.simulation.trials import Trial, run_trials

_BUDGET, _ALPHA = 400, 0.05
_QUICK_TRIALS, _RESAMPLES = 500, 500
_GLIDE_PYTHON = "GLIDE_PYTHON"

Answer = tuple[float, float, float, int]  # the estimate, its two limits, and the labels used


def _resampled(size: int, seed: int) -> Ints:
    # A campaign with this seed uses the low streams, and its draw must not depend on this one.
    return np.random.default_rng([seed, 1000]).integers(size, size=size)


def _resampled_by_cluster(members: list[Ints], seed: int) -> tuple[Ints, Ints]:
    """The rows and their clusters. A cluster that is drawn twice counts as two."""
    chosen = [members[k] for k in _resampled(len(members), seed)]
    return np.concatenate(chosen), np.repeat(np.arange(len(chosen)), list(map(len, chosen)))


def _uniform(size: int, seed: int) -> np.ndarray:
    return np.random.default_rng([seed, 2]).permutation(size) < _BUDGET


def _study(question: Question, rows: Ints) -> Study:
    pool = question.pool.iloc[rows].reset_index(drop=True).assign(id=np.arange(len(rows)))
    return study_of({"budget": _BUDGET, "alpha": _ALPHA, **question.design}, pool)


def _campaign(question: Question, seed: int) -> Answer:
    study = _study(question, _resampled(len(question.pool), seed))
    (found,) = run_trials(study, [Trial("opal", _BUDGET, seed)])
    return found["estimate"], found["lower"], found["upper"], found["labels"]


def _opal_with_clusters(label: Floats, proxy: Floats, members: list[Ints], seed: int) -> Answer:
    rows, clusters = _resampled_by_cluster(members, seed)
    labels = np.where(_uniform(len(rows), seed), label[rows], np.nan)
    chance = _BUDGET / len(rows)
    found = analyze(Mean(), proxy[rows], labels, chance, alpha=_ALPHA, clusters=clusters)
    return found.estimate, found.lower, found.upper, int(np.isfinite(labels).sum())


def _ppi(question: Question, seed: int) -> Answer:
    """PPI++ for a mean, and predict-then-debias for a slope. The estimate is the midpoint."""
    rows, drawn = _resampled(len(question.pool), seed), _uniform(len(question.pool), seed)
    label, proxy = question.arrays["label"], question.arrays["proxy"]
    labelled, others = rows[drawn], rows[~drawn]
    columns = label[labelled], proxy[labelled], proxy[others]
    if (known := question.arrays.get("known")) is None:
        limits = ppi_mean_ci(*columns, alpha=_ALPHA)
    else:
        np.random.seed(seed)  # ppboot draws from NumPy's global generator
        options = {"alpha": _ALPHA, "n_resamples": _RESAMPLES}
        limits = ppboot(slope, *columns, known[labelled], known[others], **options)
    lower, upper = np.ravel(limits)
    return (lower + upper) / 2, lower, upper, len(labelled)


def _timed(method: str, answer: Callable[[int], Answer], seed: int) -> list[dict[str, Any]]:
    began = time.process_time()
    found = dict(zip(("estimate", "lower", "upper", "labels"), answer(seed), strict=True))
    seconds = time.process_time() - began
    return [found | {"method": method, "seed": seed, "seconds": seconds}]


def _trials(method: str, answer: Callable[[int], Answer], count: int) -> pd.DataFrame:
    return over_seeds(partial(_timed, method, answer), count)


def _glide(
    columns: dict[str, Floats], draw: Callable[[int], dict[str, Ints]], count: int
) -> list[pd.DataFrame]:
    """The trials of each of GLIDE's methods that suits the columns."""
    if not (python := os.environ.get(_GLIDE_PYTHON)):
        return []
    arrays: dict[str, Any] = {"columns": list(columns), "trials": count, "budget": _BUDGET}
    arrays |= columns
    for seed in range(1, count + 1):
        arrays |= {f"{name}_{seed}": one.astype(np.int32) for name, one in draw(seed).items()}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "trials.npz")
        np.savez(path, **arrays)
        command = [python, "-I", str(Path(__file__).with_name("peers_glide.py")), str(path)]
        printed = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
    return [part for _, part in pd.DataFrame(json.loads(printed)).groupby("method", sort=False)]


def _line(trials: pd.DataFrame, truth: float, *errors: str) -> str:
    coverage = covered(trials, truth).mean()
    return row(
        trials["method"].iloc[0],
        f"{len(trials):,}",
        f"{trials['labels'].mean():.0f}",
        f"{coverage:.3f} ± {np.sqrt(coverage * (1 - coverage) / len(trials)):.3f}",
        f"{(trials['upper'] - trials['lower']).median():.4f}",
        *errors,
        f"{1000 * trials['seconds'].median():,.1f}",
    )


def _header(*errors: str) -> str:
    return header("method", "trials", "labels", "coverage", "median width", *errors, "CPU ms")


def compare(question: Question, settings: Settings) -> Lines:
    size = len(question.pool)
    slow, quick = settings.trials(question.slow_trials), settings.trials(_QUICK_TRIALS)
    (truth,) = _study(question, np.arange(size)).truths()
    if not np.isclose(truth.value, question.value()):
        raise ValueError(f"The tools are not asked the same question in {question.title!r}.")
    found, ppi = [], partial(_ppi, question)
    if "known" in question.arrays:
        found.append(_trials("ppi_py, predict-then-debias", ppi, slow))
    else:
        if "proxies" not in question.arrays:
            found.append(_trials("ppi_py, PPI++", ppi, quick))
        found += _glide(question.arrays, lambda seed: {"rows": _resampled(size, seed)}, quick)
    found.insert(0, _trials("OPAL", partial(_campaign, question), slow))
    yield f"\n### {question.title} ({truth.value:.4f})\n"
    yield _header("ESS by width", "ESS by error")
    for trials in found:
        pool_values = [question.value(_resampled(size, seed)) for seed in trials["seed"]]
        squared = (trials["estimate"] - pool_values) ** 2
        total = truth.variance + squared.mean()
        ess = size * truth.variance / total
        by_error = f"{ess:,.0f} ± {ess * squared.sem() / total:,.0f}"
        # These are population intervals, so their width implies V + E.
        implied = (trials["upper"] - trials["lower"]).mean() / (2 * ndtri(1 - _ALPHA / 2))
        yield _line(trials, truth.value, f"{size * truth.variance / implied**2:,.0f}", by_error)


def compare_with_clusters(settings: Settings) -> Lines:
    """OPAL estimates the mean over rows, and GLIDE the mean of the queries' means."""
    trec, count = settings.data("trec_judges"), settings.trials(_QUICK_TRIALS)
    label = trec["human_grade"].to_numpy(float)
    proxy = trec.filter(regex="^judge_").mean(axis=1).to_numpy()
    members = list(trec.groupby("query_id").indices.values())

    def draw(seed: int) -> dict[str, Ints]:
        return dict(zip(("rows", "clusters"), _resampled_by_cluster(members, seed), strict=True))

    opal = partial(_opal_with_clusters, label, proxy, members)
    found = [(_trials("OPAL, `analyze` on uniform rows", opal, count), float(label.mean()))]
    over_queries = float(np.mean([label[rows].mean() for rows in members]))
    found += [(one, over_queries) for one in _glide({"label": label, "proxy": proxy}, draw, count)]
    yield "\n### trec_judges: mean grade, resampled by query\n"
    yield _header("true value", "root mean squared error")
    for trials, truth in found:
        error = np.sqrt(np.mean((trials["estimate"] - truth) ** 2))
        yield _line(trials, truth, f"{truth:.4f}", f"{error:.3f}")


def peers(settings: Settings) -> Lines:
    if not os.environ.get(_GLIDE_PYTHON):
        yield f"GLIDE's rows are skipped. Set {_GLIDE_PYTHON} to a Python that has glide-py."
    for question in shared_questions(settings):
        yield from compare(question, settings)
    yield from compare_with_clusters(settings)
