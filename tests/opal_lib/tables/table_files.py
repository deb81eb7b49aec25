"""Small files for the tests of the readers."""

import io
import zipfile

from opal_lib.tables.reader import read_blocks, read_table
from opal_lib.tables.table import POOL_LIMITS, RESULT_LIMITS, Wanted

WANTED = Wanted(["id", "y"])


def as_bytes(data):
    """In a text, | stands for the end of a line."""
    return data.replace("|", "\n").encode() if isinstance(data, str) else data


def contents(data, wanted=WANTED, limits=RESULT_LIMITS):
    return read_blocks(as_bytes(data), "f", wanted, limits)


def block(data, wanted=WANTED):
    (only,) = contents(data, wanted).blocks
    return only


def pairs(data, wanted=WANTED):
    """The required cells of every row, in every block."""
    rows = []
    for each in contents(data, wanted).blocks:
        columns = [each.find(name, wanted) for name in wanted.required]
        rows += zip(*(only.cells for (only,) in columns), strict=True)
    return rows


def pool(data, *names):
    return read_table(as_bytes(data), "f", Wanted(names), POOL_LIMITS)


def columns(table):
    return {name: table.column(name).tolist() for name in table.columns}


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, as_bytes(data))
    return buffer.getvalue()
