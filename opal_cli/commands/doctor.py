"""The command that checks what a deployed campaign depends on, and names the fix for each fault."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from opal_cli.arguments import StoreOption
from opal_cli.commands.findings import Finding
from opal_cli.output import counted, say, shortened
from opal_lib.core.errors import OpalError

if TYPE_CHECKING:
    from opal_lib.store.base import Store


def doctor(
    files: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[FILE...]",
            help="Campaign files, stores, or s3://bucket/*. By default, what is deployed.",
        ),
    ] = None,
    store: StoreOption = None,
) -> None:
    """Check the store, Prefect, the deployments, the worker and MLflow."""
    if store and len(files or []) > 1:
        raise OpalError("--store names one campaign's store. Leave it out for many.")
    failures = 0
    for level, subject, text in _findings(files or ([store] if store else []), store):
        say(f"{level:5} {subject}: {' '.join(text.split())}")
        failures += level == "FAIL"
    say(f"{counted(failures, 'check')} failed." if failures else "No check failed.")
    if failures:
        raise typer.Exit(1)


def _findings(sources: list[str], store: str | None) -> Iterator[Finding]:
    from opal_cli.serve.servers import prefect_server

    addresses: list[str] = []
    for source in sources:
        try:
            addresses.append(_address(source, store))
        except OpalError as error:
            yield Finding("FAIL", "campaign file", str(error))
    named = bool(os.environ.get("PREFECT_API_URL"))
    if not named:
        text = "PREFECT_API_URL is not set. Set it to check a server, its deployments and workers."
        yield Finding("note", "Prefect", text)
    else:
        try:
            with prefect_server() as address:
                from opal_cli.commands import doctor_prefect

                yield Finding("ok", "Prefect", f"{address} answers, and accepts the login.")
                addresses = addresses if sources else doctor_prefect.deployed_stores()
                yield from doctor_prefect.findings(addresses)
        except Exception as error:
            yield Finding("FAIL", "Prefect", str(error))
    for address in addresses:
        yield from _check_address(address)
    if not addresses and not sources:
        yield Finding("note", "store", "Name a campaign file or a store to have it checked.")
    yield _check_mlflow()


def _address(source: str, store: str | None) -> str:
    from opal_lib.config.loading import CampaignFile
    from opal_lib.store.locations import is_pattern, open_store

    if is_pattern(source):
        return source
    if "://" in source or os.path.isdir(source) or source == store:
        return open_store(store or source).location
    return open_store(CampaignFile.read(source).store_location(store)).location


def _attempt(subject: str, check: Callable[[], object], success: str) -> Finding:
    try:
        check()
    except Exception as error:
        return Finding("FAIL", subject, str(error))
    return Finding("ok", subject, success)


def _check_address(address: str) -> Iterator[Finding]:
    from opal_lib.store.locations import expand_locations, open_store

    try:
        stores = [open_store(location) for location in expand_locations(address)]
    except OpalError as error:
        yield Finding("FAIL", "store", str(error))
        return
    if not stores:
        yield Finding("note", "store", f"No campaign has started under {address}.")
    for store in stores:
        yield from _check_store(store)


def _check_store(store: "Store") -> Iterator[Finding]:
    from opal_lib.store.base import PERMISSIONS

    place = shortened(store.location)
    held = f"{place} can be listed, read and written."
    found = [_attempt("permissions", partial(store.check_permission, p), held) for p in PERMISSIONS]
    if denied := [finding for finding in dict.fromkeys(found) if finding.level == "FAIL"]:
        yield from denied
        return
    yield found[0]
    refuses = f"{place} refuses to create an object twice."
    yield _attempt("conditional writes", store.check_conditional_writes, refuses)
    yield from _check_campaign(store, place)


def _check_campaign(store: "Store", place: str) -> Iterator[Finding]:
    from opal_lib.campaign import heartbeat
    from opal_lib.events.log import EventLog

    try:
        log = EventLog(store)
    except Exception as error:
        yield Finding("FAIL", "store", str(error))
        return
    if not log.started:
        yield Finding("note", "store", f"No campaign has started in {place}. Run `opal start`.")
        return
    yield Finding("ok", "store", f"{place} has {counted(len(log.events), 'event')}, all intact.")
    if log.state.complete:
        return
    if (last := heartbeat.read(store)) is None:
        yield Finding("note", "intake", f"No deployed intake has looked at {place} yet.")
    elif not last.is_fresh:
        text = (
            f"Nothing has served {place} since {last.time:%Y-%m-%d %H:%M} UTC, when "
            f"{last.deployment} did. Start `opal serve` or the worker again, or use `opal run`."
        )
        yield Finding("FAIL", "intake", text)
    elif last.problem:
        yield Finding("FAIL", "intake", f"{place} is stalled. {last.problem}")
    else:
        yield Finding("ok", "intake", f"{place} is served by {last.deployment}.")


def _check_mlflow() -> Finding:
    from opal_tasks.mlflow import access

    where = access.without_password(access.tracking_uri())
    if (file := access.database_file()) and not file.exists():
        text = f"The first run will create {where}. Workers need a shared MLFLOW_TRACKING_URI."
        return Finding("note", "MLflow", text)
    try:
        access.connect().search_experiments(max_results=1)
    except Exception as error:
        fix = "Start it, or correct MLFLOW_TRACKING_URI. Campaigns go on meanwhile."
        return Finding("FAIL", "MLflow", f"{access.describe_failure(error)} {fix}")
    return Finding("ok", "MLflow", f"{where} answers.")
