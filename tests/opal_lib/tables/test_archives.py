import gzip
import io
import struct

import pandas as pd
import pytest

from opal_lib.tables.table import Limits, UnreadableTable
from tests.opal_lib.tables.table_files import WANTED, columns, contents, pairs, pool, zipped


def test_every_table_in_an_archive_is_read_and_the_rest_is_noted():
    workbook = io.BytesIO()
    pd.DataFrame({"y": [3], "id": ["c"]}).to_excel(workbook, index=False, sheet_name="P")
    data = zipped(
        {
            "a.csv": "id,y|a,1",
            "b.zip": zipped({"b.gz": gzip.compress(b'{"id": "b", "y": 2}')}),
            "c.xlsx": workbook.getvalue(),
            "report.pdf": "%PDF-1.4",
            "__MACOSX/._a.csv": b"\0\5",
            "folder/": b"",
            "folder/.DS_Store": b"\0",
        }
    )
    found = contents(data)
    assert pairs(data) == [("a", "1"), ("b", 2), ("c", 3)]
    assert [block.place for block in found.blocks] == ["a.csv", "b.zip/b.gz", "c.xlsx, sheet 'P'"]
    table = pool(data, "id")
    assert columns(table) == {"id": ["a", "b", "c"]}
    for (note,) in (found.notes, table.notes):
        assert "'report.pdf' was not read: it is a PDF" in note


def test_a_flawed_table_in_an_archive_refuses_a_pool_but_not_other_results():
    data = zipped({"a.csv": "id,y|a,1", "b.json": '[{"id": "b", "y":'})
    assert pairs(data) == [("a", "1")]
    with pytest.raises(UnreadableTable, match=r"holds 'b\.json', which is not whole JSON"):
        pool(data, "id")


def test_an_archive_without_a_table_is_refused_with_the_cause():
    with pytest.raises(UnreadableTable, match=r"'a\.csv' was not read: it has no column 'y'"):
        contents(zipped({"a.csv": "id,z|a,1"}))


@pytest.mark.parametrize("nest", [dict, lambda files: {k: zipped({k: files[k]}) for k in files}])
@pytest.mark.parametrize(
    ("limits", "cause"),
    [(Limits(10**6, 10**6, 250), "250 rows"), (Limits(10**6, 12_000, 10**6), "unpacks to more")],
)
def test_limits_are_summed_over_members(limits, cause, nest):
    text = "id,y" + f"|{'a' * 48},1" * 100
    assert len(contents(zipped(nest(dict.fromkeys("ab", text))), WANTED, limits).blocks) == 2
    with pytest.raises(UnreadableTable, match=cause):
        contents(zipped(nest(dict.fromkeys("abc", text))), WANTED, limits)


def with_directory_field(data, offset, layout, value):
    changed = bytearray(data)
    struct.pack_into(layout, changed, data.index(b"PK\x01\x02") + offset, value)
    return bytes(changed)


def test_a_declared_size_is_not_trusted():
    data = with_directory_field(zipped({"a.csv": "id,y" + "|a,1" * 10**5}), 24, "<I", 8)
    with pytest.raises(UnreadableTable, match="unpacks to more"):
        contents(data, WANTED, Limits(10**6, 10**5, 10**6))


def test_an_encrypted_archive_is_refused():
    with pytest.raises(UnreadableTable, match=r"is encrypted\. Send it again without a password"):
        contents(with_directory_field(zipped({"a.csv": "id,y|a,1"}), 8, "<H", 1))


def test_archives_nest_only_so_deep():
    data = "id,y|a,1"
    for _ in range(5):
        data = zipped({"inner": data})
    with pytest.raises(UnreadableTable, match="nested more than 4 deep"):
        contents(data)
