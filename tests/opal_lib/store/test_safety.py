"""Stores that cannot be trusted, and stores that refuse."""

import errno
import os
import pickle
from pathlib import Path

import boto3
import pytest
from botocore.awsrequest import AWSResponse
from botocore.httpsession import URLLib3Session

from opal_lib import Campaign
from opal_lib.campaign.audit.replay import audit
from opal_lib.core.errors import StoreError, StoreRefused, UnreadableObject
from opal_lib.store.base import PERMISSIONS, PROBE_KEY
from opal_lib.store.locations import open_store
from tests.helpers import POOL, design, stored_at


@pytest.fixture
def s3(bucket):
    client = boto3.session.Session().client("s3")
    client.put_bucket_versioning(Bucket=bucket[5:], VersioningConfiguration={"Status": "Enabled"})
    return client


def versions(s3, bucket):
    return [item["Key"] for item in s3.list_object_versions(Bucket=bucket[5:]).get("Versions", [])]


def ignore_conditions(monkeypatch):
    send = URLLib3Session.send

    def without_condition(session, request):
        request.headers.pop("If-None-Match", None)
        return send(session, request)

    monkeypatch.setattr(URLLib3Session, "send", without_condition)


class Body:
    def __init__(self, text):
        self.stream = lambda: [text.encode()]


def answer(monkeypatch, applies, status, code, message="Refused"):
    """Answer with an S3 error in place of the server."""
    send = URLLib3Session.send

    def refusing(session, request):
        if not applies(request):
            return send(session, request)
        text = f"<Error><Code>{code}</Code><Message>{message}</Message></Error>"
        return AWSResponse(request.url, status, {}, Body(text))

    monkeypatch.setattr(URLLib3Session, "send", refusing)


def permission_for(request):
    return "write" if request.method == "PUT" else "list" if "list-type" in request.url else "read"


def test_no_event_is_written_to_a_store_that_ignores_the_condition(bucket, monkeypatch):
    Campaign.start(design(), POOL, store=bucket)
    ignore_conditions(monkeypatch)
    ledgers = [stored_at(bucket).log._ledger for _ in range(2)]
    for ledger in ledgers * 2:
        with pytest.raises(StoreRefused, match=r"ignores If-None-Match.*Upgrade"):
            ledger.append("budget_changed", {"budget": 80, "reason": "a"})
    assert stored_at(bucket).state.budget == 90


def test_no_campaign_starts_on_such_a_store(s3, bucket, monkeypatch):
    ignore_conditions(monkeypatch)
    with pytest.raises(StoreRefused, match="ignores If-None-Match"):
        Campaign.start(design(), POOL, store=bucket)
    assert set(versions(s3, bucket)) == {PROBE_KEY}


@pytest.mark.parametrize(
    ("status", "code"),
    [(501, "NotImplemented"), (400, "NotImplemented"), (412, "PreconditionFailed")],
)
def test_a_store_that_rejects_the_condition_is_refused(bucket, monkeypatch, status, code):
    answer(monkeypatch, lambda request: "If-None-Match" in request.headers, status, code)
    with pytest.raises(StoreRefused, match=r"rejects If-None-Match.*Upgrade"):
        Campaign.start(design(), POOL, store=bucket)


def test_the_probe_runs_once_for_a_writer_and_leaves_one_version(s3, bucket, monkeypatch):
    open_store(bucket).check_conditional_writes()
    sent = []
    answer(monkeypatch, lambda request: sent.append((request.method, request.url)), 0, "")
    for writer in "ab":
        store = open_store(bucket)
        assert all(store.create(f"ledger/{writer}{number}", b"event") for number in range(3))
    assert [method for method, url in sent if PROBE_KEY in url] == ["GET", "PUT"] * 2
    assert versions(s3, bucket).count(PROBE_KEY) == 1


def test_readers_write_nothing(bucket, monkeypatch):
    Campaign.start(design(), POOL, store=bucket).next_round()
    methods = set()
    answer(monkeypatch, lambda request: methods.add(request.method), 0, "")
    assert Campaign.open(bucket).status()["round"] == 1
    assert list(audit(stored_at(bucket)))
    assert methods == {"GET"}


@pytest.mark.parametrize("memory", [False, True])
def test_a_sound_store_passes_every_check(store, memory):
    opened = open_store(None if memory else store)
    for _ in range(2):
        for permission in PERMISSIONS:
            opened.check_permission(permission)
        opened.check_conditional_writes()
    assert [entry.key for entry in opened.entries("")] == [PROBE_KEY]


@pytest.mark.parametrize(
    ("denied", "needed"),
    [
        ("list", r"s3:ListBucket on arn:aws:s3:::opal-\w+\."),
        ("read", r"s3:GetObject on arn:aws:s3:::opal-\w+/one/ledger/000001.json"),
        ("write", r"s3:PutObject on arn:aws:s3:::opal-\w+/one/artifacts/"),
    ],
)
def test_each_permission_is_checked_alone_and_named(bucket, monkeypatch, denied, needed):
    store = open_store(f"{bucket}/one")
    answer(monkeypatch, lambda request: permission_for(request) == denied, 403, "AccessDenied")
    for permission in set(PERMISSIONS) - {denied}:
        store.check_permission(permission)
    with pytest.raises(StoreRefused, match=needed) as caught:
        store.check_permission(denied)
    assert type(caught.value) is StoreRefused
    assert "try again" not in str(caught.value)


KEY = "arn:aws:kms:us-east-1:123456789012:key/1"
NO_DECRYPT = f"User: worker is not authorized to perform: kms:Decrypt on resource: {KEY} because"


@pytest.mark.parametrize(
    ("status", "code", "message", "kind", "words"),
    [
        (403, "AccessDenied", "Access Denied", UnreadableObject, "s3:GetObject"),
        (403, "AccessDenied", NO_DECRYPT, UnreadableObject, f"Allow kms:Decrypt on {KEY}"),
        (400, "KMS.DisabledException", "Disabled", UnreadableObject, "KMS key"),
        (400, "InvalidRequest", "a form of Server Side Encryption", UnreadableObject, "own key"),
        (400, "ExpiredToken", "Expired", StoreRefused, "credentials have expired"),
        (403, "InvalidAccessKeyId", "Unknown", StoreRefused, "AWS_ACCESS_KEY_ID"),
        (403, "SignatureDoesNotMatch", "Wrong", StoreRefused, "AWS_SECRET_ACCESS_KEY"),
        (403, "RequestTimeTooSkewed", "Late", StoreRefused, "clock"),
        (404, "NoSuchBucket", "None", StoreRefused, "does not exist"),
        (400, "KMS.ThrottlingException", "Slow down", StoreError, "safe to try again"),
        (400, "IncompleteBody", "Cut short", StoreError, "safe to try again"),
    ],
)
def test_a_failed_read_says_whose_fault_it_is(
    bucket, monkeypatch, status, code, message, kind, words
):
    store = open_store(bucket)
    store.write("inbox/a.csv", b"id,label")
    (entry,) = store.entries("inbox/")
    answer(monkeypatch, lambda request: True, status, code, message)
    with pytest.raises(StoreError, match=words) as caught:
        store.read_whole(entry)
    assert type(pickle.loads(pickle.dumps(caught.value))) is kind
    assert caught.value.transient == (kind is StoreError)


def test_an_archived_object_is_unreadable_and_its_neighbour_is_not(s3, bucket):
    s3.put_object(Bucket=bucket[5:], Key="inbox/a.csv", Body=b"a", StorageClass="GLACIER")
    s3.put_object(Bucket=bucket[5:], Key="inbox/b.csv", Body=b"b")
    store = open_store(bucket)
    archived, other = store.entries("inbox/")
    with pytest.raises(UnreadableObject, match=r"inbox/a.csv.*archived.*Restore"):
        store.read_whole(archived)
    assert store.read_whole(other) == b"b"


def test_an_unknown_profile_is_not_retried(bucket, monkeypatch):
    monkeypatch.setenv("AWS_PROFILE", "no-such-profile")
    with pytest.raises(StoreRefused, match=r"no-such-profile.*AWS_PROFILE"):
        open_store(bucket)


def failing(number):
    # Root may read any file, so a change of mode would prove nothing.
    def fail(path, *arguments, **options):
        raise OSError(number, os.strerror(number), str(path))

    return fail


def test_a_local_file_without_permission_is_unreadable(monkeypatch):
    store = open_store("store")
    store.write("inbox/a.csv", b"a")
    monkeypatch.setattr(Path, "open", failing(errno.EACCES))
    with pytest.raises(UnreadableObject, match=r"a.csv: Permission denied.*permission to read"):
        store.read_whole(store.entries("inbox/")[0])
    with pytest.raises(StoreRefused, match="permission to write"):
        store.check_permission("write")


def test_a_local_folder_without_permission_does_not_look_empty(monkeypatch):
    store = open_store("store")
    store.write("inbox/a.csv", b"a")
    with monkeypatch.context() as patch, pytest.raises(StoreRefused, match="permission to list"):
        patch.setattr(os, "scandir", failing(errno.EACCES))
        store.entries("inbox/")


def test_a_file_system_without_hard_links_is_refused(monkeypatch):
    monkeypatch.setattr(os, "link", failing(errno.EPERM))
    with pytest.raises(StoreRefused, match="hard links"):
        open_store("store").check_conditional_writes()
