"""Precision and coverage on the real pools."""

from typing import Any

from benchmarks.common import Lines, Settings, bias, ess, header, measured, row

_SMILES = {"pool.smiles": "smiles", "pool.features": []}
# (title, study, changes to its design, trials, target)
_Case = tuple[str, str, dict[str, Any], int, str]


def _table(settings: Settings, cases: list[_Case]) -> Lines:
    yield header("study", "labels", "trials", "ESS", "target", "coverage", "bias")
    for title, name, changes, count, target in cases:
        study = settings.study(name, changes)
        found = measured(study, settings.trials(count))
        trials, coverage = f"{found['trials']:,}", f"{found['coverage']:.3f}"
        yield row(title, study.design.budget, trials, ess(found), target, coverage, bias(found))


def studies(settings: Settings) -> Lines:
    cases: list[_Case] = [
        ("alphafold", "alphafold", {}, 2000, "1,650"),
        ("alphafold", "alphafold", {"budget": 200}, 2000, ""),
        ("stance", "stance", {}, 2000, "1,230"),
        ("brca", "brca", {}, 2000, "305"),
    ]
    return _table(settings, cases)


def molecules(settings: Settings) -> Lines:
    cases: list[_Case] = [
        ("tox21_mmp, nine descriptors", "tox21_mmp", {}, 2000, "1,050"),
        ("tox21_mmp, torch", "tox21_mmp", {"model.kind": "torch"}, 300, "90% of auto"),
        ("tox21_mmp, from SMILES", "tox21_mmp", _SMILES, 500, "1,150"),
        ("adme_hlm, nine descriptors", "adme_hlm", {}, 500, ""),
        ("adme_hlm, from SMILES", "adme_hlm", _SMILES, 500, "470"),
    ]
    return _table(settings, cases)


def comparators(settings: Settings) -> Lines:
    methods = ("opal", "opal-nolambda", "active", "uniform", "classical")
    yield header("study", *methods)
    for name in ("alphafold", "stance", "brca"):
        study = settings.study(name)
        yield row(name, *(ess(measured(study, settings.trials(500), method)) for method in methods))
