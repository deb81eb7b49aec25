"""The checks of `opal doctor` that look at Prefect's deployments and workers."""

import shlex
from collections.abc import Iterator

from prefect import get_client
from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas import StateType
from prefect.client.schemas.responses import DeploymentResponse

from opal_cli.commands.findings import Finding
from opal_lib.core.errors import OpalError
from opal_tasks import deployments, runs

_DEPLOY = "prefect deploy --all --prefect-file deployments/process.yaml"


def deployed_stores() -> list[str]:
    with get_client(sync_client=True) as client:
        in_use = _in_use(deployments.intake_deployments(client))
    return list(dict.fromkeys(store for one in in_use for store in deployments.stores_of(one)))


def _in_use(intakes: list[DeploymentResponse]) -> list[DeploymentResponse]:
    """Leaves out what an earlier `opal serve` left behind, unless there is nothing else."""
    return [one for one in intakes if one.work_pool_name or deployments.is_polled(one)] or intakes[
        :1
    ]


def findings(addresses: list[str]) -> Iterator[Finding]:
    with get_client(sync_client=True) as client:
        intakes = deployments.intake_deployments(client)
        chosen = {} if addresses else {one.id: one for one in _in_use(intakes)}
        if not intakes and not addresses:
            yield Finding("FAIL", "deployment", f"OPAL is not deployed. Run: {_DEPLOY}")
        for address in addresses:
            if intake := deployments.intake_for(intakes, address):
                chosen[intake.id] = intake
            else:
                fix = f"Run `opal serve`, or: OPAL_STORES={shlex.quote(address)} {_DEPLOY}"
                yield Finding("FAIL", "deployment", f"No intake watches {address}. {fix}")
        for intake in chosen.values():
            yield from _check_deployments(client, intake)
        if not any(one.enabled for one in client.read_automations_by_name("opal-notify")):
            yield Finding("note", "alerts", "None is set up. deployments/notify.py does that.")


def _check_deployments(client: SyncPrefectClient, intake: DeploymentResponse) -> Iterator[Finding]:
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
        yield Finding("FAIL", "deployment", problem)
    if not problems:
        yield Finding("ok", "deployment", f"{name} is scheduled, and starts runs of {target}.")
    yield from dict.fromkeys(_check_worker(client, one) for one in both)


def _problems_of_intake(
    client: SyncPrefectClient, intake: DeploymentResponse, name: str
) -> Iterator[str]:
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


def _check_worker(client: SyncPrefectClient, deployment: DeploymentResponse) -> Finding:
    if (pool := deployment.work_pool_name) is None:
        if deployments.is_polled(deployment):
            return Finding("ok", "worker", f"`opal serve` takes the runs of {deployment.name}.")
        text = f"Nothing takes the runs of {deployment.name}. Start `opal serve` again."
        return Finding("FAIL", "worker", text)
    quoted = shlex.quote(pool)
    if client.read_work_pool(pool).is_paused:
        text = f"The work pool {pool} is paused. Run: prefect work-pool resume {quoted}"
    elif deployment.work_queue_id and client.read_work_queue(deployment.work_queue_id).is_paused:
        text = f"The queue {deployment.work_queue_name} of {pool} is paused. Resume it in the UI."
    elif not deployments.is_polled(deployment):
        text = f"No worker polls the work pool {pool}. Run: prefect worker start --pool {quoted}"
    else:
        return Finding("ok", "worker", f"A worker polls the work pool {pool}.")
    return Finding("FAIL", "worker", text)
