import gzip
import io
import re
import tracemalloc
import unicodedata
import zipfile

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from opal_lib import Campaign, OpalError
from opal_lib.lab.verdicts.receipts import receipt_key
from opal_lib.tables.reader import read_table
from opal_lib.tables.table import RESULT_LIMITS, Limits, UnreadableTable, Wanted
from tests.helpers import POOL, deliver, design, stored_at, write_campaign

CLEAN = pd.DataFrame(
    {
        "id": ["007", "1E5", "NA", "café", *(f"c{k}" for k in range(8))],
        "dose": [k + 0.25 for k in range(12)],
    }
)
CLEAN["level"] = [1.5 * k - 4 for k in range(12)]
WANTED = Wanted(["id", "level"])


def binary(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def csv(frame=CLEAN, **options):
    return frame.to_csv(index=False, **options)


SAVED = {
    "tsv": csv(sep="\t").encode(),
    "bom": csv().encode("utf-8-sig"),
    "utf-16": csv(sep="\t", lineterminator="\r\n").encode("utf-16"),
    "windows-1252": csv().encode("cp1252"),
    "decomposed accents": unicodedata.normalize("NFD", csv()).encode(),
    "a stray byte": csv(CLEAN.assign(note="éü")).encode().replace("ü".encode(), b"\xfc", 1),
    "old mac": csv(lineterminator="\r").encode(),
    "decimal commas": csv(sep=";", decimal=",").encode(),
    "titles": f"Assay report\nRun 4,,\n\n{csv()}\n,,\n".encode(),
    "headers": csv(
        CLEAN.assign(note="x").rename(columns={"id": " ID ", "level": "Level"})
    ).encode(),
    "gzip": gzip.compress(csv().encode()),
    "json lines": CLEAN.to_json(orient="records", lines=True).encode(),
    "parquet": binary(CLEAN.to_parquet),
    "xlsx": binary(lambda file: CLEAN.to_excel(file, index=False, startrow=2)),
}
SETTINGS = design(
    "level",
    {"kind": "mean"},
    budget=12,
    batch_size=12,
    model={},
    pool={"prediction": None, "features": ["dose"]},
)


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it_reads_as_a_clean_one(form, tmp_path):
    path = write_campaign(tmp_path, SETTINGS)
    (tmp_path / "pool.csv").write_bytes(SAVED[form])
    campaign = Campaign.from_file(path, store="store")
    campaign.next_round()
    deliver("store", "results", SAVED[form])
    assert campaign.next_round() is None
    stored = stored_at("store")
    assert stored.state.label_results[0].labels == dict(
        zip(CLEAN["id"], CLEAN["level"], strict=True)
    )
    assert dict(stored.pool.frame.to_numpy()) == dict(zip(CLEAN["id"], CLEAN["dose"], strict=True))


@pytest.mark.parametrize("form", SAVED)
def test_pilot_data_reads_the_same_way(form, tmp_path):
    path = write_campaign(
        tmp_path, SETTINGS | {"pilot": {"path": "pilot"}}, CLEAN.assign(id="p" + CLEAN["id"])
    )
    (tmp_path / "pilot").write_bytes(SAVED[form])
    Campaign.from_file(path, store="store")
    assert sorted(stored_at("store").pool.model_data(0).pilot_labels) == CLEAN["level"].tolist()


def test_an_ambiguous_number_in_a_pool_is_refused_by_cause(tmp_path):
    path = write_campaign(tmp_path, SETTINGS, CLEAN.assign(dose=["1,234", *range(20, 31)]))
    with pytest.raises(OpalError, match="1,234 is ambiguous"):
        Campaign.from_file(path)


@pytest.mark.parametrize(
    ("text", "read", "held_lines"),
    [
        ("id,level,hill|a,1,2|id,hill,level|b,3,4", {"a": "1", "b": "4"}, []),
        ("id,level|a,1|id,toxicity|a,7|id,level|b,2", {"a": "1", "b": "2"}, [4]),
        ("id,level,note|a,5,|b,1,234,|c,0,75,|d,6,,", {"a": "5", "d": "6"}, [3, 4]),
        ("id,level,plate|a,5,1,,|b,6,1,,", {"a": "5", "b": "6"}, []),
        ('id,level,note|a,1,"|b,2,x|c,3,"|d,4,"', {"a": "1", "b": "2", "c": "3", "d": "4"}, []),
        ('id,level,note|a,1,"|two lines|"|b,2,id', {"a": "1", "b": "2"}, []),
    ],
    ids=["reordered", "another table", "split numbers", "padded", "ditto marks", "a long note"],
)
def test_no_row_is_read_from_the_wrong_column_or_swallowed(text, read, held_lines):
    table = read_table(text.replace("|", "\n").encode(), "f", WANTED, RESULT_LIMITS)
    assert dict(zip(table.column("id"), table.column("level"), strict=True)) == read
    assert [bad.line for bad in table.bad_rows] == held_lines


def test_a_cell_may_hold_a_text_of_many_lines():
    text = "\n".join(f'Line {k}, with "quotes", and commas' + "," * (k % 3) for k in range(5000))
    data = csv(pd.DataFrame({"id": list("abc"), "level": [text, "short", text]})).encode()
    table = read_table(data, "f", WANTED, RESULT_LIMITS)
    assert table.column("level").tolist() == [text, "short", text]


@pytest.mark.parametrize("row", ["r{},1,x", "r{},1"], ids=["whole rows", "short rows"])
def test_stray_quotes_far_apart_do_not_swallow_the_rows_between(row):
    last = 'z,2,5"' if row.endswith("x") else 'z,2",x'
    lines = ["id,level,note", 'a,1,"open', *map(row.format, range(300)), last]
    table = read_table("\n".join(lines).encode(), "f", WANTED, RESULT_LIMITS)
    assert len(table.lines) == 301
    assert [bad.line for bad in table.bad_rows] == [2]


def test_spellings_that_are_read_as_one_group_are_named():
    pool = POOL.assign(group=["1.1", "1.10", "2", "2.0"] * 100)
    settings = design(estimand={"kind": "difference", "group": "group", "compare": ["1.10", 2]})
    with pytest.warns(UserWarning, match=r"'1\.1' and '1\.10' are read as one value"):
        Campaign.start(settings, pool)


def test_a_stray_word_among_a_covariates_numbers_is_named():
    pool = POOL.assign(dose=["10 uM", *[1, 3, 10] * 133])
    estimand = {"kind": "ols", "covariates": ["dose", "x"], "coefficient": "dose"}
    with pytest.raises(OpalError, match="read as text, since it holds '10 uM'"):
        Campaign.start(design("continuous", estimand), pool)
    with pytest.warns(UserWarning, match="row 1, column 'dose': '10 uM' is not a number"):
        Campaign.start(design("continuous", estimand | {"coefficient": "x"}), pool)


def workbook_with_a_formula(stored_value, calculated):
    frame = pd.DataFrame({"id": ["a", "b"], "level": ["=2+3", 4], "note": [None, "=1+1"]})
    written = zipfile.ZipFile(io.BytesIO(binary(lambda file: frame.to_excel(file, index=False))))

    def rewrite(file):
        with zipfile.ZipFile(file, "w") as archive:
            for name in written.namelist():
                text = written.read(name).decode()
                text = re.sub(r"</f><v ?(/>|></v>)", f"</f><v>{stored_value}</v>", text)
                if calculated:
                    text = text.replace('fullCalcOnLoad="1"', "")
                archive.writestr(name, text)

    return read_table(binary(rewrite), "f", WANTED, RESULT_LIMITS)


@pytest.mark.parametrize("stand_in", ["", "0"], ids=["as openpyxl writes", "as XlsxWriter writes"])
def test_a_formula_that_was_never_calculated_is_no_label(stand_in):
    table = workbook_with_a_formula(stand_in, calculated=False)
    assert table.column("level").tolist() == [4]
    assert [(bad.line, bad.text) for bad in table.bad_rows] == [(2, "=2+3")]


def test_a_calculated_formula_gives_its_value():
    assert workbook_with_a_formula("5", calculated=True).column("level").tolist() == [5, 4]


@pytest.mark.slow
@settings(max_examples=400)
@given(
    st.sampled_from(list(SAVED.values())),
    st.integers(0, 10**6),
    st.binary(max_size=12),
    st.integers(0, 40),
)
def test_a_damaged_file_is_read_or_refused_clearly(data, place, inserted, removed):
    place %= len(data)
    try:
        table = read_table(
            data[:place] + inserted + data[place + removed :], "f", WANTED, RESULT_LIMITS
        )
        assert len(table.column("id")) == len(table.column("level")) == len(table.lines)
    except UnreadableTable as error:
        assert len(str(error)) > 10


@settings(max_examples=300)
@given(st.text(alphabet='id,level;"\t\n\r{}:01 ', max_size=80))
def test_no_text_crashes_the_reader(text):
    try:
        table = read_table(f"id,level\n{text}".encode(), "f", WANTED, RESULT_LIMITS)
        assert len(table.lines) + len(table.bad_rows) <= len(text.splitlines())
    except UnreadableTable as error:
        assert "damaged" not in str(error)


def test_a_compression_bomb_is_refused_in_bounded_memory():
    bomb = gzip.compress(bytes(10**7)) * 30
    tracemalloc.start()
    with pytest.raises(UnreadableTable, match="unpacks to more than the limit of 200 MB"):
        read_table(bomb, "f", WANTED, RESULT_LIMITS)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50 * 10**6


@pytest.mark.parametrize(
    ("limits", "cause"),
    [(Limits(10, 10**6, 100), "over the limit"), (Limits(10**6, 10**6, 5), "5 rows")],
)
@pytest.mark.parametrize("form", ["tsv", "parquet", "xlsx"])
def test_limits_on_size_and_rows(form, limits, cause):
    with pytest.raises(UnreadableTable, match=cause):
        read_table(SAVED[form], "f", WANTED, limits)


@pytest.mark.slow
@given(st.text())
def test_no_inbox_name_steers_a_receipt_elsewhere(name):
    folder, _, file = receipt_key(f"inbox/../{name}", 1).partition("/")
    assert folder == "receipts"
    assert not file.startswith(".")
    assert not {"/", "\\", "\0"} & set(file)
    assert len(file.encode()) < 255
