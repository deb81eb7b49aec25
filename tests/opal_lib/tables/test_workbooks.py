import datetime
import io

import openpyxl
import pytest
import xlwt
from openpyxl.formatting.rule import Rule
from openpyxl.styles.differential import DifferentialStyle
from openpyxl.styles.numbers import NumberFormat

from opal_lib.tables.formats.number_formats import with_format
from opal_lib.tables.table import Limits, UnreadableTable
from tests.opal_lib.tables.table_files import WANTED, block, columns, contents, pairs, pool, zipped


def saved(book):
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def xlsx(rows, merges=(), hidden=()):
    """A cell is a value, or a value and its format. A merge is (top, bottom, left, right)."""
    book = openpyxl.Workbook()
    for sheet, lines in ((book.active, rows), (book.create_sheet(), hidden)):
        for r, row in enumerate(lines, start=1):
            for c, cell in enumerate(row, start=1):
                written = sheet.cell(r, c, cell[0] if isinstance(cell, tuple) else cell)
                if isinstance(cell, tuple):
                    written.number_format = cell[1]
    book.worksheets[1].sheet_state = "hidden"
    for top, bottom, left, right in merges:
        book.active.merge_cells(None, top + 1, left + 1, bottom + 1, right + 1)
    return saved(book)


def xls(rows, merges=(), hidden=()):
    book = xlwt.Workbook()
    for name, lines in (("Sheet", rows), ("Old", hidden)):
        sheet = book.add_sheet(name, cell_overwrite_ok=True)
        sheet.visibility = int(name == "Old")
        for r, row in enumerate(lines):
            for c, cell in enumerate(row):
                value, code = cell if isinstance(cell, tuple) else (cell, "General")
                is_formula = isinstance(value, str) and value.startswith("=")
                value = xlwt.Formula(value[1:]) if is_formula else value
                sheet.write(r, c, value, xlwt.easyxf(num_format_str=code))
    for merge in merges:
        book.get_sheet(0).merge(*merge)
    return saved(book)


def ods(tables, styles=""):
    prefixes = ("office", "table", "text", "style", "number", "calcext")
    spaces = " ".join(f'xmlns:{prefix}="urn:{prefix}"' for prefix in prefixes)
    content = (
        f"<office:document-content {spaces}><office:automatic-styles>{styles}"
        f"</office:automatic-styles><office:body>{tables}</office:body></office:document-content>"
    )
    return zipped(
        {"mimetype": "application/vnd.oasis.opendocument.spreadsheet", "content.xml": content}
    )


def ods_cell(value, more=""):
    if isinstance(value, str):
        inside = f'office:value-type="string" {more}><text:p>{value}</text:p></table:table-cell>'
        return f"<table:table-cell {inside}"
    return f'<table:table-cell office:value-type="float" office:value="{value}" {more}/>'


def ods_sheet(*rows, more="", start=""):
    lines = "".join(
        f"<table:table-row>{''.join(row)}</table:table-row>"
        for row in ([ods_cell("id"), ods_cell("y")], *rows)
    )
    padding = (
        '<table:table-row table:number-rows-repeated="1048000">'
        '<table:table-cell table:number-columns-repeated="16384"/></table:table-row>'
    )
    return f'<table:table table:name="S" {more}>{start}{lines}{padding}</table:table>'


def shown(cell):
    return getattr(cell, "shown", cell)


@pytest.mark.parametrize(
    ("value", "code", "text"),
    [
        (600.123456, '0.0" nM"', "600.123456 nM"),
        (50, '"<"0', "<50"),
        (50, r"\>\=0.0", ">=50"),
        (0.07, "0%", "7%"),
        (7, '0"%"', "7%"),
        (7, "000", "007"),
        (7, '"C-"000', "C-007"),
        (1234, '000"-"00', "012-34"),
        (2.5, r"0.0\ \µ\M", "2.5 µM"),
        (2.5, "0.0 mM", "2.5 mM"),
        (2.5, 'General" µM"', "2.5 µM"),
        (2.5e-7, '0.00E+00" M"', "0.00000025 M"),
        (2500, '[>=1000]0.0," µM";0" nM"', "2.5 µM"),
        (250, '[>=1000]0.0," µM";0" nM"', "250 nM"),
        (-5, '0" nM";[Red]\\(0" nM"\\)', "-5 nM"),
        (-5, '0" nM";[Red]0" nM"', "-5 nM"),
        (-5, '0;"<"0', "<5"),
        (0, '0;-0;"ND"', "ND"),
        ("<5", '0.0" nM"', "<5 nM"),
        ("failed", '0.0" nM"', "failed"),
        ("<5", '0" nM";0" nM";0" nM";@" nM"', "<5 nM"),
        (-1234.5, '_(* #,##0.00_);_(* \\(#,##0.00\\);_(* "-"??_);_(@_)', -1234.5),
        (0, '_(* #,##0.00_);_(* \\(#,##0.00\\);_(* "-"??_);_(@_)', 0),
        (1234, "#,##0", 1234),
        (1.2345, "0.00", 1.2345),
        (0.5, "# ?/?", 0.5),
        (5, "@", 5),
    ],
)
@pytest.mark.parametrize("write", [xlsx, xls])
def test_a_number_format_is_part_of_the_value(write, value, code, text):
    ((_, cell),) = pairs(write([["id", "y"], ["a", (value, code)]]))
    assert shown(cell) == text


@pytest.mark.parametrize("code", ['"', "[", "0;;;;;", "\\", "[>", ";", "0.0,,,", "_", ""])
def test_a_broken_format_keeps_the_number(code):
    assert with_format(5.5, code) == 5.5


@pytest.mark.parametrize("write", [xlsx, xls])
def test_merged_cells_are_filled_and_marked(write):
    rows = [["Run 4"], ["id", "y"], [None, "r1", "r2"], ["a", 1, 2], [None, 3], ["b", 5, 6]]
    merges = [(0, 0, 0, 2), (1, 2, 0, 0), (1, 1, 1, 2), (3, 4, 0, 0), (4, 4, 1, 2)]
    found = block(write(rows, merges))
    assert (found.place, found.titles) == ("sheet 'Sheet'", ["Run 4"])
    assert [(c.name, c.subheading, c.cells, c.merged) for c in found.columns] == [
        ("id", "", ["a", "a", "b"], {1}),
        ("y", "r1", [1, 3, 5], set()),
        ("y", "r2", [2, 3, 6], {1}),
    ]


@pytest.mark.parametrize("write", [xlsx, xls])
def test_dates_formulas_and_hidden_sheets(write):
    day = datetime.datetime(2024, 9, 2)
    rows = [["id", "y"], [(day, "d-mmm"), 1], ["b", "=2+3"], ["c", True]]
    data = write(rows, hidden=[["id", "y"], ["z", 9]])
    assert pairs(data) == [(day, 1), ("c", True)]
    assert "never calculated" in block(data).bad_rows[0].reason


def test_an_error_cell_comes_as_its_text():
    book = xlwt.Workbook()
    sheet = book.add_sheet("S")
    for r, c, text in [(0, 0, "id"), (0, 1, "y"), (1, 0, "a")]:
        sheet.write(r, c, text)
    sheet.row(1).set_cell_error(1, "#DIV/0!")
    for data in (saved(book), xlsx([["id", "y"], ["a", "#DIV/0!"]])):
        assert pairs(data) == [("a", "#DIV/0!")]


def test_a_conditional_number_format_is_not_lost_in_silence():
    book = openpyxl.load_workbook(io.BytesIO(xlsx([["id", "y"], ["a", 5]])))
    style = DifferentialStyle(numFmt=NumberFormat(200, '"<"0'))
    book.active.conditional_formatting.add("B2", Rule("expression", formula=["B2<9"], dxf=style))
    with pytest.raises(UnreadableTable, match="conditional number format"):
        contents(saved(book))


def test_a_closing_row_of_formulas_does_not_refuse_a_pool():
    table = pool(xlsx([["id", "x"], ["a", 1], ["b", 2], ["Total", "=SUM(B2:B3)"]]), "id", "x")
    assert (columns(table)["id"], table.bad_rows) == (["a", "b"], [])


def test_ods_number_styles():
    number = '<number:number number:decimal-places="1"/>'
    data_styles = {
        "nM": f"{number}<number:text> nM</number:text>",
        "both": f"<number:text>&lt;</number:text>{number}"
        '<style:map style:condition="value()&gt;=50" style:apply-style-name="N-nM"/>',
        "zeros": '<number:number number:decimal-places="0" number:min-integer-digits="3"/>',
    }
    styles = "".join(
        f'<number:number-style style:name="N-{name}">{parts}</number:number-style>'
        f'<style:style style:name="{name}" style:family="table-cell" '
        f'style:data-style-name="N-{name}"/>'
        for name, parts in data_styles.items()
    )
    sheet = ods_sheet(
        [ods_cell(7, 'table:style-name="zeros"'), ods_cell(600.25)],
        [ods_cell("b"), ods_cell(5, 'table:style-name="both"')],
        [ods_cell("c"), ods_cell(60, 'table:style-name="both"')],
        [ods_cell("d"), ods_cell(0.85, 'table:style-name="none"').replace("float", "percentage")],
        start='<table:table-column/><table:table-column table:default-cell-style-name="nM"/>',
    )
    found = [(item, shown(cell)) for item, cell in pairs(ods(sheet, styles))]
    assert found == [("007", "600.25 nM"), ("b", "<5"), ("c", "60 nM"), ("d", "85%")]


def test_ods_merges_dates_errors_formulas_comments_and_hidden_sheets():
    commented = ods_cell("e").replace(
        "<text:p>", "<office:annotation><text:p>check</text:p></office:annotation><text:p>"
    )
    sheet = ods_sheet(
        [ods_cell("a", 'table:number-rows-spanned="2"'), ods_cell(1)],
        ["<table:covered-table-cell/>", ods_cell(2)],
        [
            '<table:table-cell office:value-type="date" office:date-value="2024-09-02"/>',
            ods_cell(3),
        ],
        [ods_cell("d"), '<table:table-cell table:formula="of:=2+3"/>'],
        [commented, ods_cell("#DIV/0!", 'table:formula="of:=1/0" calcext:value-type="error"')],
        [ods_cell(4, 'table:number-columns-repeated="2"')],
    )
    hidden = ods_sheet([ods_cell("z"), ods_cell(9)], more='table:style-name="off"')
    style = (
        '<style:style style:name="off" style:family="table">'
        '<style:table-properties table:display="false"/></style:style>'
    )
    data = ods(sheet + hidden, style)
    assert pairs(data) == [
        ("a", 1),
        ("a", 2),
        (datetime.date(2024, 9, 2), 3),
        ("e", "#DIV/0!"),
        (4, 4),
    ]
    assert block(data).columns[0].merged == {1}
    assert [(bad.line, bad.text) for bad in block(data).bad_rows] == [(5, "=2+3")]


@pytest.mark.parametrize(
    "data",
    [
        xls([["id", "y"], *[["a", 1]] * 9]),
        ods(ods_sheet([ods_cell("a"), ods_cell(1)])),
    ],
    ids=["xls", "ods"],
)
def test_the_limit_on_rows_holds_in_every_workbook(data):
    with pytest.raises(UnreadableTable, match="limit of 0 rows"):
        contents(data, WANTED, Limits(10**6, 10**6, 0))


def test_repeated_ods_rows_count_against_the_limit():
    sheet = ods_sheet().replace('16384"/>', f'2"/>{ods_cell(1)}').replace("1048000", "999999999")
    with pytest.raises(UnreadableTable, match="limit of 1,000,000 rows"):
        contents(ods(sheet))
