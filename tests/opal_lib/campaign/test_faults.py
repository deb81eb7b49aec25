import errno
import itertools
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from botocore.exceptions import ReadTimeoutError
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule

from opal_lib import Campaign, OpalError
from opal_lib.campaign.audit.replay import audit
from opal_lib.campaign.intake import inbox
from opal_lib.events.types import BudgetChanged
from opal_lib.store.locations import open_store
from opal_lib.store.memory import MemoryStore
from tests.helpers import (
    POOL,
    ROOT,
    answers,
    deliver,
    design,
    finish_by_inbox,
    result_file,
    stored_at,
)


def outcome(store):
    state, opened = stored_at(store).state, open_store(store)
    assert state.complete
    requests = {entry.key: opened.read(entry.key) for entry in opened.entries("requests/")}
    return requests, state.result


@pytest.fixture(scope="module")
def undisturbed():
    store = MemoryStore()
    finish_by_inbox(store)
    return outcome(store)


class Killed(BaseException):
    pass


class DyingStore(MemoryStore):
    """Dies just before, or just after, one of its writes."""

    def __init__(self, moment):
        super().__init__()
        self.moments = itertools.count(-moment)

    def _around(self, write, key, data):
        if next(self.moments) == 0:
            raise Killed
        done = write(key, data)
        if next(self.moments) == 0:
            raise Killed
        return done

    def create(self, key, data):
        return self._around(super().create, key, data)

    def write(self, key, data):
        self._around(super().write, key, data)


@pytest.mark.slow
def test_a_kill_at_every_write_changes_nothing(undisturbed):
    for moment in itertools.count():
        store = DyingStore(moment)
        try:
            finish_by_inbox(store)
            break
        except Killed:
            finish_by_inbox(store)
        assert outcome(store) == undisturbed
        assert len(store.entries("receipts/")) == 3
    assert moment > 100


@pytest.mark.slow
def test_a_real_sigkill_in_the_middle_of_a_write(undisturbed, tmp_path):
    script = """
import itertools, os, sys
from opal_lib.events.types import BudgetChanged
from tests.helpers import finish_by_inbox
calls, sync = itertools.count(), os.fsync
os.fsync = lambda file: os.kill(os.getpid(), 9) if next(calls) == int(sys.argv[2]) else sync(file)
finish_by_inbox(sys.argv[1])
"""
    for moment in ("9", "24", "31"):
        done = subprocess.run([sys.executable, "-c", script, tmp_path / "store", moment], cwd=ROOT)
        assert done.returncode == -9
    finish_by_inbox("store")
    assert outcome("store") == undisturbed


def test_two_runners_never_fork_the_ledger(store, undisturbed):
    together = threading.Barrier(2)

    def runner(_):
        together.wait()
        campaign = Campaign.start(design(), POOL, store=store)
        while (request := campaign.next_round()) is not None:
            if len(request):
                deliver(store, f"{request['id'][0]}.csv", result_file(answers(request["id"])))

    with ThreadPoolExecutor(2) as threads:
        list(threads.map(runner, range(2)))
    assert outcome(store) == undisturbed
    assert list(audit(stored_at(store)))


def test_of_two_appends_one_loses(store):
    Campaign.start(design(), POOL, store=store)
    first, second = stored_at(store).log, stored_at(store).log
    assert first.append(BudgetChanged(80, "a"), after=1)
    assert not second.append(BudgetChanged(70, "b"), after=1)
    assert stored_at(store).state.budget == 80


def test_a_full_disk_loses_nothing(undisturbed, monkeypatch):
    calls, sync = itertools.count(1), os.fsync

    def filling(descriptor):
        if next(calls) % 23 == 0:
            raise OSError(errno.ENOSPC, "No space left on device")
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", filling)
    messages = []
    for _ in range(30):
        try:
            finish_by_inbox("store")
            break
        except OpalError as error:
            messages.append(str(error))
    assert len(messages) > 2
    assert all("No space left" in message for message in messages)
    assert outcome("store") == undisturbed


def test_s3_errors_and_lost_replies_lose_nothing(bucket, undisturbed, monkeypatch):
    from botocore.httpsession import URLLib3Session

    calls, send, lost = itertools.count(1), URLLib3Session.send, []

    def unreliable(session, request):
        number = next(calls)
        if number % 7 == 0:
            raise ReadTimeoutError(endpoint_url=request.url)
        reply = send(session, request)
        if request.method == "PUT" and reply.status_code == 200 and "/ledger/" in request.url:
            lost.append(request.url)
            raise ReadTimeoutError(endpoint_url=request.url)
        return reply

    monkeypatch.setattr(URLLib3Session, "send", unreliable)
    monkeypatch.setattr("botocore.endpoint.time.sleep", lambda seconds: None)
    finish_by_inbox(bucket)
    assert outcome(bucket) == undisturbed
    assert len(lost) == len(stored_at(bucket).log.events) == 16


def test_an_inbox_of_over_a_thousand_objects_is_read_once(bucket, monkeypatch):
    ids = Campaign.start(design(), POOL, store=bucket).next_round()["id"]
    stored = stored_at(bucket)
    for number in range(1000):
        stored.store.write(f"inbox/.clutter-{number}", b"")
    for name, value in answers(ids).items():
        stored.store.write(f"inbox/{name}.csv", result_file({name: value}).encode())
    inbox.read_inbox(stored.log)
    assert len(stored.state.label_results[0].labels) == 30
    monkeypatch.setattr(stored.store, "read_whole", None)
    assert inbox.read_inbox(stored.log) == ([], [])


class Deliveries(RuleBasedStateMachine):
    """Any order of arrival, with duplicates and restarts, ends as the undisturbed campaign does."""

    def __init__(self):
        super().__init__()
        self.store, self.sent, self.names = MemoryStore(), [], itertools.count()
        self.campaign = Campaign.start(design(), POOL, store=self.store)
        self.campaign.next_round()

    @rule(random=st.randoms(use_true_random=True), count=st.integers(1, 40), fresh=st.booleans())
    def the_lab_sends_some_rows(self, random, count, fresh):
        state = stored_at(self.store).state
        ids = [
            name for name in state.round_of if not (fresh and state.label_results[0].answered(name))
        ]
        self.sent.append(result_file(answers(random.sample(ids, min(count, len(ids))))))
        deliver(self.store, f"{random.random()}.csv", self.sent[-1])

    @rule(which=st.integers(0, 100))
    def the_lab_sends_a_file_again(self, which):
        for content in self.sent[which % max(len(self.sent), 1) :][:1]:
            deliver(self.store, f"again-{next(self.names)}.csv", content)

    @rule()
    def the_runner_restarts(self):
        self.campaign = Campaign.open(self.store)

    @rule()
    def the_runner_takes_a_step(self):
        self.campaign.next_round()

    @invariant()
    def every_label_is_the_labs_own(self):
        results = stored_at(self.store).state.label_results[0]
        assert results.labels == answers(results.labels)
        assert not results.held

    def teardown(self):
        reference = MemoryStore()
        for store in (self.store, reference):
            finish_by_inbox(store)
        assert outcome(self.store) == outcome(reference)


TestDeliveries = pytest.mark.slow(Deliveries.TestCase)
TestDeliveries.settings = settings(max_examples=25, stateful_step_count=25)
