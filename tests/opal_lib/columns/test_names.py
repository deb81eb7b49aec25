"""Every spelling of a column's name reads the same, for `opal init`, the pool and the lab."""

import numpy as np
import pandas as pd
import pytest

from opal_lib.campaign.intake.readers import reader_for
from opal_lib.columns import answers, vocabulary
from opal_lib.columns.names import name_words
from opal_lib.labels.kinds import label_of_keys
from opal_lib.pool.leaks import why_it_holds_label
from tests.opal_lib.lab.lab_files import Lab

ACRONYMS = {"id", "qc", "ic50", "loq", "llm"}


def spellings(words):
    capitalised = [word.upper() if word in ACRONYMS else word.title() for word in words]
    titled = [word.title() for word in words]
    return [
        *(gap.join(own) for gap in " _" for own in (words, capitalised, map(str.upper, words))),
        *("".join(own) for own in (titled, [words[0], *titled[1:]], [words[0], *capitalised[1:]])),
        "".join(capitalised),
    ]


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("PlateID", "plate id"),
        ("PLATEID", "plate id"),
        ("plate-id", "plate id"),
        ("valid", "valid"),
        ("QCFlag", "qc flag"),
        ("IsOK", "is ok"),
        ("yTrue", "y true"),
        ("CompoundIDs", "compound ids"),
        ("QC2", "qc 2"),
        ("R2", "r2"),
        ("MeanIC50nM", "mean ic50 nm"),
        ("pIC50", "pic50"),
        ("pChEMBL Value", "pchembl value"),
        ("InChIKey", "inchikey"),
        ("hERG LoD", "herg lod"),
        ("Gültig_Einheit", "gültig einheit"),
    ],
)
def test_a_name_is_split_into_its_words(name, words):
    assert name_words(name) == words.split()


def test_every_spelling_of_a_generated_name_has_the_same_words():
    sets = (value for value in vars(vocabulary).values() if isinstance(value, set))
    known = sorted({word for own in sets for word in own if word.isascii() and len(word) > 2})
    known = [word for word in known if word.isalpha() and name_words(word) == [word]]
    random = np.random.default_rng(0)
    for _ in range(1000):
        words = random.choice(known, random.integers(1, 4)).tolist()
        words += random.choice(["id", "qc", "ic50", "2", "12"], random.integers(2)).tolist()
        found = {tuple(name_words(name)) for name in spellings(words)}
        assert len(found) == 1, (words, found)


@pytest.fixture(scope="module")
def read():
    lab = Lab(unit="uM", replicates="mean")
    reader = reader_for(lab.store, lab.stored.state)

    def read(header, *rows):
        (receipt,) = reader.check_file("inbox/a.csv", "\n".join([header, *rows]).encode())
        return tuple((one.status, one.code) for one in receipt.verdicts), receipt.accepted.get("C1")

    return read


@pytest.mark.parametrize(
    ("name", "cell", "label"),
    [
        ("plate id", "7", 5.0),
        ("qc status", "fail", None),
        ("is valid", "no", None),
        ("below loq", "yes", None),
        ("is censored", "1", None),
        ("reviewed by", "error", 5.0),
        ("ic50 rep 2", "7", 6.0),
    ],
)
def test_a_lab_may_spell_a_column_in_any_way(read, name, cell, label):
    """In each file, the column stands between the value and its unit."""
    for spelled in spellings(name.split()):
        assert read(f"id,IC50,{spelled},Unit", f"C1,5,{cell},uM")[1] == label, spelled


def test_a_plates_id_does_not_take_the_values_unit(read):
    for spelled in [*spellings(["plate", "id"]), "PLATEID"]:
        assert read(f"id,IC50,{spelled},Unit", "C1,500,7,nM")[1] == 0.5, spelled


def test_a_status_is_not_taken_for_a_unit(read):
    for spelled in spellings(["unit", "status"]):
        assert read(f"id,IC50,{spelled}", "C1,5,rejected") == ((("held", "flagged"),), None)


def test_every_spelling_of_a_generated_column_gives_the_same_verdicts(read):
    first = [
        "plate",
        "well",
        "batch",
        "assay",
        "dose",
        "ic50",
        "is",
        "not",
        "result",
        "top",
        "curve",
        "sample",
        "unit",
        "below",
    ]
    last = [
        "id",
        "qc",
        "flag",
        "unit",
        "status",
        "valid",
        "qualifier",
        "type",
        "comment",
        "date",
        "loq",
        "censored",
        "number",
    ]
    columns = [("7", "8"), ("pass", "fail"), ("nM", "uM"), ("<", "="), ("yes", "no"), ("a", "b")]
    random = np.random.default_rng(0)
    for _ in range(150):
        words = [str(random.choice(first)), str(random.choice(last))]
        one, other = columns[random.integers(len(columns))]
        rows = f"C1,500,{one},nM", f"C1,700,{other},nM"
        found = {name: read(f"id,IC50,{name},Unit", *rows) for name in spellings(words)}
        assert len(set(found.values())) == 1, (one, found)


@pytest.mark.parametrize("name", ["bert_score", "BERTScore", "gpt4o", "LLaMA3", "XGBoost", "pred1"])
def test_a_models_name_is_a_prediction(name):
    assert answers.names_a_prediction(name)


def test_no_rdkit_descriptor_passes_for_a_prediction_a_label_or_a_leak():
    descriptors = pytest.importorskip("rdkit.Chem.Descriptors").descList
    names = [spell(name) for name, _ in descriptors for spell in (str, str.lower, str.upper)]
    assert "BertzCT" in names
    assert [name for name in names if answers.names_a_prediction(name)] == []
    assert [name for name in names if answers.answer_rank(name, has_media=True)] == []
    values = pd.Series([0.0, 1.0] * 20)
    for column in ("label", "active", "pIC50", "logS", "logP", "y"):
        label = label_of_keys({"column": column, "type": "continuous"})
        leaks = [n for n in names if why_it_holds_label(n, values, "features", label, None)]
        assert leaks == []
