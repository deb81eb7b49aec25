"""`opal init` points out likely clusters, and turns none on. All the pools are generated."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from opal_cli.init.command import init
from opal_lib import Campaign

ROWS = np.arange(300)


def cycle(levels, prefix=None):
    return ROWS % levels if prefix is None else [f"{prefix}{row % levels}" for row in ROWS]


@pytest.fixture
def initialised(capsys):
    def call(columns, label=None):
        """Gives the printed text, and the keys that the file offers in comments."""
        pd.DataFrame({"id": cycle(300, "r"), "y": cycle(2)} | columns).to_csv("p.csv", index=False)
        init("p.csv", label=label and [label])
        text = Path("p.toml").read_text(encoding="utf-8")
        assert not {"cluster", "cluster_by"} & tomllib.loads(text)["pool"].keys()
        offered = "\n".join(re.findall(r"^# (cluster\w* = .*)", text, re.M))
        return capsys.readouterr().out, tomllib.loads(offered)

    return call


def uncomment(*keys):
    path = Path("p.toml")
    text = re.sub(rf"^# (?=({'|'.join(keys)}) = )", "", path.read_text("utf-8"), flags=re.M)
    path.write_text(text, "utf-8")
    return path


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("query_id", cycle(25, "q")),
        ("PatientID", cycle(150)),
        ("Batch No.", cycle(12)),
        ("site", cycle(6, "s")),
        ("farm_id", cycle(30)),
        ("Herkunft", cycle(30, "h")),
        ("series", [f"s{row % 20 if row < 120 else row}" for row in ROWS]),
    ],
)
def test_a_likely_cluster_is_named(initialised, name, values):
    printed, offered = initialised({"x": ROWS / 7, name: values})
    assert offered == {"cluster": name}
    assert f'"{name}"' in printed


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("batch", cycle(2)),
        ("site", cycle(3, "s")),
        ("grade", cycle(20, "g")),
        ("judge_query", cycle(11)),
        ("predicted_class", cycle(20, "c")),
        ("heavy_atoms", cycle(30)),
        ("patient_age", cycle(40)),
        ("n_series", cycle(20)),
        ("site", cycle(30) / 4),
        ("colour", cycle(8, "c")),
        ("document", cycle(290, "d")),
        ("comment", [f"c{row % 30}" if row < 90 else "none given" for row in ROWS]),
        ("series", [None] * 300),
    ],
)
def test_other_columns_are_not(initialised, name, values):
    printed, offered = initialised({name: values})
    assert offered == {}
    assert "cluster" not in printed


def test_the_label_is_not(initialised):
    assert initialised({"family": cycle(30, "f")}, label="family")[1] == {}


def test_the_best_name_leads_and_its_double_is_left_out(initialised):
    columns = {"town": cycle(20, "t"), "query": cycle(25, "how "), "query_id": cycle(25, "q")}
    printed, offered = initialised(columns)
    assert offered == {"cluster": "query_id"}
    assert '"town"' in printed
    assert '"query"' not in printed


def test_an_odd_name_stays_text_and_the_line_works(initialised):
    odd = 'µ" \\ \x1b[31m #\nbudget = 1 series'
    printed, offered = initialised({odd: cycle(30, "s")})
    assert offered == {"cluster": odd}
    assert "\x1b" not in printed
    assert len(Campaign.from_file(uncomment("cluster")).next_round()) == 10


def test_scaffolds_are_offered_for_smiles(initialised):
    pytest.importorskip("rdkit")
    smiles = [f"C1{'C' * (2 + row % 20)}1" for row in ROWS]
    printed, offered = initialised({"SMILES": smiles})
    assert offered == {"cluster_by": "scaffold"}
    assert "cluster_by" in printed
    assert len(Campaign.from_file(uncomment("cluster_by")).next_round()) == 24
