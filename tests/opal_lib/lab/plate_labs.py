"""A lab that answers blind requests, by id, by well or as a reader's grids."""

import numpy as np

from opal_lib import Campaign
from opal_lib.lab.request.plates import SHAPES, well_name
from tests.helpers import POOL, design

LABEL = "continuous"
CONTROLS = [{"id": "low", LABEL: -1.5}, {"id": "high", LABEL: 2.5}]
TRUTH = dict(zip(POOL["id"], POOL[LABEL].round(3), strict=True)) | {"low": -1.5, "high": 2.5}


def settings(budget=264, batch_size=96, **lab):
    """With the default `lab`, rounds of 88 rows. The model is fixed, as that is quick."""
    lab = lab or {"repeats": 6, "controls": CONTROLS, "plate": 96}
    quick = {"model": {"kind": "fixed"}, "policy": {"kind": "uniform"}}
    return design(LABEL, {"kind": "mean"}, budget=budget, batch_size=batch_size, lab=lab, **quick)


def started(store="store", **changes):
    return Campaign.start(settings(**changes), POOL, store=store)


def answered(campaign, noise=0.0, effect=lambda lines: 0.0):
    """The next request's lines with their true ids and results, or None at the end."""
    if (request := campaign.next_round()) is None:
        return None
    lines = campaign.blinding().set_index("code").loc[request["id"]].reset_index(names="code")
    errors = np.random.default_rng(campaign.status()["round"]).normal(0, noise, len(lines))
    return lines.assign(value=(lines["id"].map(TRUTH) + errors + effect(lines)).round(3))


def give(campaign, lines):
    return campaign.add_labels(dict(zip(lines["code"], lines["value"], strict=True)))


def grid_rows(lines, plate, wells=96):
    own = lines[lines["plate"] == plate]
    values, (rows, columns) = dict(zip(own["well"], own["value"], strict=True)), SHAPES[wells]
    body = [
        [well_name(row, 0)[0], *(values.get(well_name(row, k), "") for k in range(columns))]
        for row in range(rows)
    ]
    return [["", *range(1, columns + 1)], *body]


def text_of(rows, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)
