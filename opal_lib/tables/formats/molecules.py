"""SDF and .smi files."""

import re
from collections.abc import Iterator, Sequence
from importlib.util import find_spec

from opal_lib.columns.names import column_key
from opal_lib.tables.block import Contents
from opal_lib.tables.structure.collecting import NumberedRow, collect
from opal_lib.tables.structure.fields import Cells, Fields
from opal_lib.tables.structure.records import NumberedRecord, block_of_records
from opal_lib.tables.table import BadRow, Scan, UnreadableTable, Wanted

_COUNTS_LINE = re.compile(r"[ 0-9]{6}[ 0-9]*(V[23]000)?\s*")
_FIELD_NAME = re.compile(r">[^<]*<(.*)>")
_ATOM = r"Cl|Br|[BCNOPSFIbcnops*]|\[[^\]\s]+\]"
_SMILES = re.compile(rf"(?:{_ATOM})(?:{_ATOM}|[-0-9%()=#$:/\\.~])*")
_EXTENSION = re.compile(r" \|[^|]*\|(?=\s|$)")  # of CXSMILES
_SMILES_NAMES = {"smiles", "smile", "smi", "canonicalsmiles", "isomericsmiles", "isosmiles"}
_TITLE_NAMES = ("title", "id", "name", "_Name")


def is_sdf(head: Sequence[str]) -> bool:
    # The first row of a CSV file may have a molecule in a quoted cell.
    above = "".join(head[1:3])
    if above.count('"') % 2 and re.search(r'(?m)(^|[,;\t|])"', above):
        return False
    return any(
        _COUNTS_LINE.fullmatch(line) and ("V" in line or "M  END\n" in head) for line in head[3:4]
    )


def read_sdf(lines: Iterator[str], scan: Scan) -> Contents:
    """The title line, the data fields and, if it is wanted, the structure as SMILES."""
    wanted = scan.wanted
    structure = next((name for name in wanted.names if column_key(name) in _SMILES_NAMES), None)
    if not wanted.required and find_spec("rdkit"):
        structure = "smiles"
    records = _sdf_records(lines, _title_name(wanted), structure)
    return Contents([block_of_records(records, scan)])


def _title_name(wanted: Wanted) -> str:
    """A molecule's title has no name in the file, so it takes the usual one that is wanted."""
    usual = set(map(column_key, _TITLE_NAMES))
    return next((name for name in wanted.names if column_key(name) in usual), "title")


def _sdf_records(
    lines: Iterator[str], title: str, structure: str | None
) -> Iterator[NumberedRecord]:
    record: list[str] = []
    number = 0
    for number, line in enumerate(lines, start=1):
        if line.rstrip() != "$$$$":
            record.append(line)
            continue
        yield _molecule(number - len(record), record, title, structure)
        record = []
    if "".join(record).strip():
        first = number - len(record) + 1
        # A value that is not followed by its empty line may have been cut short.
        if record[-1].rstrip() in ("", "M  END"):
            yield _molecule(first, record, title, structure)
        else:
            yield first, BadRow(first, record[0].strip(), "the file ends within this molecule")


def _molecule(line: int, record: list[str], title: str, structure: str | None) -> NumberedRecord:
    end = next((k for k, text in enumerate(record) if text.startswith("M  END")), None)
    if end is None:
        text = "".join(record[:1]).strip()[:200]
        return line, BadRow(line, text, "its structure has no 'M  END' line")
    values: dict[str, list[str]] = {}
    value = None
    for text in record[end + 1 :]:
        # A value may itself begin with ">", as ">100" does.
        if not value and (match := _FIELD_NAME.match(text)):
            value = values.setdefault(match[1], [])
        elif not text.strip():
            value = None
        elif value is not None:
            value.append(text.strip())
    data: Cells = {name: "\n".join(parts) for name, parts in values.items()}
    own: Cells = {title: record[0].strip()}
    if structure and column_key(structure) not in map(column_key, data):
        data[structure] = _smiles("".join(record[: end + 1]))
    return line, Fields(own, data)


def _smiles(molblock: str) -> str:
    try:
        from rdkit import Chem, rdBase
    except ImportError:
        raise UnreadableTable(
            'needs RDKit to give its structures as SMILES. Install it: pip install ".[chem]".'
        ) from None
    with rdBase.BlockLogs():
        molecule = Chem.MolFromMolBlock(molblock)
        return "" if molecule is None else Chem.MolToSmiles(molecule)


def is_smi(head: Sequence[str]) -> bool:
    """Whether the lines each begin with a SMILES, under a header with spaces or under none."""
    lines = [line for line in head if line.strip() and not line.startswith("#")]
    if not lines:
        return False
    if _is_header(lines[0]):
        return len(lines[0].split()) > 1 and not re.search("[,;\t|]", lines[0])
    fitting = [_is_smiles(line.split()[0]) for line in lines]
    return fitting[0] and sum(fitting) >= 0.8 * len(lines)


def _is_header(line: str) -> bool:
    return any(column_key(word.lstrip("#")) in _SMILES_NAMES for word in line.split()[:2])


def _is_smiles(text: str) -> bool:
    rings = re.sub(r"\[[^\]]*\]|\D", "", text)
    return bool(_SMILES.fullmatch(text)) and all(rings.count(d) % 2 == 0 for d in set(rings))


def read_smi(lines: Iterator[str], scan: Scan) -> Contents:
    return collect(_smi_rows(lines, scan.wanted), scan, " ")


def _smi_rows(lines: Iterator[str], wanted: Wanted) -> Iterator[NumberedRow]:
    header: list[str] = []
    for number, line in enumerate(lines, start=1):
        if not header and _is_header(line):
            header = line.lstrip("#").split()
            yield number, header
        elif line.strip() and not line.startswith("#"):
            line = _EXTENSION.sub("", line.strip())
            # With no header, or with only a name beside the SMILES, the name may have spaces.
            is_pair = len(header) <= 2 and all(map(_is_header, header[:1]))
            cells = line.split("\t") if "\t" in line else line.split(None, 1 if is_pair else -1)
            if not header:
                smiles = next((n for n in wanted.names if column_key(n) in _SMILES_NAMES), "smiles")
                header = [smiles, _title_name(wanted), *[""] * (len(cells) - 2)]
                yield 0, header
            yield number, cells
