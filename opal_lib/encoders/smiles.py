"""Descriptors and fingerprints from SMILES, through RDKit."""

import numpy as np
import pandas as pd
from scipy import sparse

from opal_lib.core.errors import OpalError

PREFIX = "rdkit:"
FINGERPRINT = f"{PREFIX}morgan"
_BITS = 2048
# These take most of RDKit's time, and add little to the rest.
_SLOW = ("qed", "BCUT2D", "Ipc", "AvgIpc", "BertzCT", "BalabanJ", "Chi3", "Chi4", "SPS")


def describe_molecules(smiles: pd.Series) -> tuple[pd.DataFrame, list[int]]:
    """A column for each descriptor, one of Morgan counts, and the rows that did not parse."""
    try:
        from rdkit import Chem, rdBase
        from rdkit.Chem import Descriptors, rdFingerprintGenerator
    except ImportError as error:
        raise OpalError(
            'pool.smiles needs RDKit. Install the chem extra: pip install ".[chem]".'
        ) from error

    descriptors = [(n, f) for n, f in Descriptors.descList if not n.startswith(_SLOW)]
    generator = rdFingerprintGenerator.GetMorganGenerator(radius=2, fpSize=_BITS)
    values = np.full((len(smiles), len(descriptors)), np.nan)
    fingerprints, unparsed = [b""] * len(smiles), []
    with rdBase.BlockLogs():
        for row, text in enumerate(smiles):
            molecule = Chem.MolFromSmiles(text) if text else None
            if molecule is None:
                unparsed.append(row)
                continue
            counts = generator.GetCountFingerprint(molecule).GetNonzeroElements()
            fingerprints[row] = np.array(sorted(counts.items()), "<u2").tobytes()
            for column, (_, descriptor) in enumerate(descriptors):
                try:
                    values[row, column] = descriptor(molecule)
                except (ArithmeticError, RuntimeError, ValueError):
                    continue  # undefined for this molecule, so missing
    values[~(np.abs(values) < 1e30)] = np.nan
    frame = pd.DataFrame(values.astype(np.float32), columns=[PREFIX + n for n, _ in descriptors])
    frame[FINGERPRINT] = fingerprints
    return frame, unparsed


def fingerprint_matrix(packed: pd.Series) -> sparse.csr_array:
    pairs = np.frombuffer(b"".join(packed), "<u2").reshape(-1, 2)
    starts = np.concatenate([[0], np.cumsum([len(item) // 4 for item in packed], dtype=np.int64)])
    entries = (pairs[:, 1].astype(np.float32), pairs[:, 0].astype(np.int32), starts)
    return sparse.csr_array(entries, shape=(len(packed), _BITS))


def scaffolds(smiles: pd.Series) -> list[str]:
    """Each compound's Bemis–Murcko scaffold. It is empty if there is no ring, or no molecule.

    A salt or a solvate has the scaffold of its neutral parent.
    """
    from rdkit import Chem, rdBase
    from rdkit.Chem.MolStandardize import rdMolStandardize
    from rdkit.Chem.SaltRemover import SaltRemover
    from rdkit.Chem.Scaffolds import MurckoScaffold

    salts, uncharger = SaltRemover(), rdMolStandardize.Uncharger()

    def scaffold(text: str) -> str:
        if (molecule := Chem.MolFromSmiles(text) if text else None) is None:
            return ""
        molecule = uncharger.uncharge(molecule)
        if "." in text:  # a known counter-ion goes first, as it may be larger than the compound
            stripped = salts.StripMol(molecule, dontRemoveEverything=True)
            fragments = Chem.GetMolFrags(stripped, asMols=True)
            molecule = max(fragments, key=lambda m: (m.GetNumHeavyAtoms(), Chem.MolToSmiles(m)))
        return str(MurckoScaffold.MurckoScaffoldSmiles(mol=molecule))

    with rdBase.BlockLogs():
        return list(map(scaffold, smiles))
