"""Precision and coverage on the real pools."""

from typing import Any

from benchmarks.common import Lines, Settings, bias, both_ess, ess_pair, header, measured, row

_SMILES = {"pool.smiles": "smiles", "pool.features": []}
# (title, study, changes to its design, trials)
_Case = tuple[str, str, dict[str, Any], int]


def _table(settings: Settings, cases: list[_Case]) -> Lines:
    yield header("study", "labels", "trials", "ESS by width", "ESS by error", "coverage", "bias")
    for title, name, changes, count in cases:
        study = settings.study(name, changes)
        found = measured(study, settings.trials(count))
        sizes, coverage = both_ess(found), f"{found['coverage']:.3f}"
        yield row(title, study.design.budget, f"{found['trials']:,}", *sizes, coverage, bias(found))


def studies(settings: Settings) -> Lines:
    cases: list[_Case] = [
        ("alphafold", "alphafold", {}, 2000),
        ("alphafold", "alphafold", {"budget": 200}, 2000),
        ("stance", "stance", {}, 2000),
        ("brca", "brca", {}, 2000),
    ]
    return _table(settings, cases)


def molecules(settings: Settings) -> Lines:
    cases: list[_Case] = [
        ("tox21_mmp, nine descriptors", "tox21_mmp", {}, 1000),
        ("tox21_mmp, torch", "tox21_mmp", {"model.kind": "torch"}, 200),
        ("tox21_mmp, from SMILES", "tox21_mmp", _SMILES, 300),
        ("adme_hlm, nine descriptors", "adme_hlm", {}, 500),
        ("adme_hlm, from SMILES", "adme_hlm", _SMILES, 300),
    ]
    return _table(settings, cases)


def comparators(settings: Settings) -> Lines:
    methods = ("opal", "opal-nolambda", "active", "uniform", "classical")
    yield header("study", *methods)
    for name in ("alphafold", "stance", "brca"):
        study = settings.study(name)
        found = (measured(study, settings.trials(500), method) for method in methods)
        yield row(name, *map(ess_pair, found))


def rounds(settings: Settings) -> Lines:
    """The two sampling designs, on the same seeds."""
    yield header("study", "trials", "stretches", "cumulative")
    for name in ("alphafold", "stance", "brca", "tox21_mmp", "adme_hlm"):
        each = (settings.study(name, {"policy.rounds": r}) for r in ("stretches", "cumulative"))
        found = [measured(study, settings.trials(200)) for study in each]
        yield row(name, found[0]["trials"], *map(ess_pair, found))
