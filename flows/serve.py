"""Serve both flows from one process, with no work pool."""

import asyncio
import hashlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from uuid import UUID

import httpx
from prefect import get_client
from prefect.deployments.runner import RunnerDeployment
from prefect.exceptions import TerminationSignal
from prefect.runner import Runner
from prefect.types.entrypoint import EntrypointType

from opal_flows.campaign import campaign_flow
from opal_flows.intake import intake_flow
from opal_tasks import passes


@dataclass(frozen=True)
class Service:
    """What `opal serve` was asked to serve, and how."""

    stores: list[str]
    name: str
    every: float
    patience: float
    overdue: float
    dask: str | None

    @property
    def deployment_name(self) -> str:
        """A name for this set of stores, so that two `opal serve` never take each other's runs.

        When the set changes, intake replaces the runs that were left under the old name.
        """
        digest = hashlib.sha256(" ".join(sorted(self.stores)).encode()).hexdigest()
        return f"{self.name}-{digest[:6]}"

    @property
    def campaign_deployment(self) -> str:
        return f"{campaign_flow.name}/{self.deployment_name}"

    @property
    def poll_seconds(self) -> float:
        return min(self.every / 2, 5)

    def deployments(self) -> tuple[RunnerDeployment, RunnerDeployment]:
        """The deployments of the campaign flow and of the intake flow."""
        name, by_module = self.deployment_name, EntrypointType.MODULE_PATH
        campaigns = RunnerDeployment.from_flow(
            campaign_flow, name, parameters={"dask": self.dask}, entrypoint_type=by_module
        )
        intake = RunnerDeployment.from_flow(
            intake_flow,
            name,
            interval=timedelta(seconds=self.every),
            parameters={
                "stores": self.stores,
                "deployment": self.campaign_deployment,
                "patience": self.patience,
                "overdue": self.overdue,
            },
            entrypoint_type=by_module,
        )
        return campaigns, intake


def serve_campaigns(service: Service, watch: Callable[[UUID, UUID], None]) -> None:
    """Return when told to stop. Raise if Prefect stops answering, or loses the deployments.

    `watch` is called every few seconds, with the ids of the campaign and intake deployments.
    """
    with suppress(KeyboardInterrupt, TerminationSignal):
        asyncio.run(_serve(service, watch))


async def _serve(service: Service, watch: Callable[[UUID, UUID], None]) -> None:
    # Intake has a runner of its own, so that busy campaigns cannot keep it waiting. That runner's
    # limit is in this process's memory, so unlike a slot on the server it cannot be leaked.
    for_campaigns = Runner(query_seconds=service.poll_seconds)
    for_intake = Runner(query_seconds=service.poll_seconds, prefetch_seconds=0, limit=1)
    campaigns, intake = service.deployments()
    campaigns_id = await for_campaigns.aadd_deployment(campaigns)
    intake_id = await for_intake.aadd_deployment(intake)

    def look() -> None:
        with get_client(sync_client=True) as client:
            client.read_deployment(intake_id)  # a runner would poll a deleted one for ever
            client.read_deployment(campaigns_id)
            passes.drop_missed_passes(client, intake_id)
        watch(campaigns_id, intake_id)

    async def keep_looking() -> None:
        while True:
            await asyncio.sleep(service.poll_seconds)
            with suppress(httpx.HTTPError):  # the runners end by themselves in a long outage
                await asyncio.to_thread(look)

    async with get_client() as client:
        await client.create_flow_run_from_deployment(intake_id)  # the first pass need not wait
    await asyncio.to_thread(look)
    runners = (for_intake, for_campaigns)
    running = [asyncio.create_task(runner.start()) for runner in runners]
    looking = asyncio.create_task(keep_looking())
    # SIGTERM reaches only one of the runners.
    done, _ = await asyncio.wait([*running, looking], return_when=asyncio.FIRST_COMPLETED)
    looking.cancel()
    for runner, task in zip(runners, running, strict=True):
        if runner.started:
            await runner.astop()
        else:
            task.cancel()
    await asyncio.wait(running)
    done.pop().result()
