"""Every decision of a person goes into the ledger with its author and its reason."""

import getpass
import html
import json
from pathlib import Path

import pytest
from typer.testing import CliRunner

from opal_cli.main import app
from opal_lib import Campaign, OpalError
from opal_lib.campaign.audit.replay import audit
from opal_lib.events import stored_form
from opal_lib.report import trail
from opal_lib.report.page import report_page
from tests.helpers import (
    POOL,
    answers,
    deliver,
    design,
    finish,
    result_file,
    stored_at,
    write_campaign,
)

MEAN = {"kind": "mean"}


def authored():
    """The type, author and reason of each event that has an author."""
    return [
        (stored_form.type_name(event), event.author, getattr(event, "reason", None))
        for event in stored_at("store").log.events
        if event.author
    ]


def send(name, ids, factor=1):
    results = {row: factor * value for row, value in answers(ids, "continuous").items()}
    deliver("store", name, result_file(results, "continuous"))


def growing(**changes):
    settings = design("continuous", MEAN, budget=120, **changes)
    return settings | {"pool": settings["pool"] | {"expected_rows": len(POOL)}}


def test_each_decision_in_python_has_its_author_and_reason():
    campaign = Campaign.start(growing(), store="store", author="lead", reason="to begin")
    campaign.add_rows(POOL[:350])
    campaign.complete_pool("no more came")
    send("first.csv", campaign.next_round()["id"])
    send("second.csv", campaign.next_round()["id"], 1e5)
    with pytest.warns(match="Suspect"):
        ids = list(campaign.next_round()["id"])
    other = Campaign.open("store", author="analyst")
    other.confirm("second.csv", "it looked right")
    other.withdraw("second.csv", "it was not")
    campaign.add_labels(answers(ids[1:], "continuous"))
    other.resolve(ids[1], "2.50", "a typo")
    campaign.set_budget(110, "less money")
    campaign.stop("no money")
    campaign.close_round("one was lost")
    Campaign.start(growing(cost_per_label=2), store="store", author="buyer", reason="a new price")
    campaign.set_budget(130, "new money")
    assert authored() == [
        ("started", "lead", "to begin"),
        ("rows_added", "lead", None),
        ("pool_completed", "lead", "no more came"),
        ("confirmed", "analyst", "it looked right"),
        ("withdrawn", "analyst", "it was not"),
        ("results_read", "lead", None),
        ("resolved", "analyst", "a typo"),
        ("budget_changed", "lead", "less money"),
        ("stopped", "lead", "no money"),
        ("round_closed", "lead", "one was lost"),
        ("settings_changed", "buyer", "a new price"),
        ("extended", "lead", "new money"),
    ]
    stored = stored_at("store")
    assert list(audit(stored))
    before = f"{answers(ids, 'continuous')[ids[1]]:.15g}"
    assert [
        (one.round, one.decision) for one in trail.decisions(stored.log.events, stored.state)
    ] == [
        (0, "Started the campaign, with a budget of 120."),
        (0, "Declared the pool complete."),
        (3, "Confirmed the suspect results of first.csv, second.csv."),
        (3, "Withdrew the results of second.csv, for 30 rows."),
        (3, f"Set the label of {ids[1]} to 2.5 (given as 2.50). It was {before}."),
        (3, "Changed the budget from 120 to 110."),
        (3, "Stopped the campaign."),
        (3, "Closed round 3, with 1 label missing."),
        (3, "Set cost_per_label to 2.0."),
        (3, "Extended the campaign, from a budget of 110 to 130."),
    ]


def test_each_command_records_its_author(mlflow):
    campaign = Campaign.start(growing(), POOL[:350], store="store", author="lead")
    runner, expected = CliRunner(), authored()

    def command(event, verb, *arguments):
        flags = ["--author", f"who {verb}", "--reason", f"why {verb}"]
        assert runner.invoke(app, [verb, "store", *arguments, *flags]).exit_code == 0
        expected.append((event, f"who {verb}", f"why {verb}"))

    command("pool_completed", "complete-pool")
    send("first.csv", ids := campaign.next_round()["id"])
    send("second.csv", campaign.next_round()["id"], 1e5)
    with pytest.warns(match="Suspect"):
        campaign.next_round()
    command("confirmed", "confirm")
    command("withdrawn", "withdraw", "second.csv")
    command("resolved", "resolve", ids[0], "-0.5")
    command("budget_changed", "budget", "110")
    command("stopped", "stop")
    command("round_closed", "close")
    assert authored() == expected


def test_an_edit_to_the_file_is_the_authors_of_the_command_that_records_it(mlflow):
    Campaign.from_file(write_campaign(".", design(store="store")), author="lead")
    file = write_campaign(".", design(store="store", cost_per_label=3))
    done = CliRunner().invoke(app, ["stop", str(file), "--author", "buyer", "--reason", "dear"])
    assert done.exit_code == 0
    assert authored()[1:] == [("settings_changed", "buyer", None), ("stopped", "buyer", "dear")]


def test_the_default_is_the_variable_and_then_the_login(monkeypatch):
    monkeypatch.setenv("LOGNAME", "login")
    campaign = Campaign.start(design(), POOL, store="store")
    monkeypatch.setenv("OPAL_AUTHOR", " the  lead ")
    campaign.set_budget(100, "more")
    Campaign.open("store", author="李 analyst").set_budget(110, "more")
    monkeypatch.setenv("OPAL_AUTHOR", "")
    monkeypatch.setattr(getpass, "getuser", lambda: {}["a user with no name"])
    campaign.set_budget(120, "more")
    stored = stored_at("store")
    authors = [one.author for one in trail.decisions(stored.log.events, stored.state)]
    assert authors == ["login", "the lead", "李 analyst", "(not recorded)"]
    assert "author" not in json.loads(Path("store/ledger/000004.json").read_text())["data"]


@pytest.mark.parametrize(
    ("author", "problem"),
    [
        (" ", "a name"),
        (7, "a name"),
        ("x" * 201, "201 char"),
        ("a\u202eb", "u202e"),
        ("\udcff", "udcff"),
    ],
)
def test_a_bad_name_is_refused_before_anything_is_stored(author, problem):
    with pytest.raises(OpalError, match=problem):
        Campaign.start(design(), POOL, store="store", author=author)
    assert not stored_at("store").log.started


def test_a_bad_variable_is_named(monkeypatch):
    monkeypatch.setenv("OPAL_AUTHOR", "x" * 201)
    with pytest.raises(OpalError, match="OPAL_AUTHOR has 201"):
        Campaign.start(design(), POOL)


def test_a_rule_has_no_author_and_the_report_shows_names_as_text():
    settings = design("continuous", MEAN, stop={"width": 100})
    campaign = Campaign.start(settings, POOL, store="store", author="<b>lead", reason="<i>why")
    finish(campaign, "continuous")
    stored = stored_at("store")
    assert stored.state.stopped.author is None
    page = report_page(stored.log, campaign.table()).decode()
    assert all(html.escape(text) in page for text in ("<b>lead", "<i>why", "(the stopping rule)"))
    assert "<b>" not in page
