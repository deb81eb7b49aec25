"""Known values, written in a random mix of forms, are each read right or held, and never wrong."""

import csv
import io
import json
import random

import pytest

from tests.opal_lib.lab.lab_files import FAILED, HELD, Lab, workbook

IDS = [f"B{number}" for number in range(1, 9)]
FACTORS = {"uM": 1, "µM": 1, "umol/L": 1, "nM": 1000, "NANOMOLAR": 1000, "mM": 0.001}
SIGNS = {"": ["", "="], "<": ["<", "＜", "'<'"], ">": [">", "＞"]}
# A column's name, what it says of a row that counts, and what of one that does not.
VERDICTS = [
    ("QC", "Pass", "Fail"),
    ("Status", "OK", "Pipette clog"),
    ("Curve QC", "Passed QC", "Failed: no plateau"),
    ("Not valid", 0, 1),
    ("Use", "Y", "N"),
    ("Include", "yes", "no"),
    ("QC flag", 0, 4),
    ("Note", "", "bubbles - do not use"),
]
NOTES = {"title": ["All results in {}", "Units: {}"], "footnote": ["* values are in {}"]}
HARMLESS = {
    "Operator": ["GT", "ND", "LE"],
    "Run date": ["2026-03-01", "2026-03-02"],
    "Plate": [1, 2],
    "Analyst": ["NM", "PM", "LT"],
    "Instrument": ["LC01", "LC02"],
    "Curve": ["a.png", "b.png"],
    "QC batch": ["B12", "B13"],
    "standard_flag": [0, 1],
    "Comments": ["", "repeated after a failed control", "purity >95%"],
}


def random_file(chance, truths):
    """The file, and the ids that a careful reader must be able to use."""
    unit_place = chance.choice(["column", "headerless", "header", "row", "cell", *NOTES])
    sign_place = chance.choice(["cell", "Qualifier", "", "IC50 relation"])
    copies = chance.choice([1, 1, 2, 3])
    one_unit, (qc, good, bad) = chance.choice(list(FACTORS)), chance.choice([*VERDICTS, [None] * 3])
    names = [f"IC50 rep {k + 1}" for k in range(copies)] if copies > 1 else ["IC50"]
    names = [f"{name} ({one_unit})" if unit_place == "header" else name for name in names]

    rows, usable = [], set()
    for row_id, (sign, value) in truths.items():
        per_row = unit_place in ("column", "headerless", "cell")
        unit = chance.choice([*FACTORS, "ug/mL"]) if per_row else one_unit
        passed = not qc or chance.random() < 0.85
        number = value * FACTORS.get(unit, 7) if passed else 0
        spread = [1] if copies == 1 else [0.5, 1.5, 1][:copies]
        mark = chance.choice(SIGNS[sign])
        cells = [f"{number * share:.10g}" for share in spread]
        cells = [f"{cell} {unit}" for cell in cells] if unit_place == "cell" else cells
        cells = [mark.strip("'=") + cell for cell in cells] if sign_place == "cell" else cells
        groups = {"ours": [mark] * (sign_place != "cell") + cells}
        groups["ours"] += [unit] * (unit_place in ("column", "headerless"))
        groups["other"] = [chance.choice([1, 10]), chance.choice(["nM", "mg/kg"])]
        groups["qc"] = [good if passed else bad]
        groups |= {name: [chance.choice(values)] for name, values in HARMLESS.items()}
        rows.append((chance.choice([row_id, row_id.lower(), row_id.replace("B", "B0")]), groups))
        usable |= {row_id} if passed and unit in FACTORS else set()

    heads = {"ours": [sign_place] * (sign_place != "cell") + names}
    heads["ours"] += {
        "column": [chance.choice(["Unit", "Result Unit", "UoM"])],
        "headerless": [""],
    }.get(unit_place, [])
    heads |= {"qc": [qc]} if qc else {}
    extra = {"other": ["Dose", "Dose unit"], **{name: [name] for name in HARMLESS}}
    heads |= {name: extra[name] for name in chance.sample(list(extra), chance.randrange(5))}
    order = chance.sample(list(heads), len(heads))
    table = [["id", *(cell for name in order for cell in heads[name])]]
    if unit_place == "row":
        table.append([one_unit if name in names else "" for name in table[0]])
    table += [[sent, *(cell for name in order for cell in groups[name])] for sent, groups in rows]
    if unit_place in NOTES:
        note = chance.choice(NOTES[unit_place]).format(one_unit)
        table.insert(0 if unit_place == "title" else len(table), [note])
    return saved(chance, table, unit_place), usable


def saved(chance, table, unit_place):
    form = chance.choice(["csv", "csv", "tsv", "xlsx", "json"])
    if form == "xlsx":
        return workbook(table)
    if form == "json" and unit_place not in ("row", *NOTES) and "" not in table[0]:
        return json.dumps([dict(zip(table[0], row, strict=True)) for row in table[1:]]).encode()
    text = io.StringIO()
    csv.writer(text, delimiter="\t" if form == "tsv" else ",").writerows(table)
    return text.getvalue().encode(chance.choice(["utf-8", "utf-8-sig", "utf-16"]))


@pytest.mark.slow
@pytest.mark.parametrize("first_seed", range(0, 150, 50))
def test_a_value_is_read_right_or_held(first_seed):
    for seed in range(first_seed, first_seed + 50):
        chance = random.Random(seed)
        truths = {
            row_id: (chance.choice(["", "", "", "<", ">"]), chance.choice([0.02, 0.6, 8, 40]))
            for row_id in IDS
        }
        lab, usable = Lab(IDS, unit="uM", replicates="mean", censored="half"), set()
        for part in (IDS[:4], IDS[4:]):
            content, more = random_file(chance, {row_id: truths[row_id] for row_id in part})
            outcome = lab.send(content)
            usable |= more
        assert len(outcome) == len(IDS), f"seed {seed}: a row has no verdict"
        for row_id, found in zip(IDS, outcome, strict=True):
            sign, value = truths[row_id]
            if row_id in usable:
                assert found == pytest.approx(value / 2 if sign == "<" else value), f"seed {seed}"
            else:
                assert found in (HELD, FAILED), f"seed {seed}"
