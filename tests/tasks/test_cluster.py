import json

import dask
import pandas as pd
import pytest
from distributed import Client, LocalCluster

from benchmarks.pools import generated_pool
from opal_lib import Campaign, simulate
from tests.command_line import opal
from tests.helpers import design, finish, stored_at, write_campaign
from tests.media_pools import media_design, media_pool

pytestmark = [pytest.mark.servers, pytest.mark.slow]


@pytest.fixture(scope="module")
def cluster():
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    # Dask would sample every worker's stack a hundred times a second, for its dashboard.
    no_profiler = dask.config.set({"distributed.worker.profile.enabled": False})
    with no_profiler, LocalCluster(host="127.0.0.1", **options) as started:
        yield started


def tasks_run(cluster):
    with Client(cluster, set_as_default=False) as client:
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@pytest.mark.usefixtures("prefect")
def test_scoring_in_shards_matches_one_machine(cluster):
    pool, features = (
        generated_pool(45_000, 1),
        {"prediction": None, "features": ["x", "z", "hidden"]},
    )
    file = write_campaign(
        ".", design(name="sharded", budget=120, batch_size=60, model={}, pool=features), pool
    )
    before = tasks_run(cluster)
    opal("run", file, "--replay", "--dask", cluster.scheduler_address)
    assert tasks_run(cluster) >= before + 6
    alone = finish(Campaign.from_file(file, store="alone"), pool=pool)
    assert json.loads(opal("status", file, "--json").stdout)["targets"] == alone.status()["targets"]


def test_trials_match_one_machine(cluster):
    file, before = write_campaign("."), tasks_run(cluster)
    opal("simulate", file, "--trials", 8, "--out", "out", "--dask", cluster.scheduler_address)
    assert tasks_run(cluster) >= before + 8
    spread = pd.read_csv("out/trials.csv")
    pd.testing.assert_frame_equal(spread, simulate(file, trials=8, workers=1).trials, rtol=1e-14)


@pytest.mark.internet
def test_encoding_in_shards_matches_one_machine(cluster, monkeypatch):
    file = write_campaign(".", media_design(), media_pool(240))
    monkeypatch.setenv("OPAL_CACHE", "cache-of-one-machine")
    Campaign.from_file(file, store="alone")  # which also downloads the encoder for the workers
    monkeypatch.setenv("OPAL_CACHE", "cache-of-the-cluster")
    before = tasks_run(cluster)
    opal("start", file, "--store", "spread", "--dask", cluster.scheduler_address)
    assert tasks_run(cluster) >= before + 2
    assert stored_at("spread").state.embedded == stored_at("alone").state.embedded
