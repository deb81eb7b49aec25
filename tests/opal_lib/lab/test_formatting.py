"""What a workbook shows and its values do not, and rows of a pool that are no items."""

import io
import zipfile

import openpyxl
import pandas as pd
import pytest
import xlwt
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont
from openpyxl.styles import Font, PatternFill

from opal_lib.encoders.smiles import scaffolds
from tests.opal_lib.lab.lab_files import HELD, Lab, workbook
from tests.opal_lib.tables.table_files import columns, pool, zipped
from tests.opal_lib.tables.test_workbooks import ods, saved

# Under the header, C1 is plain, and then come a footnote's mark, a struck-out value, a hidden row
# and a red cell.
ROWS = [["id", "IC50"], ["C1", 12], ["C2", 48], ["C3", 7], ["C4", 95], ["C5", 30]]


def formatted_xlsx(note):
    book = openpyxl.Workbook()
    sheet = book.active
    for row in [*ROWS, [note]]:
        sheet.append(row)
    sheet["B3"] = CellRichText("48", TextBlock(InlineFont(vertAlign="superscript"), "1"))
    sheet["A4"].font = Font(strike=True)
    sheet.row_dimensions[5].hidden = True
    sheet["B6"].fill = PatternFill("solid", fgColor="FF0000")
    return saved(book)


def formatted_xls(note):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Sheet", cell_overwrite_ok=True)
    for r, row in enumerate([*ROWS, [note]]):
        for c, cell in enumerate(row):
            sheet.write(r, c, cell)
    sheet.write_rich_text(2, 1, ["48", ("1", xlwt.easyfont("escapement superscript"))])
    sheet.write(3, 1, 7, xlwt.easyxf("font: struck_out on"))
    sheet.row(4).hidden = True
    sheet.write(5, 1, 30, xlwt.easyxf("pattern: pattern solid, fore_colour red"))
    return saved(book)


def formatted_ods(note):
    properties = {
        "up": 'style:text-position="super 58%"',
        "out": 'style:text-line-through-style="solid"',
        "red": 'style:background-color="#ff0000"',
    }
    styles = "".join(
        f'<style:style style:name="{name}"><style:text-properties {text}/></style:style>'
        for name, text in properties.items()
    )
    rows = ""
    for first, value in [*ROWS, [note, ""]]:
        mark = '<text:span text:style-name="up">1</text:span>' * (first == "C2")
        style = {"C3": "out", "C5": "red"}.get(first, "")
        rows += (
            f'<table:table-row table:visibility="{"collapse" if first == "C4" else "visible"}">'
            f"<table:table-cell><text:p>{first}</text:p></table:table-cell>"
            f'<table:table-cell table:style-name="{style}"><text:p>{value}{mark}</text:p>'
            "</table:table-cell></table:table-row>"
        )
    return ods(f"<table:table>{rows}</table:table>", styles)


@pytest.mark.parametrize("written", [formatted_xlsx, formatted_xls, formatted_ods])
def test_formatting_that_changes_a_meaning(written):
    lab = Lab()
    assert lab.send(written("")) == [12, HELD, HELD, HELD, 30]
    assert "highlighted 1" in lab.receipts["reason"][0]
    assert lab.change({"ignore": ["formatting"]}) == [12, HELD, 7, 95, 30]
    assert Lab().send(written("red cells are unreliable")) == [12, HELD, HELD, HELD, HELD]


def edited(data, *changes):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    for old, new in changes:
        assert any(old in part for part in parts.values())
        parts = {name: part.replace(old, new) for name, part in parts.items()}
    return zipped(parts)


@pytest.mark.parametrize(
    "change", [(b"</fills>", b"<fill/></fills>"), (b'family val="2"', b'family val="34"')]
)
def test_a_flaw_in_a_style_refuses_nothing(change):
    assert Lab().send(edited(workbook(ROWS[:2]), change)) == [12]


def test_a_formula_with_no_stored_value_is_reported():
    lab, data = Lab(), workbook([*ROWS[:2], ["C2", "=B2*2"]])
    assert lab.send(edited(data, (b'fullCalcOnLoad="1"', b""))) == [12]
    assert "formula with no stored value" in lab.holds


def test_escapes_are_dropped_from_text():
    data = workbook([["id", "text"], ["C1_x000D_", "a_x000D_\nb_x000B_c _x005F_x0041_"]])
    assert columns(pool(data, "id", "text")) == {"id": ["C1"], "text": ["a\nb c _x0041_"]}
    assert Lab().send("id,IC50|C1_x000D_,12_x000D_") == [12]


KEYS = '"{""ImportId"":""a""}","{""ImportId"":""b""}"|'


@pytest.mark.parametrize("keys", [KEYS, ""])
def test_a_surveys_questions_are_part_of_its_header(keys):
    lab = Lab(column="label", type="binary")
    assert (lab.send(f"label,id|Is it right?,id|{keys}1,C1|0,C2"), lab.holds) == ([1, 0], "")


@pytest.mark.parametrize(
    ("above", "below"),
    [
        (f"Response ID,1. What went wrong?|{KEYS}", ""),
        ("Response ID,Your age|", ""),
        ("string,integer|", ""),
        ("", "|Exported on 3 March by Ann,"),
        ("", "|(4 rows)"),
        ("", "||Source:,registry"),
        ("", "|Total,10||Confidential"),
    ],
)
def test_a_pool_has_no_header_or_footer_among_its_items(above, below):
    table = pool(f"id,Q1|{above}C1,1|C2,2|C3,3|C4,4{below}", "id")
    assert columns(table) == {"id": ["C1", "C2", "C3", "C4"]}
    assert "left out" in table.notes[0]


@pytest.mark.parametrize(
    "content",
    [
        "id,Q1|DMSO,n/a|C1,1|C2,2|DMF,3",
        "id,Q1|aspirin,good|urea,bad|caffeine,fair|vitamin C,poor",
        "id|aspirin|urea|caffeine|vitamin B12 sodium salt",
        "id,Q1|C1,1|C2,2|C3,3|blank,",
    ],
)
def test_an_odd_item_stays_in_the_pool(content):
    assert len(pool(content, "id").lines) == 4


def test_a_salt_has_its_parents_scaffold():
    pytest.importorskip("rdkit")
    salts = ["CN1CCCC1", "C[NH+]1CCCC1.[Cl-]", "CN1CCCC1.Cc1ccc(cc1)S(=O)(=O)O", "O.CN1CCCC1"]
    assert set(scaffolds(pd.Series(salts))) == {"C1CCNC1"}
