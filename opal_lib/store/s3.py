"""A store under an S3 prefix."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import boto3
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

from opal_lib.core.errors import OpalError, StoreRefused
from opal_lib.store.base import PROBE_KEY, PROBE_TEXT, Store, StoredFile
from opal_lib.store.s3_errors import Request, error_code, explain

_CONFIG = Config(
    retries={"mode": "standard", "total_max_attempts": 5}, connect_timeout=10, read_timeout=60
)
_ATTEMPTS = 4


class S3Store(Store):
    def __init__(self, location: str) -> None:
        self.location = location.rstrip("/")
        self._bucket, _, prefix = self.location.removeprefix("s3://").partition("/")
        if not self._bucket:
            raise OpalError(f"{location} names no bucket. Write s3://bucket/prefix.")
        self._prefix = f"{prefix}/" if prefix else ""
        self._probed = False
        with self._explained("connect to", ""):
            self._client = boto3.session.Session().client("s3", config=_CONFIG)

    @contextmanager
    def _explained(self, verb: str, key: str, delivered: bool = False) -> Iterator[None]:
        try:
            yield
        except (BotoCoreError, ClientError, ValueError) as error:
            request = Request(verb, self._bucket, self._prefix + key, delivered)
            raise explain(error, request) from error

    def read(self, key: str) -> bytes | None:
        with self._explained("read", key):
            return self._get(key)

    def read_whole(self, entry: StoredFile) -> bytes | None:
        with self._explained("read", entry.key, delivered=True):
            return self._get(entry.key, IfMatch=entry.version)

    def read_range(self, entry: StoredFile, start: int, stop: int) -> bytes | None:
        with self._explained("read", entry.key):
            return self._get(entry.key, IfMatch=entry.version, Range=f"bytes={start}-{stop - 1}")

    def _get(self, key: str, **conditions: str) -> bytes | None:
        attempts = _ATTEMPTS
        while True:
            try:
                reply = self._client.get_object(
                    Bucket=self._bucket, Key=self._prefix + key, **conditions
                )
            except ClientError as error:
                if error_code(error) in ("NoSuchKey", "PreconditionFailed"):
                    return None
                raise
            try:
                return reply["Body"].read()
            except BotoCoreError:  # boto3 retries the request, but not a body cut short
                if not (attempts := attempts - 1):
                    raise

    def read_many(self, keys: list[str]) -> list[bytes | None]:
        with ThreadPoolExecutor(8) as threads:
            return list(threads.map(self.read, keys))

    def create(self, key: str, data: bytes) -> bool:
        if not self._probed:
            self.check_conditional_writes()
        # An object that exists may be our own, written by an attempt whose reply was lost.
        return self._put_if_absent(key, data) or self.read(key) == data

    def check_conditional_writes(self) -> None:
        # Once the probe exists, a sound server stores nothing more, so no versions pile up.
        if self.read(PROBE_KEY) is None:
            self._create_probe()
            if self.read(PROBE_KEY) is None:
                raise self._unsafe("rejects")
        if self._put_if_absent(PROBE_KEY, PROBE_TEXT):
            raise self._unsafe("ignores")
        self._probed = True

    def _create_probe(self) -> None:
        self._put_if_absent(PROBE_KEY, PROBE_TEXT)

    def _unsafe(self, verb: str) -> StoreRefused:
        return StoreRefused(
            f"The S3 server for {self.location} {verb} If-None-Match on writes. Without it, two "
            "writers could overwrite each other's ledger events, so OPAL will not write there. "
            "Upgrade the server, check that no proxy drops the header, or use another store."
        )

    def _put_if_absent(self, key: str, data: bytes) -> bool:
        attempts = _ATTEMPTS
        with self._explained("write", key):
            while True:
                try:
                    self._client.put_object(
                        Bucket=self._bucket, Key=self._prefix + key, Body=data, IfNoneMatch="*"
                    )
                    return True
                except ClientError as error:
                    if error_code(error) == "PreconditionFailed":
                        return False
                    if error_code(error) in ("NotImplemented", "501"):
                        raise self._unsafe("rejects") from error
                    attempts -= 1
                    if error_code(error) != "ConditionalRequestConflict" or not attempts:
                        raise
                    time.sleep(0.2)

    def write(self, key: str, data: bytes) -> None:
        with self._explained("write", key):
            self._client.put_object(Bucket=self._bucket, Key=self._prefix + key, Body=data)

    def folders(self) -> list[str]:
        with self._explained("list", ""):
            pages = self._client.get_paginator("list_objects_v2").paginate(
                Bucket=self._bucket, Prefix=self._prefix, Delimiter="/"
            )
            found = [item["Prefix"] for page in pages for item in page.get("CommonPrefixes", [])]
            return [prefix.removeprefix(self._prefix).rstrip("/") for prefix in found]

    def entries(self, prefix: str) -> list[StoredFile]:
        return self._listed(prefix)

    def top_entries(self, prefix: str) -> list[StoredFile]:
        return self._listed(prefix, Delimiter="/")

    def _listed(self, prefix: str, **options: str) -> list[StoredFile]:
        with self._explained("list", prefix):
            pages = self._client.get_paginator("list_objects_v2").paginate(
                Bucket=self._bucket, Prefix=self._prefix + prefix, **options
            )
            return [
                StoredFile(item["Key"].removeprefix(self._prefix), item["Size"], item["ETag"])
                for page in pages
                for item in page.get("Contents", [])
            ]
