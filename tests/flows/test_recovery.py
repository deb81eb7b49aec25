"""The flows in this process, on a real server, when things go wrong."""

from datetime import UTC, datetime, timedelta
from functools import partial
from unittest.mock import Mock

import pytest

from opal_flows.campaign import campaign_flow
from opal_lib import Campaign, OpalError
from opal_lib.campaign.rounds import drawing
from opal_lib.core.errors import StoreError, StoreRefused
from opal_tasks import resume, runs
from tests.flows.staging import add_deployment
from tests.helpers import POOL, answers, design, stored_at
from tests.servers import eventually


@pytest.fixture
def store(client, tmp_path):
    location = str(tmp_path / "store")
    Campaign.start(design(name=tmp_path.name), POOL, store=location)
    return location


def add_run(prefect, store, state):
    flow = prefect.post("/flows/", {"name": "opal-campaign"})
    tags = [runs.campaign_tag(stored_at(store).log)]
    return prefect.post(
        "/flow_runs/", {"flow_id": flow["id"], "tags": tags, "state": {"type": state}}
    )


def fail_first_draw(monkeypatch, error):
    errors, draw = [error], drawing.draw

    def unreliable(*arguments):
        if errors:
            raise errors.pop()
        return draw(*arguments)

    monkeypatch.setattr(drawing, "draw", unreliable)


@pytest.mark.slow
def test_a_step_is_tried_again_when_the_store_fails(store, monkeypatch):
    fail_first_draw(monkeypatch, StoreError("S3 is down"))
    campaign_flow(store, wait=False)
    assert len(stored_at(store).state.rounds) == 1


@pytest.mark.parametrize("kind", [OpalError, StoreRefused])
def test_what_needs_a_person_is_reported_at_once(store, monkeypatch, kind):
    fail_first_draw(monkeypatch, kind("no such model"))
    with pytest.raises(OpalError, match="no such model"):
        campaign_flow(store, wait=False)
    assert not stored_at(store).state.rounds


def test_a_second_deployed_run_gives_way_to_the_first(prefect, store, monkeypatch):
    add_run(prefect, store, "RUNNING")
    monkeypatch.setenv("PREFECT__RUNTIME__DEPLOYMENT__ID", "deployed")
    assert "Another run" in campaign_flow(store, wait=False)
    assert not stored_at(store).state.rounds


def test_a_campaign_that_keeps_failing_is_revived_after_a_wait(prefect, store, monkeypatch):
    flow = prefect.post("/flows/", {"name": "opal-campaign"})
    prefect.post("/deployments/", {"name": "unserved", "flow_id": flow["id"]})
    for _ in range(3):
        add_run(prefect, store, "FAILED")

    def wake_after(seconds):
        later = datetime.now(UTC) + timedelta(seconds=seconds)
        monkeypatch.setattr(resume, "datetime", Mock(wraps=datetime, now=lambda zone: later))
        return resume.resume_campaign(
            stored_at(store).log, "opal-campaign/unserved", runs.PATIENCE_SECONDS
        )

    assert [wake_after(seconds) for seconds in (0, 61, 62)] == ["failing", "started", "queued"]


def test_failures_from_before_the_last_event_cause_no_wait(prefect, store):
    for _ in range(3):
        add_run(prefect, store, "CRASHED")
    Campaign.open(store).next_round()
    deployment = add_deployment(prefect)["full_name"]
    assert resume.resume_campaign(stored_at(store).log, deployment, 300) == "started"


def test_each_step_of_the_method_is_a_task_with_its_own_log(prefect, tmp_path, store):
    features = {"prediction": None, "features": ["x"]}
    settings = design(name="steps", pool=features, model={})
    campaign = Campaign.start(settings, POOL, store=tmp_path / "learned")
    campaign_flow(str(tmp_path / "learned"), wait=False)
    campaign.add_labels(answers(stored_at(tmp_path / "learned").state.rounds[0].ids))
    campaign_flow(str(tmp_path / "learned"), wait=False)

    def task_names(run):
        query = {"flow_runs": {"id": {"any_": [run["id"]]}}, "sort": "EXPECTED_START_TIME_ASC"}
        names = [task["name"] for task in prefect.post("/task_runs/filter", query)]
        return names if "record in MLflow" in names else None

    first, second = (eventually(partial(task_names, run)) for run in prefect.runs("steps"))
    assert first[:4] == ["read inbox", "prepare round", "burn in", "publish request"]
    method = [f"{step}, round 2" for step in ("fine-tune", "update λ", "optimise policy", "draw")]
    assert second[1] == "check deliveries"
    assert second[2:10] == ["close round", "analyse", "prepare round", *method, "publish request"]
    query = {"logs": {"flow_run_id": {"any_": [prefect.runs("steps")[1]["id"]]}}}
    eventually(lambda: "Drew 30 rows for round 2" in str(prefect.post("/logs/filter", query)))
