"""Whatever text a request carries, the results that are filled in beside it are read as written."""

import csv
import io
import random
from dataclasses import replace

import pandas as pd
import pytest

from opal_lib import Campaign
from opal_lib.store.locations import open_store
from tests.helpers import deliver, receipts
from tests.opal_lib.tables.table_files import WANTED, columns, pairs, pool

PIECES = [",", ",", "\n", "\n", "\r\n", ";", "\t", "|", '"', " ", "1", "7", "id", "y", "r001", "x"]
MOLECULE = "RDKit 2D\n\n  1  0  0  0  0  0  0  0  0  0999 V2000\n 0.0 0.0 0.0 C\nM  END"
TEXTS = {
    "a comma first": ",5\nwell, yes",
    "a comma at each end": ",5\nr001,",
    "a long table": "see below\n" + "r001,x,5\n" * 250 + "end",
    "a table with other delimiters": "see below\nid;note;y\n" + "r001;x;5\n" * 20 + "end",
    "a molecule": MOLECULE,
}


def written(rows, delimiter=","):
    buffer = io.StringIO()
    csv.writer(buffer, delimiter=delimiter).writerows(rows)
    return buffer.getvalue().encode()


def assert_read_as_filled_in(texts, delimiter):
    """Every row is requested, and its result is its place in the request."""
    rows = pd.DataFrame({"id": [f"r{k:03d}" for k in range(len(texts))], "note": texts})
    settings = {"budget": len(rows), "batch_size": len(rows), "seed": 1, "pool": {"send": ["note"]}}
    settings |= {"label": {"column": "y", "type": "continuous"}, "estimand": {"kind": "mean"}}
    campaign = Campaign.start(settings, rows, store="store")
    campaign.next_round()
    request = open_store("store").read("requests/round-001.csv").decode()
    header, *lines = csv.reader(io.StringIO(request, newline=""))
    filled = [[name, text, str(100 + k)] for k, (name, text, _) in enumerate(lines)]
    deliver("store", "filled.csv", written([header, *filled], delimiter))
    campaign.next_round()
    found = receipts("store")[["id", "value", "status"]].to_numpy().tolist()
    assert found == [[name, value, "accepted"] for name, _, value in filled]


@pytest.mark.parametrize("delimiter", ",;\t")
def test_a_request_with_random_texts_is_read_as_filled_in(delimiter):
    choose = random.Random(1)
    pieces = [*PIECES, *[delimiter] * 3]
    texts = ["".join(choose.choices(pieces, k=choose.randint(1, 8))) for _ in range(900)]
    assert_read_as_filled_in(texts, delimiter)


@pytest.mark.parametrize("name", TEXTS)
def test_a_text_that_looks_like_rows_or_another_format_stays_in_its_cell(name):
    assert_read_as_filled_in([TEXTS[name], "plain", "plain"], ",")


@pytest.mark.parametrize("text", [",5\nwell, yes", "\nDear Sir,\nthank you", "\none, two, three"])
@pytest.mark.parametrize("names", [("id", "note", "y"), ("id", "y", "note")], ids=",".join)
def test_a_text_that_begins_like_a_ditto_mark_is_read_in_any_table(text, names):
    rows = [{"id": "a", "note": text, "y": "1"}, {"id": "b", "note": "plain", "y": "2"}]
    data = written([names, *([row[name] for name in names] for row in rows)])
    assert columns(pool(data, *names)) == {name: [row[name] for row in rows] for name in names}


def test_texts_that_are_the_names_of_the_columns_do_not_make_their_row_a_header():
    wanted = replace(WANTED, text_columns=["question", "answer"])
    data = "id,question,answer,y|a,y,id,1|b,7,c,2"
    assert pairs(data, wanted) == [("a", "1"), ("b", "2")]


@pytest.mark.parametrize("between", ["", "|"], ids=["next to each other", "a line apart"])
def test_two_ditto_marks_do_not_give_one_row_the_others_result(between):
    data = f'id,unit,y|a,nM,1|b,",2|{between}c,",3'
    assert pairs(data, WANTED) == [("a", "1"), ("b", "2"), ("c", "3")]
