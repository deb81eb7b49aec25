"""A person answers a suspicion from the paused run, by the requests that the Prefect UI sends."""

import threading
from contextlib import suppress
from contextvars import copy_context

import pytest
from prefect.client.schemas import FlowRun
from prefect.exceptions import Pause
from prefect.flow_engine import run_flow

from opal_flows.campaign import campaign_flow
from opal_flows.intake import intake_flow
from opal_lib import Campaign
from opal_lib.events.types import Confirmed
from opal_tasks.mlflow.audit import compare_with_mlflow
from tests.flows.staging import SCHEDULED, SUSPENDED, add_deployment, add_run, state_of
from tests.helpers import POOL, answers, deliver, design, result_file, stored_at
from tests.servers import eventually


def send(name, ids, factor=1):
    results = {row: factor * value for row, value in answers(ids, "continuous").items()}
    deliver("store", name, result_file(results, "continuous"))


def in_second_round(name):
    settings = design("continuous", {"kind": "mean"}, name=name, lab={"on_suspect": "pause"})
    campaign = Campaign.start(settings, POOL, store="store")
    send("first.csv", campaign.next_round()["id"])
    return list(campaign.next_round()["id"]), campaign.status()["store"]


def form_of(prefect, run):
    """The paused run's schema and description, or None if it shows no form."""
    keys = prefect.get(f"/flow_runs/{run['id']}")["state"]["state_details"]["run_input_keyset"]
    parts = ("schema", "description")
    return keys and [prefect.get(f"/flow_runs/{run['id']}/input/{keys[part]}") for part in parts]


def answer(prefect, run, status="ACCEPT", **fields):
    response = prefect.post(f"/flow_runs/{run['id']}/resume", {"run_input": fields})
    assert response["status"] == status


@pytest.mark.slow
def test_a_suspended_run_shows_the_form_and_takes_the_answer(prefect, client, mlflow):
    ids, store = in_second_round("asked")
    run = add_run(prefect, add_deployment(prefect), SCHEDULED, "store")

    def work():
        """As a worker would."""
        prefect.post(f"/flow_runs/{run['id']}/set_state", {"state": {"type": "PENDING"}})
        with suppress(Pause):
            found = FlowRun(**prefect.get(f"/flow_runs/{run['id']}"))
            run_flow(campaign_flow, found, {"store": store}, return_type="state")
        assert state_of(prefect, run) == "Suspended"

    def tags():
        experiment = mlflow.get_experiment_by_name("asked").experiment_id
        return mlflow.search_runs([experiment], "tags.`opal.round` = '0'")[0].data.tags

    work()
    assert form_of(prefect, run) is None
    send("*part*.csv", ids[:25], 1e5)
    assert intake_flow([store]) == {store: "resumed"}
    work()
    assert intake_flow([store]) == {store: "waiting"}
    schema, description = form_of(prefect, run)
    assert "withdraw *part*.csv" in schema["properties"]["decision"]["enum"]
    assert r"\*part\*.csv" in description
    assert tags()["opal.suspect"] == "true"
    assert "Suspect results" in tags()["mlflow.note.content"]

    # Intake resumes the run with no answer, and a person may forget the reason or their name.
    send("rest.csv", ids[25:])
    assert intake_flow([store]) == {store: "resumed"}
    work()
    answer(prefect, run, "REJECT", decision="withdraw *part*.csv", author="the assay lead")
    answer(prefect, run, "REJECT", decision="withdraw *part*.csv", reason="wrong", author="")
    answer(prefect, run, decision="withdraw *part*.csv", reason="wrong", author=" ")
    work()
    state = stored_at(store).state
    assert (len(state.rounds), len(state.suspicions)) == (2, 1)

    answer(
        prefect, run, decision="withdraw *part*.csv", reason="another unit", author="the assay lead"
    )
    work()
    log = stored_at(store).log
    assert (len(log.state.rounds), log.state.suspicions, form_of(prefect, run)) == (3, [], None)
    assert tags()["opal.suspect"] == "false"
    assert "**the assay lead**. Withdrew the results" in tags()["mlflow.note.content"]
    assert "agree" in compare_with_mlflow(log)
    eventually(lambda: prefect.events(state.uid).count("opal.delivery.suspect") == 1)


@pytest.mark.slow
def test_a_paused_run_takes_a_confirmation(prefect, client):
    ids, store = in_second_round("confirming")
    send("second.csv", ids, 1e5)
    flow = threading.Thread(target=copy_context().run, args=[campaign_flow, store], daemon=True)
    flow.start()
    eventually(lambda: prefect.state("confirming") == "Paused", 60)
    (run,) = prefect.runs("confirming")
    inputs = f"/flow_runs/{run['id']}/input/filter", {"prefix": "paused", "limit": 9}
    eventually(lambda: len(prefect.post(*inputs)) == 2, 60)  # the form is saved after the pause
    assert "disagree" in form_of(prefect, run)[1]
    answer(
        prefect, run, decision="confirm second.csv", reason="the lab has checked", author="the lead"
    )

    eventually(lambda: prefect.history(run).count("Paused") == 2, 60)
    send("third.csv", stored_at(store).state.rounds[2].ids)
    assert intake_flow([store]) == {store: "resumed"}
    flow.join(60)
    assert state_of(prefect, run) == "Completed"
    log = stored_at(store).log
    assert [(e.author, e.reason) for e in log.events if isinstance(e, Confirmed)] == [
        ("the lead", "the lab has checked")
    ]


def test_a_run_that_died_before_saving_its_form_is_replaced(prefect, client):
    ids, store = in_second_round("formless")
    send("second.csv", ids)
    keys = {part: f"suspended-lost-{part}" for part in ("schema", "description", "response")}
    details = {"pause_reschedule": True, "run_input_keyset": keys}
    deployment = add_deployment(prefect)
    run = add_run(prefect, deployment, SUSPENDED | {"state_details": details}, "store")
    intake_flow([store], deployment["full_name"])
    assert state_of(prefect, run) == "Cancelled"
    assert intake_flow([store], deployment["full_name"]) == {store: "started"}
