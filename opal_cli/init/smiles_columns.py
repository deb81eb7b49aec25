"""Guess whether a pool's rows are compounds, and which column holds their structures."""

import re
from collections.abc import Iterable, Mapping
from importlib.util import find_spec

import pandas as pd

from opal_lib.columns.names import name_words

_SMILES = r"(?:Cl|Br|[BCNOPSFIbcnops*]|\[[^\]\s]+\]|[\d()=#$%+\-./\\:@~])+(?: \|.*)?"
_COMPOUND = re.compile(r"smiles|inchi|inchikey|cas|casrn|compound|cmpd|cpd|molecule|chembl|ligand")
_SAMPLE_ROWS = 100


def has_rdkit() -> bool:
    return find_spec("rdkit") is not None


def are_compounds(names: Iterable[str]) -> bool:
    return any(_COMPOUND.fullmatch(word) for name in names for word in name_words(name))


def share_of_smiles(column: pd.Series) -> float:
    """Of a sample of the filled cells. Without RDKit, only their spelling is checked."""
    cells = _sample(column)
    if not has_rdkit():
        return float(cells.str.fullmatch(_SMILES).mean()) if len(cells) else 0.0
    from rdkit import Chem, rdBase

    with rdBase.BlockLogs():
        return sum(Chem.MolFromSmiles(cell) is not None for cell in cells) / max(len(cells), 1)


def likely_smiles(columns: Mapping[str, pd.Series]) -> list[str]:
    """By their content, and those that are named so first."""
    named = [name for name in columns if "smiles" in name.lower()]
    found = [name for name in named if share_of_smiles(columns[name]) > 0.5]
    for name, column in columns.items():
        cells = _sample(column)
        # Ids such as C0011, and peptides such as CSNP, are valid SMILES too.
        is_varied = 2 * cells.nunique() > len(cells) > 0
        if name not in named and is_varied and cells.str.contains(r"[(=]|c\d").mean() > 0.5:
            is_spelled_so = cells.str.fullmatch(_SMILES).mean() > 0.8
            found += [name] if is_spelled_so and share_of_smiles(column) > 0.8 else []
    return found


def _sample(column: pd.Series) -> pd.Series:
    filled = column[column != ""]
    return filled.iloc[:: len(filled) // _SAMPLE_ROWS + 1]
