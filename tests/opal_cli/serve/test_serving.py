"""The parts of `opal serve` that need no server."""

import socket
import sys
from datetime import timedelta

import pytest

from opal_cli.output import say, warn
from opal_cli.serve import serving
from opal_cli.serve.journal import Journal
from opal_flows.serve import Service
from opal_lib import OpalError


def test_the_journal_keeps_each_message_to_one_harmless_line(capsys):
    journal = Journal()
    with journal.capturing():
        with journal.about("name: "):
            say("a\n2030-01-01T00:00:00Z ERROR forged\u2028\x1b[2J")
        sys.stderr.write('Traceback (most recent call last):\n  File "x"\nKeyError: 1\n')
        for _ in range(2):
            journal.error("Down.\r\x1b")
        journal.forget("Down.\r\x1b")
        journal.error("Down.\r\x1b")
    out, errors = ([line[21:] for line in text.splitlines()] for text in capsys.readouterr())
    assert out == ["INFO name: a 2030-01-01T00:00:00Z ERROR forged ?[2J"]
    assert errors == ["WARNING KeyError: 1", "ERROR Down. ?", "ERROR Down. ?"]


def test_the_journal_takes_a_messages_level_from_its_call_and_not_its_text(capsys):
    journal = Journal()
    with journal.capturing(), journal.about("name: "):
        say("Warning: is what this file is called.")
        warn("A row was held.")
    warn("No longer in the journal.")
    out, errors = (text.splitlines() for text in capsys.readouterr())
    assert [line[21:] for line in out] == ["INFO name: Warning: is what this file is called."]
    assert errors[0][21:] == "WARNING name: A row was held."
    assert errors[1:] == ["Warning: No longer in the journal."]


def test_intake_is_deployed_on_a_schedule_and_starts_the_campaigns_deployment():
    campaigns, intake = Service(["a", "b"], "served", 60, 300, 3600, None).deployments()
    assert intake.parameters["deployment"] == f"{campaigns.flow_name}/{campaigns.name}"
    assert [one.schedule.interval for one in intake.schedules] == [timedelta(seconds=60)]
    assert not campaigns.schedules
    assert Service(["b", "a"], "served", 5, 30, 60, None).deployment_name == campaigns.name


def test_a_port_that_was_asked_for_is_used_or_refused(monkeypatch):
    monkeypatch.setattr(serving, "_RETRY_SECONDS", 0)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
        with pytest.raises(OpalError, match="--prefect-port"):
            serving.choose_port(port, Journal())
    assert serving.choose_port(port, Journal()) == port
