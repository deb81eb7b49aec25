"""What a pool's columns seem to hold, by their cells: SMILES, text, image files or clusters."""

from collections.abc import Iterable, Mapping
from importlib.util import find_spec

import pandas as pd

from opal_lib.columns import vocabulary
from opal_lib.columns.names import name_words, spaced

_SMILES = r"(?:Cl|Br|[BCNOPSFIbcnops*]|\[[^\]\s]+\]|[\d()=#$%+\-./\\:@~])+(?: \|.*)?"
_SMILES_TO_PARSE = 100
_IMAGE_FILE = r"(?i).+\.(?:png|jpe?g|tiff?|bmp|gif|webp)"
# Chinese, Japanese and Thai put no space between words, so two of their letters count as one.
_WORD = r"[\u0e00-\u0e7f\u3040-\u9fff]{2}|(?:^|\s)[^\W\d_]{2}"
_FEWEST_WORDS, _SAMPLE_ROWS = 3, 2000
_FEWEST_CLUSTERS_IF_NAMED, _FEWEST_CLUSTERS = 5, 15
_MOST_CLUSTERS_SHOWN = 3


def has_rdkit() -> bool:
    return find_spec("rdkit") is not None


def are_compounds(names: Iterable[str]) -> bool:
    return any(vocabulary.COMPOUNDS.intersection(name_words(name)) for name in names)


def share_of_smiles(column: pd.Series) -> float:
    """The share of a sample of cells that parses. Without RDKit, only the spelling is checked."""
    cells = _smiles_sample(column)
    if not has_rdkit():
        return float(cells.str.fullmatch(_SMILES).mean()) if len(cells) else 0.0
    from rdkit import Chem, rdBase

    with rdBase.BlockLogs():
        return sum(Chem.MolFromSmiles(cell) is not None for cell in cells) / max(len(cells), 1)


def likely_smiles(columns: Mapping[str, pd.Series]) -> list[str]:
    """Found by their cells. A column with "smiles" in its name comes first."""
    named = [name for name in columns if "smiles" in name.lower()]
    found = [name for name in named if share_of_smiles(columns[name]) > 0.5]
    for name, column in columns.items():
        cells = _smiles_sample(column)
        # Ids such as C0011, and peptides such as CSNP, are valid SMILES too.
        is_varied = 2 * cells.nunique() > len(cells) > 0
        if name not in named and is_varied and cells.str.contains(r"[(=]|c\d").mean() > 0.5:
            is_spelled_so = cells.str.fullmatch(_SMILES).mean() > 0.8
            found += [name] if is_spelled_so and share_of_smiles(column) > 0.8 else []
    return found


def _smiles_sample(column: pd.Series) -> pd.Series:
    filled = column[column != ""]
    return filled.iloc[:: len(filled) // _SMILES_TO_PARSE + 1]


def is_for_remarks(name: str) -> bool:
    """`comment` is left out of `REMARKS`, since a long one is often the item itself."""
    return bool(vocabulary.REMARKS.search(spaced(name))) or "comment" in name.lower()


def _filled(column: pd.Series) -> pd.Series:
    """A sample of the column's filled cells, or no cells if the column is mostly empty."""
    cells = column.iloc[:: max(1, len(column) // _SAMPLE_ROWS)].astype(object).fillna("")
    filled = cells[cells != ""].map(str).astype(object)
    return filled if 2 * len(filled) > len(cells) else filled.iloc[:0]


def likely_images(columns: Mapping[str, pd.Series]) -> list[str]:
    return [
        name
        for name, column in columns.items()
        if len(cells := _filled(column)) and cells.str.fullmatch(_IMAGE_FILE).mean() > 0.8
    ]


def likely_texts(columns: Mapping[str, pd.Series]) -> list[str]:
    """The longest first. A column whose phrases repeat is a category, and not text."""
    words = {
        name: cells.str.count(_WORD).median()
        for name, column in columns.items()
        if (cells := _filled(column)).nunique() > len(cells) / 2
        and not vocabulary.REMARKS.search(spaced(name))
    }
    images = likely_images(columns)
    found = [name for name in words if words[name] >= _FEWEST_WORDS and name not in images]
    return sorted(found, key=lambda name: -words[name])


def likely_clusters(columns: Mapping[str, pd.Series]) -> list[str]:
    """The likeliest first. Of columns that split the rows alike, only one is given."""
    strengths = {name: _cluster_strength(name, column) for name, column in columns.items()}
    found: list[str] = []
    for name in sorted(filter(strengths.get, columns), key=lambda name: -strengths[name]):
        if not any(_split_alike(columns[name], columns[other]) for other in found):
            found.append(name)
        if len(found) == _MOST_CLUSTERS_SHOWN:
            break
    return found


def _cluster_strength(name: str, column: pd.Series) -> int:
    """0 for a column that is unlikely to name clusters, and more the more its name says so."""
    words = [word.rstrip("0123456789") for word in name_words(name) if not word.isdecimal()]
    if any(map(vocabulary.NEVER_A_CLUSTER.fullmatch, words)):
        return 0
    is_identifier = bool(words) and words[-1] in vocabulary.CLUSTER_ENDINGS
    # Only the last word counts: patient_age is an age.
    is_named = bool(vocabulary.CLUSTERS.intersection(words[: len(words) - is_identifier][-1:]))
    # Counts and rounded measurements repeat too, so numbers need the name's support.
    if pd.api.types.is_numeric_dtype(column) and (
        not (is_named or words[-1:] == ["id"]) or (column.dropna() % 1 != 0).any()
    ):
        return 0
    sizes = column.value_counts()
    repeated = sizes[sizes > 1]
    if (
        len(repeated) < (_FEWEST_CLUSTERS_IF_NAMED if is_named else _FEWEST_CLUSTERS)
        or repeated.sum() < len(column) * (0.25 if is_named else 0.75)
        or repeated.max() > len(column) / 2
    ):
        return 0
    return 1 + 2 * is_named + is_identifier


def _split_alike(first: pd.Series, second: pd.Series) -> bool:
    return bool((pd.factorize(first)[0] == pd.factorize(second)[0]).all())
