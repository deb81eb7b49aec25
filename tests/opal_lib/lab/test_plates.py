"""Plates: the layout, results by well and as grids, and the effects of a well's place."""

import io

import numpy as np
import openpyxl
import pytest
from scipy import stats

from opal_lib import Campaign, OpalError
from opal_lib.campaign.audit.replay import audit
from opal_lib.campaign.intake.readers import reader_for
from opal_lib.lab.checks.plate_effects import Wells, find_effects
from opal_lib.report.page import report_page
from tests.helpers import POOL, deliver, stored_at
from tests.opal_lib.lab.plate_labs import LABEL, answered, grid_rows, settings, started, text_of

pytestmark = pytest.mark.filterwarnings("ignore:A round has", "ignore:The last plate")


def drawn(chosen):
    """A first round's lines with their results, and what the checker makes of a file."""
    campaign = Campaign.start(chosen, POOL)
    lines, log = answered(campaign), campaign._log

    def read(content, name="results.csv"):
        data = content.encode() if isinstance(content, str) else content
        found = reader_for(log.store, log.state).check_file(f"inbox/{name}", data)
        return found[0].accepted, " ".join(held.reason for held in found[0].held)

    return lines, read


@pytest.fixture(scope="module")
def two_plates():
    chosen = settings(192, 192, plate=96)
    return drawn(chosen | {"label": chosen["label"] | {"unit": "uM"}})


def truth(lines, *plates):
    own = lines[lines["plate"].isin(plates)] if plates else lines
    return dict(zip(own["id"], own["value"], strict=True))


def workbook(sheets):
    book, buffer = openpyxl.Workbook(write_only=True), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append([None if cell == "" else cell for cell in row])
    book.save(buffer)
    return buffer.getvalue()


def test_rounds_fill_whole_plates_with_every_control_on_each():
    campaign = started(budget=200, batch_size=180)
    request, key = campaign.next_round(), campaign.blinding()
    assert list(request.columns) == ["id", "plate", "well", LABEL]
    assert request.groupby("plate")["well"].nunique().to_dict() == {"R1-P1": 96, "R1-P2": 96}
    assert key.query("role == 'control'").groupby("plate")["id"].nunique().tolist() == [2, 2]
    assert campaign.status()["labels_requested"] == 182
    assert "A budget of 364 would fill it" in campaign.status()["notes"][-1]


def test_keys_that_cannot_go_with_plates_are_refused():
    with pytest.raises(OpalError, match=r'needs policy\.draw = "exact"'):
        Campaign.start(settings() | {"policy": {"draw": "bernoulli"}}, POOL)
    with pytest.raises(OpalError, match="has 'Well' already"):
        Campaign.start(settings() | {"pool": {"send": ["Well"]}, "model": {}}, POOL.assign(Well=1))
    with pytest.raises(OpalError, match="would give the repeats and controls away"):
        Campaign.start(settings() | {"pool": {"send": ["id"]}, "model": {}}, POOL)


@pytest.mark.parametrize("cell", ["-", "", "SPL"])
@pytest.mark.parametrize("map_is_first", [False, True])
def test_a_plate_map_beside_the_results_holds_nothing(two_plates, cell, map_is_first):
    lines, read = two_plates
    results = grid_rows(lines, "R1-P1")
    plate_map = [["Plate map"], results[0], *([row[0], *[cell] * 12] for row in results[1:])]
    grids = [plate_map, [["Result"], *results]][:: 1 if map_is_first else -1]
    assert read(text_of([["Barcode", "R1-P1"], *grids[0], *grids[1]])) == (
        truth(lines, "R1-P1"),
        "",
    )


def test_results_by_well(two_plates):
    lines, read = two_plates
    table = (
        lines[["plate", "well", "value"]]
        .rename(columns={"value": LABEL})
        .sample(frac=1, random_state=1)
    )
    by_row = table.assign(Row=table["well"].str[0], Column=table["well"].str[1:].astype(int))
    for form in (
        table,
        table.assign(well=by_row["Row"].str.lower() + by_row["Column"].astype(str)),
        table.rename(columns={"plate": "Assay plate", "well": "Well ID"}),
        by_row.drop(columns="well"),
        table.assign(id=lines["id"]),
    ):
        assert read(form.to_csv(index=False)) == (truth(lines), "")
    one = table[table["plate"] == "R1-P2"].drop(columns="plate").to_csv(index=False)
    assert read(one, "r1_p2.csv") == read("Plate R1-P2\n" + one) == (truth(lines, "R1-P2"), "")

    for content, name, reason in (
        (one, "plate 2.csv", "no plate of ours"),
        ("Plate R1-P2\n" + one, "R1-P1.csv", "are all named"),
        (table.drop(columns="plate").to_csv(index=False), "R1-P1.csv", "comes twice"),
        (table.assign(plate=1).to_csv(index=False), "R1-P1.csv", "no plate of ours"),
        (table.assign(well=range(192)).to_csv(index=False), "a.csv", "is not a well"),
        (table.assign(id=lines["id"].shift(1)).dropna().to_csv(), "a.csv", "another id in well"),
    ):
        accepted, held = read(content, name)
        assert not accepted
        assert reason in held


def test_grids_in_text_and_in_workbooks(two_plates):
    lines, read = two_plates
    first, second = (grid_rows(lines, plate) for plate in ("R1-P1", "R1-P2"))
    about = [["Reader", "Synergy H1"], ["Wavelength: 450 nm"], ["Temperature", "25.1 °C"], []]
    both = [*about, ["Plate 1", "R1-P2"], *second, [], ["Barcode: R1-P1"], [], *first, ["End"]]
    for content in (
        text_of(both),
        text_of(both, "\t"),
        text_of(both, ";").replace(".", ","),
        workbook({"Sheet": both}),
        workbook({"request": [["id", LABEL], [lines["id"][0]]], "R1-P1": first, "R1-P2": second}),
    ):
        assert read(content) == (truth(lines), "")
    read_at = [["", *first[0]], *(["", *row, 450] for row in first[1:])]
    assert read(text_of(read_at), "R1-P1.csv") == (truth(lines, "R1-P1"), "")
    accepted, _ = read(text_of([["R1-P1"], ["All values in nM"], *first]))
    assert accepted == pytest.approx({i: v / 1000 for i, v in truth(lines, "R1-P1").items()})


P1, P2 = ["R1-P1"], ["R1-P2"]
UNCLEAR = {
    "no plate of ours": lambda a, b: [["Plate 1"], *a, ["Plate 2"], *b],
    "not plainly named": lambda a, b: [*a, P1, *b, P1],
    "are all named": lambda a, b: [P1, *a, P2],
    "several grids": lambda a, b: [P1, *a, P1, *b],
    "was not requested": lambda a, b: [["R2-P1"], *a],
    "no row of column numbers": lambda a, b: [P1, *a[1:]],
    "each of the letters": lambda a, b: [P1, *(row[1:] for row in a)],
    "7 rows of 12": lambda a, b: [P1, *a[:-1]],
    "8 rows of 11": lambda a, b: [P1, *(row[:-1] for row in a)],
    "with one reading": lambda a, b: [
        P1,
        a[0],
        *(r for row in a[1:] for r in (row, ["", *row[1:]])),
    ],
    "left of column 1": lambda a, b: [P1, a[0][1:], *a[1:]],
    "letter on row 5": lambda a, b: [P1, *a[:3], a[3][:4] + a[3][5:], *a[4:]],
    "decimal comma": lambda a, b: [P1, *([str(c).replace(".", ",") for c in row] for row in a)],
    "one under another": lambda a, b: [P1, *(x + y for x, y in zip(a, b, strict=True))],
    "letters down the side": lambda a, b: [P1, *zip(*a, strict=True)],
}


@pytest.mark.parametrize("reason", UNCLEAR)
def test_a_grid_that_could_be_misread_is_held(two_plates, reason):
    lines, read = two_plates
    accepted, held = read(text_of(UNCLEAR[reason](*(grid_rows(lines, *p) for p in (P1, P2)))))
    assert not accepted
    assert reason in held


def test_a_part_filled_plate_of_384():
    lines, read = drawn(settings(200, 200, plate=384))
    grid = grid_rows(lines, "R1-P1", 384)
    assert read(text_of([P1, *grid])) == (truth(lines), "")
    turned = [[old[0], *row[:0:-1]] for old, row in zip(grid[1:], grid[:0:-1], strict=True)]
    for rows, reason in (
        ([grid[0], *turned], "the right way round"),
        ([row[:13] for row in grid[:9]], "it has 96 wells"),
    ):
        accepted, held = read(text_of([P1, *rows]))
        assert not accepted
        assert reason in held


def test_with_several_labels_a_grid_must_name_its_own():
    chosen = settings(96, plate=96)
    chosen["label"] = [{"column": name, "type": "continuous"} for name in (LABEL, "other")]
    chosen["estimand"] = [{"kind": "mean", "label": name} for name in (LABEL, "other")]
    lines, read = drawn(chosen | {"pool": {}, "model": {}})
    grid = grid_rows(lines, "R1-P1")
    assert read(text_of([[*P1, LABEL], *grid, [*P1, "other"], *grid])) == (truth(lines), "")
    assert read(text_of([[*P1, "other"], *grid])) == ({}, "")
    assert "just one of the labels" in read(text_of([P1, *grid]))[1]


@pytest.mark.slow
def test_an_edge_effect_is_warned_of_drawn_and_audited():
    def edge(lines):
        return 2.0 * lines["well"].str.contains("^[AH]|01$|12$")

    campaign = started(budget=176)
    lines = answered(campaign, 0.1)
    campaign.add_labels(lines[["plate", "well"]].assign(continuous=lines["value"]))
    lines = answered(campaign, 0.1, edge)
    deliver("store", "R2-P1.csv", text_of(grid_rows(lines, "R2-P1")))
    assert campaign.next_round() is None
    status, stored = campaign.status(), stored_at("store")
    effect = status["assay"]["by_label"][0]["plate_effects"][-1]
    assert (effect["plate"], effect["kind"]) == ("R2-P1", "edge")
    assert effect["difference"] == pytest.approx(2, abs=0.6)
    assert not any("R1-P1" in text for text in status["warnings"])
    page = report_page(stored.log, campaign.table()).decode()
    assert "on plate R2-P1" in page
    assert "Heat map" in page
    campaign.withdraw("R2-P1.csv", "the plate dried out")
    campaign.next_round()
    assert campaign.status()["assay"]["by_label"][0]["plate_effects"] == []
    list(audit(stored_at("store")))


ROWS, COLUMNS = np.divmod(np.arange(96), 12)
PATTERNS = {
    ("edge", ""): np.isin(ROWS, (0, 7)) | np.isin(COLUMNS, (0, 11)),
    ("row", "D"): ROWS == 3,
    ("column", "7"): COLUMNS == 6,
    ("columns", ""): COLUMNS / 11,
}


@pytest.mark.parametrize("pattern", PATTERNS)
def test_each_effect_is_named_and_is_no_bolder_than_scipys_test(pattern):
    x = PATTERNS[pattern].astype(float)
    values = np.random.default_rng(1).normal(size=96) + 3 * x
    (effect,) = find_effects(Wells(np.zeros(96, int), ROWS, COLUMNS, values), (8, 12), "P", 0.01)
    assert (effect["kind"], effect["place"]) == pattern
    assert effect["difference"] == pytest.approx(stats.linregress(x, values).slope)
    if set(x) == {0, 1}:
        exact = stats.mannwhitneyu(values[x == 1], values[x == 0], method="exact")
        assert effect["p_value"] >= exact.pvalue


def test_sound_plates_are_seldom_flagged():
    random, plates = np.random.default_rng(2), np.zeros(96, int)
    draws = [random.lognormal(0, 2, 96) for _ in range(60)]
    draws += [(random.random(96) < 0.05).astype(float) for _ in range(60)]
    found = [find_effects(Wells(plates, ROWS, COLUMNS, one), (8, 12), "P", 0.1) for one in draws]
    assert np.mean(list(map(bool, found))) <= 0.1
