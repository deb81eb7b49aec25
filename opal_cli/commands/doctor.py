"""`opal doctor`: check what a deployed campaign depends on, and name the fix for each fault."""

import os
import shlex
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Annotated, Literal, NamedTuple

import typer

from opal_cli.arguments import StoreOption, is_store
from opal_cli.output import one_line, say, shortened
from opal_lib.core.errors import OpalError, counted

if TYPE_CHECKING:
    from prefect.client.orchestration import SyncPrefectClient
    from prefect.client.schemas.responses import DeploymentResponse

    from opal_lib.events.log import EventLog
    from opal_lib.store.base import Store

_DEPLOY = "prefect deploy --all --prefect-file deployments/process.yaml"


class Diagnosis(NamedTuple):
    """What one check found."""

    level: Literal["ok", "note", "FAIL"]
    subject: str
    text: str  # for a failure, the cause and the fix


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
    for level, subject, text in _diagnoses(files or ([store] if store else []), store):
        say(f"{level:5} {subject}: {one_line(text)}")
        failures += level == "FAIL"
    say(f"{counted(failures, 'check')} failed." if failures else "No check failed.")
    if failures:
        raise typer.Exit(1)


def _diagnoses(sources: list[str], store: str | None) -> Iterator[Diagnosis]:
    from opal_cli.serve.servers import prefect_server

    addresses: list[str] = []
    for source in sources:
        try:
            addresses.append(_address(source, store))
        except OpalError as error:
            yield Diagnosis("FAIL", "campaign file", str(error))
    if not os.environ.get("PREFECT_API_URL"):
        text = "PREFECT_API_URL is not set. Set it to check a server, its deployments and workers."
        yield Diagnosis("note", "Prefect", text)
    else:
        try:
            with prefect_server() as address:
                yield Diagnosis("ok", "Prefect", f"{address} answers, and accepts the login.")
                addresses = addresses if sources else _deployed_stores()
                yield from _check_prefect(addresses)
        except Exception as error:
            yield Diagnosis("FAIL", "Prefect", str(error))
    for address in addresses:
        yield from _check_address(address)
    if not addresses and not sources:
        yield Diagnosis("note", "store", "Name a campaign file or a store to have it checked.")
    yield _check_mlflow()


def _address(source: str, store: str | None) -> str:
    from opal_lib.config.loading import CampaignFile
    from opal_lib.store.locations import is_pattern, open_store

    if is_pattern(source):
        return source
    if is_store(source) or source == store:
        return open_store(store or source).location
    return open_store(CampaignFile.read(source).store_location(store)).location


def _deployed_stores() -> list[str]:
    from prefect import get_client

    from opal_tasks import deployments

    with get_client(sync_client=True) as client:
        in_use = deployments.in_use(deployments.intake_deployments(client))
    return list(dict.fromkeys(store for one in in_use for store in deployments.stores_of(one)))


def _check_prefect(addresses: list[str]) -> Iterator[Diagnosis]:
    from prefect import get_client

    from opal_tasks import deployments

    with get_client(sync_client=True) as client:
        intakes = deployments.intake_deployments(client)
        chosen = {} if addresses else {one.id: one for one in deployments.in_use(intakes)}
        if not intakes and not addresses:
            yield Diagnosis("FAIL", "deployment", f"OPAL is not deployed. Run: {_DEPLOY}")
        for address in addresses:
            if intake := deployments.intake_for(intakes, address):
                chosen[intake.id] = intake
            else:
                fix = f"Run `opal serve`, or: OPAL_STORES={shlex.quote(address)} {_DEPLOY}"
                yield Diagnosis("FAIL", "deployment", f"No intake watches {address}. {fix}")
        for intake in chosen.values():
            yield from _check_deployments(client, intake)
        if not any(one.enabled for one in client.read_automations_by_name("opal-notify")):
            yield Diagnosis("note", "alerts", "None is set up. deployments/notify.py does that.")


def _check_deployments(
    client: "SyncPrefectClient", intake: "DeploymentResponse"
) -> Iterator[Diagnosis]:
    from opal_tasks import deployments

    name, both = f"{deployments.INTAKE_FLOW}/{intake.name}", [intake]
    problems = list(_problems_of_intake(client, intake, name))
    if target := intake.parameters.get("deployment"):
        try:
            both.append(deployments.named(client, target))
        except OpalError as error:
            problems.append(str(error))
    else:
        problems.append(f"{name} starts no runs. Set its `deployment` parameter.")
    for problem in problems:
        yield Diagnosis("FAIL", "deployment", problem)
    if not problems:
        yield Diagnosis("ok", "deployment", f"{name} is scheduled, and starts runs of {target}.")
    yield from dict.fromkeys(_check_worker(client, one) for one in both)


def _problems_of_intake(
    client: "SyncPrefectClient", intake: "DeploymentResponse", name: str
) -> Iterator[str]:
    from prefect.client.schemas import StateType

    from opal_tasks import deployments, runs

    if deployments.is_paused(intake):
        served = intake.work_pool_name is None
        fix = "Start `opal serve` again" if served else "Resume it and its schedule in Prefect's UI"
        yield f"{name} is paused, or has no active schedule. {fix}."
    if (limit := intake.global_concurrency_limit) and limit.active_slots >= limit.limit:
        patience = deployments.patience_of(intake)
        holders = runs.deployment_runs(client, intake.id, StateType.PENDING, StateType.RUNNING)
        # Read again, in case a pass ended between the two requests.
        again = client.read_global_concurrency_limit_by_name(limit.name)
        if again.active_slots and all(runs.is_unresponsive(run, patience) for run in holders):
            yield (
                f"A pass that was killed still holds the slot of {name}, so every other is "
                "cancelled. Deploy again from this release's file, which frees it."
            )
    for last in runs.deployment_runs(
        client, intake.id, StateType.COMPLETED, StateType.FAILED, StateType.CRASHED, limit=1
    ):
        if last.state and not last.state.is_completed():
            yield f"The last pass of {name} did not succeed. {last.state.message}"


def _check_worker(client: "SyncPrefectClient", deployment: "DeploymentResponse") -> Diagnosis:
    from opal_tasks import deployments

    if (pool := deployment.work_pool_name) is None:
        if deployments.is_polled(deployment):
            return Diagnosis("ok", "worker", f"`opal serve` takes the runs of {deployment.name}.")
        text = f"Nothing takes the runs of {deployment.name}. Start `opal serve` again."
        return Diagnosis("FAIL", "worker", text)
    quoted = shlex.quote(pool)
    if client.read_work_pool(pool).is_paused:
        text = f"The work pool {pool} is paused. Run: prefect work-pool resume {quoted}"
    elif deployment.work_queue_id and client.read_work_queue(deployment.work_queue_id).is_paused:
        text = f"The queue {deployment.work_queue_name} of {pool} is paused. Resume it in the UI."
    elif not deployments.is_polled(deployment):
        text = f"No worker polls the work pool {pool}. Run: prefect worker start --pool {quoted}"
    else:
        return Diagnosis("ok", "worker", f"A worker polls the work pool {pool}.")
    return Diagnosis("FAIL", "worker", text)


def _attempt(subject: str, check: Callable[[], object], success: str) -> Diagnosis:
    try:
        check()
    except Exception as error:
        return Diagnosis("FAIL", subject, str(error))
    return Diagnosis("ok", subject, success)


def _check_address(address: str) -> Iterator[Diagnosis]:
    from opal_lib.store.locations import expand_locations, open_store

    try:
        stores = [open_store(location) for location in expand_locations(address)]
    except OpalError as error:
        yield Diagnosis("FAIL", "store", str(error))
        return
    if not stores:
        yield Diagnosis("note", "store", f"No campaign has started under {address}.")
    for store in stores:
        yield from _check_store(store)


def _check_store(store: "Store") -> Iterator[Diagnosis]:
    from opal_lib.store.base import PERMISSIONS

    place = shortened(store.location)
    held = f"{place} can be listed, read and written."
    found = [_attempt("permissions", partial(store.check_permission, p), held) for p in PERMISSIONS]
    if denied := [one for one in dict.fromkeys(found) if one.level == "FAIL"]:
        yield from denied
        return
    yield found[0]
    refuses = f"{place} refuses to create an object twice."
    yield _attempt("conditional writes", store.check_conditional_writes, refuses)
    yield from _check_campaign(store, place)


def _check_campaign(store: "Store", place: str) -> Iterator[Diagnosis]:
    from opal_lib.campaign import heartbeat
    from opal_lib.events.log import EventLog

    try:
        log = EventLog(store)
    except Exception as error:
        yield Diagnosis("FAIL", "store", str(error))
        return
    if not log.started:
        yield Diagnosis("note", "store", f"No campaign has started in {place}. Run `opal start`.")
        return
    yield Diagnosis("ok", "store", f"{place} has {counted(len(log.events), 'event')}, all intact.")
    yield from _check_inbox(log)
    if log.state.complete:
        return
    if (last := heartbeat.read(store)) is None:
        yield Diagnosis("note", "intake", f"No deployed intake has looked at {place} yet.")
    elif not last.is_fresh:
        text = (
            f"Nothing has served {place} since {last.time:%Y-%m-%d %H:%M} UTC, when "
            f"{last.deployment} did. Start `opal serve` or the worker again, or use `opal run`."
        )
        yield Diagnosis("FAIL", "intake", text)
    elif last.problem:
        yield Diagnosis("FAIL", "intake", f"{place} is stalled. {last.problem}")
    else:
        yield Diagnosis("ok", "intake", f"{place} is served by {last.deployment}.")


def _check_inbox(log: "EventLog") -> Iterator[Diagnosis]:
    """A copy in progress is no fault, until it keeps an overdue round open."""
    from opal_lib.campaign import schedule
    from opal_lib.campaign.intake.inbox import obstacles

    try:
        found = list(obstacles(log.store, log.state))
    except OpalError as error:
        yield Diagnosis("FAIL", "inbox", str(error))
        return
    is_overdue = schedule.overdue_round(log.state) is not None
    for text, may_pass in found:
        yield Diagnosis("note" if may_pass and not is_overdue else "FAIL", "inbox", text)


def _check_mlflow() -> Diagnosis:
    from opal_tasks.mlflow import connection

    where = connection.shown_uri()
    if (file := connection.database_file()) and not file.exists():
        text = f"The first run will create {where}. Workers need a shared MLFLOW_TRACKING_URI."
        return Diagnosis("note", "MLflow", text)
    try:
        connection.connect().search_experiments(max_results=1)
    except Exception as error:
        fix = "Start it, or correct MLFLOW_TRACKING_URI. Campaigns go on meanwhile."
        return Diagnosis("FAIL", "MLflow", f"{connection.describe_failure(error)} {fix}")
    return Diagnosis("ok", "MLflow", f"{where} answers.")
