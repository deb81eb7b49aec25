"""The version of the code that reads the lab's files, which each event of results records."""

import hashlib
from functools import cache
from importlib import metadata
from pathlib import Path

_FOLDERS = ("tables", "labels", "columns", "lab", "campaign/intake")
_LIBRARIES = ("charset-normalizer", "openpyxl", "pandas", "pint", "pyarrow", "xlrd")


@cache
def reader_version() -> str:
    """A digest of the reader's source and its libraries' versions, so nobody must raise it."""
    digest, root = hashlib.sha256(), Path(__file__).parents[1]
    for path in sorted(path for folder in _FOLDERS for path in (root / folder).rglob("*.py")):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    for library in _LIBRARIES:
        digest.update(f"{library} {metadata.version(library)}".encode())
    return digest.hexdigest()[:16]
