"""The shipped automations, on a real server, with a webhook on loopback."""

import pytest

from opal_flows.campaign import campaign_flow
from opal_flows.intake import intake_flow
from opal_lib import Campaign, OpalError
from opal_lib.campaign import heartbeat
from opal_lib.campaign.rounds import drawing
from opal_lib.store.locations import open_store
from tests.flows.staging import add_deployment, add_run
from tests.helpers import POOL, design
from tests.servers import eventually

pytestmark = pytest.mark.slow


@pytest.mark.usefixtures("client")
def test_each_kind_of_trouble_reaches_the_webhook(prefect, notifications, monkeypatch, tmp_path):
    store, pattern = str(tmp_path / "all/stuck"), f"{tmp_path}/all/*"
    Campaign.start(design(name="stuck"), POOL, store=store)
    open_store("all/broken").write("ledger/000001.json", b"damaged")
    own = add_deployment(prefect)

    def no_draw(*arguments):
        raise OpalError("There is no model <!channel>.")

    monkeypatch.setattr(drawing, "draw", no_draw)
    with pytest.raises(OpalError):
        campaign_flow(store, wait=False)
    add_run(prefect, own, {"type": "RUNNING"}, store)
    problems = []
    for settings in ({}, {"overdue": 0}, {"overdue": 0}, {"patience": 0, "overdue": 0}):
        with pytest.raises(OpalError, match="broken"):
            intake_flow([pattern], own["full_name"], **settings)
        problems.append(heartbeat.read(open_store(store)).problem)
    assert problems[0] is None
    assert "Its run responds, but has not finished the step" in problems[1]

    def count(*parts):
        return sum(all(part in text for part in parts) for text in notifications)

    name = "stuck: "
    expected = [
        (name, "The run failed.", "There is no model &lt;!channel&gt;."),
        ("The run crashed. Its process stopped responding.",),
        (name, "The campaign is stalled. A step has been due since"),
        (pattern, "Intake failed.", "broken/ledger/000001.json"),
        (pattern, "Intake has been silent for 10 seconds."),
    ]
    eventually(lambda: all(count(*parts) for parts in expected))
    assert [count(*parts) for parts in expected[2:4]] == [1, 1]  # not once for each pass
