import pytest

from benchmarks.pools import generated_pool
from opal_lib import Campaign, OpalError
from opal_lib.campaign.audit.replay import audit
from opal_lib.store.locations import open_store
from tests.helpers import POOL, answers, design, finish, stored_at, write_campaign


def test_the_budget_is_paced_over_files_as_they_come(store, tmp_path):
    folder = open_store(f"{store}-pool")
    folder.prepare("")
    settings = design(batch_size=15, pool={"path": f"{folder.location}/", "expected_rows": 400})
    campaign = Campaign.from_file(write_campaign(tmp_path, settings), store=store)
    assert campaign.next_round() is None
    assert campaign.status()["waiting_for"] == "rows"
    folder.write("broken.csv", b"no,such\ncolumns,here\n")
    spent = []
    for start in range(0, 400, 100):
        folder.write(
            f"{start}.csv", POOL[max(start - 5, 0) : start + 100].to_csv(index=False).encode()
        )
        spent.append(finish(campaign).status()["labels_requested"])
    assert spent[-1] == 90
    assert all(0 <= 22.5 * (segment + 1) - count <= 20 for segment, count in enumerate(spent))
    rows, status = campaign.table(), campaign.status()
    assert (len(rows), status["state"]) == (400, "complete")
    assert rows["probability"].min() > 0
    assert any("broken.csv has no column" in warning for warning in status["warnings"])
    assert list(audit(stored_at(store)))


def test_declaring_the_pool_complete_frees_the_budget():
    campaign = Campaign.start(design(pool={"expected_rows": 1000}), POOL)
    assert finish(campaign).status()["labels_requested"] == 30
    assert "400 of the 1,000 expected" in "".join(campaign.interval().warnings)
    campaign.complete_pool()
    assert finish(campaign).status()["labels_requested"] == 90
    with pytest.raises(OpalError, match="takes no more rows"):
        campaign.add_rows(POOL)


def test_the_campaign_waits_for_a_group_that_has_no_rows_yet():
    campaign = Campaign.start(design(pool={"expected_rows": 400}), store="store")
    campaign.add_rows(POOL[POOL["group"] == 0])
    assert campaign.next_round() is None
    status = campaign.status()
    assert status["waiting_for"] == "rows"
    assert "until more rows come" in status["warnings"][0]
    with pytest.raises(OpalError, match="Group '1' is empty"):
        campaign.complete_pool()
    campaign.add_rows(POOL[POOL["group"] == 1])
    assert finish(campaign).interval().labels == 90
    assert list(audit(stored_at("store")))


def test_rows_that_would_break_the_estimand_are_refused():
    estimand = {"kind": "ols", "covariates": ["x"], "coefficient": "x"}
    campaign = Campaign.start(
        design("continuous", estimand, pool={"expected_rows": 400}), POOL[:200]
    )
    with pytest.raises(OpalError, match="'x' is missing"):
        campaign.add_rows(POOL[200:].assign(x=None))
    campaign.add_rows(POOL[200:])
    assert finish(campaign, "continuous").status()["state"] == "complete"


@pytest.mark.parametrize("failing", [0.5, 1.0])
def test_one_segments_labels_never_make_up_for_anothers(failing):
    pool = generated_pool(3000, 1)
    pool["continuous"] = pool["continuous_good"] + pool["z"] + 3 * (pool.index // 1000)
    settings = design(
        "continuous", {"kind": "mean"}, budget=300, batch_size=100, pool={"expected_rows": 3000}
    )
    campaign = Campaign.start(settings)
    for start in (0, 1000, 2000):
        campaign.add_rows(pool[start : start + 1000])
        ids = campaign.next_round()["id"]
        lost = ids[: round(100 * failing)] if start == 2000 else []
        campaign.add_labels(answers(ids, "continuous", pool) | dict.fromkeys(lost, "failed"))
    found, covered = campaign.interval(), pool if failing < 1 else pool[:2000]
    assert found.estimate == pytest.approx(covered["continuous"].mean(), abs=0.25)
    assert ("2,000 of the pool's 3,000 rows" in found.warnings[-1]) == (failing == 1)
