"""Unpack gzip files and zip archives within the limits, whatever sizes they declare."""

import copy
import gzip
import io
import zipfile
from collections.abc import Iterator

from opal_lib.store.base import StoredFile
from opal_lib.tables.table import ENCRYPTED, OverLimit, Scan, UnreadableTable

_PIECE = 1 << 22
_MOST_MEMBERS = 10_000


def gunzipped(data: bytes, scan: Scan) -> bytes:
    # Measured before it is kept, so that a bomb is refused in little memory.
    with gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
        while piece := stream.read(_PIECE):
            scan.count_unpacked(len(piece))
    return gzip.decompress(data)


def measured_zip(data: bytes, scan: Scan) -> zipfile.ZipFile:
    """The archive, once all of its members are known to unpack within the limits."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    scan.members += len(archive.infolist())
    if scan.members > _MOST_MEMBERS:
        raise OverLimit(
            f"holds more than the limit of {_MOST_MEMBERS:,} files. Split it into smaller files."
        )
    for member in archive.infolist():
        if member.flag_bits & 1:
            raise UnreadableTable(ENCRYPTED)
        # zipfile unpacks the other methods without a bound on memory.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise UnreadableTable(
                "is compressed by a method that cannot be read. Zip it again with Deflate."
            )
        unbounded = copy.copy(member)
        unbounded.file_size = 1 << 62  # zipfile would stop counting at the declared size
        with archive.open(unbounded) as stream:
            while piece := stream.read(_PIECE):
                scan.count_unpacked(len(piece))
    return archive


def members(archive: zipfile.ZipFile) -> Iterator[tuple[str, bytes]]:
    """The name and content of each file, without what operating systems leave behind."""
    for member in sorted(archive.infolist(), key=lambda member: member.filename):
        name = member.filename.replace("\\", "/")
        if not name.endswith("/") and not StoredFile(name, member.file_size, "").is_clutter:
            yield name, archive.read(member)
