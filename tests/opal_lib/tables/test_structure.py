import io
import random

import pandas as pd
import pytest

from opal_lib import OpalError
from opal_lib.pool.sources import read_source
from opal_lib.tables.reader import block_of_frame, read_table
from opal_lib.tables.table import POOL_LIMITS, UnreadableTable, Wanted
from tests.opal_lib.tables.table_files import WANTED, block, columns, contents, pairs, pool


@pytest.mark.parametrize(
    ("text", "header"),
    [
        ("id,y,,|,r1,r2,r3|a,1,2,3", [("y", "r1"), ("y", "r2"), ("y", "r3")]),
        ("id,y,|,1,2|a,5,6", [("y", "1"), ("y", "2")]),
        (",y,,note|id,r1,r2,|a,1,2,x", [("y", "r1"), ("y", "r2"), ("note", "")]),
        ("id,y,,z,|,r1,r2,r1,r2|a,1,2,3,4", [("y", "r1"), ("y", "r2"), ("z", "r1"), ("z", "r2")]),
        ("id,Kinase|,y|a,1", [("y", "Kinase")]),
        (",nM|id,y|a,1", [("y", "nM")]),
        (",Kinase A,Kinase B|id,y,y|a,1,2", [("y", "Kinase A"), ("y", "Kinase B")]),
        ("id,y|,nM|a,1", [("y", "nM")]),
        ("id,y|,-|a,1", [("y", "")]),
        ("id,y,run|,nM,4|a,1,4", [("y", "nM"), ("run", "4")]),
        ("```|id,y|a,1|```", [("y", "")]),
        ("id,y|Units,RFU|a,1", [("y", "RFU")]),
        ("id,y|-,1/s|a,1", [("y", "1/s")]),
        ("id,y,|,r1,r2|,nM,nM|a,1,2", [("y", "r1 nM"), ("y", "r2 nM")]),
        ("Operator:,Kim|id,y|a,1", [("y", "")]),
        ("id,y|a,1,nM", [("y", ""), ("", "")]),
        ("id,,y,y|a,<,1,2", [("", ""), ("y", ""), ("y", "")]),
    ],
)
def test_a_header_of_one_row_or_more(text, header):
    found = block(text)
    assert [(column.name, column.subheading) for column in found.columns[1:]] == header
    assert found.columns[0].cells == ["a"]
    assert not found.bad_rows


@pytest.mark.parametrize("first", [",yes", ",ND", ",<5", ",5 nM", "unit,5", "id,5", "id,ND"])
def test_a_first_row_of_data_is_not_taken_for_units(first):
    assert pairs(f"id,y|{first}|b,2|c,3")[0] == tuple(first.split(","))


def test_a_title_that_names_the_label_does_not_rename_a_column():
    with pytest.raises(UnreadableTable, match="has no column"):
        block("Assay,y|id,dose,value|a,10,3")


def test_an_alias_is_the_last_way_to_match():
    wanted = Wanted(["id", "y"], aliases=lambda text: [text.partition(" ")[0]])
    names = [c.name for c in block("id,y (nM),y rep 2|a,1,2", wanted).find("y", wanted)]
    assert names == ["y (nM)", "y rep 2"]
    assert [c.name for c in block("id,y SD,Y|a,1,2", wanted).find("y", wanted)] == ["Y"]


@pytest.mark.parametrize(
    ("text", "rejected"),
    [
        ("id,y|a,1,nM|b,2|c,3", [2]),
        ("id,y|a,0,75|b,1,5 nM", [2, 3]),
        ("id\ty|1\t101\t5|2\t102\t6", [2, 3]),
        ("id,y|a,1,2024-01-05|b,2,2024-01-05|c,3", []),
    ],
    ids=["few are long", "decimal commas", "R's row numbers", "dates"],
)
def test_cells_beyond_the_header_are_a_column_only_if_nothing_can_have_shifted(text, rejected):
    found = block(text)
    assert [bad.line for bad in found.bad_rows] == rejected
    assert len(found.lines) == text.count("|") - len(rejected)
    assert {len(column.cells) for column in found.columns} == {len(found.lines)}


def test_each_stacked_table_has_its_own_titles_and_units():
    blocks = contents("Plate 1|id,y|,nM|a,1|id,y|b,2||Plate 2|Y,ID|uM,|3,c").blocks
    assert [(b.titles, b.find("y", WANTED)[0].subheading, b.lines) for b in blocks] == [
        (["Plate 1"], "nM", [4]),
        (["Plate 1"], "nM", [6]),
        (["Plate 2"], "uM", [11]),
    ]


def test_a_last_item_without_a_label_is_not_lost_as_the_next_title():
    assert pairs("id,y|a,1|b,|id,y|c,3") == [("a", "1"), ("b", ""), ("c", "3")]


@pytest.mark.parametrize("rows", ["a,1|id,2|b,3", "a,yes|id,no|b,no", "a,CCO|id,CCN|b,CCC"])
def test_an_id_that_equals_the_headers_name_is_an_id(rows):
    assert [row[0] for row in pairs(f"id,y|{rows}")] == ["a", "id", "b"]
    assert columns(pool(f"id,y|{rows}", "id"))["id"] == ["a", "id", "b"]


@pytest.mark.parametrize(
    "rows",
    ["a,1|id,toxicity|b,7", "a,1|Compound,toxicity|b,7", "a,yes|id,toxic|b,no", "a,x|id,z|a,w"],
)
def test_rows_under_a_header_without_the_label_are_rejected(rows):
    found = block(f"id,y|{rows}")
    assert (found.lines, [bad.line for bad in found.bad_rows]) == ([2], [4])


@pytest.mark.parametrize("closing", ["Total,3,", "TOTAL", "|Mean:,1.5,|Count,2,2", ",3,Sum"])
def test_a_closing_row_is_left_out_of_a_pool_with_a_note(closing):
    table = pool(f"id,x,colour|a,1,red|b,2,blue|{closing}|", "id", "x")
    assert columns(table) == {"id": ["a", "b"], "x": ["1", "2"]}
    assert "sums up the rows above it" in table.notes[0]
    assert not table.short_lines


@pytest.mark.parametrize(
    "rows", ["a,1,|Total,2,|b,3,", "a,1,x|b,2,x|Total,3,oil", "FOS,1,|JUN,2,|MAX,3,"]
)
def test_an_item_called_total_stays(rows):
    table = pool(f"id,x,kind|{rows}", "id", "x")
    assert (len(table.lines), table.notes) == (3, [])


def test_an_item_that_shares_two_names_with_the_header_is_not_lost():
    assert pairs("id,y,n|id,2,n|name,3,x") == [("id", "2"), ("name", "3")]


def test_pilot_data_without_ids_keeps_a_last_category_called_mean():
    wanted = Wanted(["y", "pooling"], ["id"], id_column="id")
    table = read_table(b"y,pooling\n1,first\n2,last\n3,mean", "f", wanted, POOL_LIMITS)
    assert table.column("pooling").tolist() == ["first", "last", "mean"]


def test_a_frames_closing_row_is_left_out_too():
    frame = pd.DataFrame({"id": ["a", "b", "Total"], "y": [1, 2, 3]})
    table, _ = read_source(frame, WANTED, "pool")
    assert columns(table) == {"id": ["a", "b"], "y": [1, 2]}
    assert table.notes[0].startswith("Row 3 (Total, 3)")


def test_a_pool_skips_its_row_of_units():
    table = pool("id,mass,kind|,g/mol,|a,46,x|b,45,x", "id", "mass")
    assert columns(table) == {"id": ["a", "b"], "mass": ["46", "45"]}
    assert table.subheadings == {"mass": "g/mol"}


def test_pubchem_descriptor_rows_are_not_items():
    text = (
        "PUBCHEM_RESULT_TAG,PUBCHEM_SID,Potency,Hill|RESULT_TYPE,,FLOAT,FLOAT|"
        "RESULT_DESCR,,At 50%,Slope|RESULT_UNIT,,MICROMOLAR,NONE|"
        "RESULT_IS_ACTIVE_CONCENTRATION,,TRUE,|RESULT_ATTR_CONC_MICROMOL,,,10|1,901,1.5,1"
    )
    found = block(text, Wanted(["PUBCHEM_SID", "Potency"]))
    assert [column.subheading for column in found.columns] == ["", "", "MICROMOLAR", ""]
    assert found.lines == [7]
    assert columns(pool(text))["PUBCHEM_SID"] == ["901"]


def test_a_chembl_download_keeps_its_relation_and_units():
    text = (
        '"Molecule ChEMBL ID";"Standard Relation";"Standard Value";"Standard Units"|'
        '"CHEMBL1";"\'>\'";"10.5";"nM"'
    )
    found = block(text, Wanted(["Molecule ChEMBL ID", "Standard Value"]))
    assert [column.cells for column in found.columns] == [["CHEMBL1"], ["'>'"], ["10.5"], ["nM"]]
    assert found.decimal_hint == "."


def test_frames_and_parquet_give_every_column():
    frame = pd.DataFrame({"id": ["a", "b"], "y": [1.5, 2.0], "unit": ["nM", "uM"]})
    buffer = io.BytesIO()
    frame.to_parquet(buffer)
    for found in (block(buffer.getvalue()), block_of_frame(frame.set_index("id"), WANTED, "F")):
        assert {column.name: column.cells for column in found.columns} == frame.to_dict("list")
    with pytest.raises(OpalError, match="F has no column 'y'"):
        block_of_frame(frame[["id"]], WANTED, "F")


def test_known_rows_survive_any_mix_of_layouts():
    rng = random.Random(0)
    for _ in range(300):
        delimiter, lines, expected = rng.choice(",;\t"), [], []
        for table in range(rng.randint(1, 3)):
            names = rng.sample(["id", "y", "note"], 3)
            lines += [[""], [f"Plate {table}"]] * rng.randint(0, 1) + [names]
            if rng.random() < 0.5:
                lines.append(
                    [{"id": rng.choice(["", "Unit"]), "y": "nM"}.get(n, "") for n in names]
                )
            for k in range(rng.randint(1, 4)):
                item = rng.choice([f"c{table}{k}"] * 5 + ["id", "Total", "y"])
                row = {"id": item, "y": str(rng.randint(1, 99)), "note": rng.choice(["", "ok"])}
                lines.append([row[name] for name in names])
                expected.append((item, row["y"]))
        text = "|".join(map(delimiter.join, lines))
        assert pairs(text) == expected, text
