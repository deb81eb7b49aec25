"""When a flow run counts as unresponsive. The runs are built here, with no server."""

from datetime import UTC, datetime, timedelta
from uuid import uuid4

import pytest
from prefect.client.schemas import FlowRun
from prefect.states import Paused, Pending, Running, Scheduled, Suspended

from opal_tasks.runs import is_unresponsive

PATIENCE = 300


def seconds_ago(seconds):
    return datetime.now(UTC) - timedelta(seconds=seconds)


@pytest.mark.parametrize(
    ("state", "silence", "expected"),
    [
        (Running, 100, False),
        (Running, 400, True),
        (Paused, 400, True),
        (Pending, 400, False),
        (Pending, 1000, True),
        (Scheduled, 10**5, False),
        (Suspended, 10**5, False),
    ],
)
def test_only_a_run_that_should_have_a_process_is_judged_by_its_silence(state, silence, expected):
    entered = state(timestamp=seconds_ago(10**6))
    run = FlowRun(flow_id=uuid4(), state=entered, updated=seconds_ago(silence))
    assert is_unresponsive(run, PATIENCE) == expected
