"""Which real pools each section reads. docs/benchmark-pools.md says where to get them."""

from pathlib import Path

_PREDICTED = ("alphafold", "stance", "brca")
_MOLECULES = ("tox21_mmp", "adme_hlm")
_HARD = ("tox21_ppar", "adme_raw")

# These sections are skipped without their pools.
NEEDS = {
    "studies": _PREDICTED,
    "molecules": _MOLECULES,
    "comparators": _PREDICTED,
    "rounds": (*_PREDICTED, *_MOLECULES),
    "evaluation": ("newsgroups", "trec_judges"),
    "panel": ("adme_panel",),
    "judges": ("trec_judges",),
    "media": ("banking77", "xray", "stance"),
    "intents": ("banking77",),
    "tuning": ("banking77", "xray"),
    "encoding": ("banking77", "xray"),
    "planning": (*_PREDICTED, *_MOLECULES),
    "peers": ("trec_judges", "newsgroups", "alphafold"),
}
# These have rows on generated pools too, which run either way.
ALSO_READS = {
    "ends": _HARD,
    "clusters": ("trec_judges",),
    "lab_checks": (*_PREDICTED, "adme_hlm", *_HARD),
    "speed": ("stance",),
}


def missing_files(section: str, folder: Path) -> list[str]:
    pools = (NEEDS | ALSO_READS).get(section, ())
    names = [f"{pool}.csv" for pool in pools] + ["xray.zip"] * ("xray" in pools)
    return [name for name in names if not (folder / name).is_file()]
