"""Find OPAL's deployments, and tell whether a worker takes their runs."""

from contextlib import suppress
from datetime import UTC, datetime

from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.filters import FlowFilter, FlowFilterName
from prefect.client.schemas.responses import DeploymentResponse
from prefect.exceptions import ObjectNotFound

from opal_lib.core.errors import OpalError
from opal_lib.store.locations import covers
from opal_tasks.runs import PATIENCE_SECONDS

INTAKE_FLOW = "opal-intake"
# A worker polls every 15 seconds or sooner, but the server notes that only twice a minute.
_POLL_SECONDS = 90


def named(client: SyncPrefectClient, name: str) -> DeploymentResponse:
    try:
        return client.read_deployment_by_name(name)
    except (ObjectNotFound, ValueError) as error:
        raise OpalError(
            f"Prefect has no deployment called {name}. Deploy it again, or correct the name "
            "in the intake deployment's parameters."
        ) from error


def is_polled(deployment: DeploymentResponse) -> bool:
    """Whether a worker, or `opal serve`, has lately asked for this deployment's runs."""
    polled = deployment.last_polled
    return polled is not None and (datetime.now(UTC) - polled).total_seconds() < _POLL_SECONDS


def is_paused(deployment: DeploymentResponse) -> bool:
    return deployment.paused or not any(schedule.active for schedule in deployment.schedules)


def intake_deployments(client: SyncPrefectClient) -> list[DeploymentResponse]:
    """Every intake deployment: the polled ones first, and otherwise the newest first."""
    flows = FlowFilter(name=FlowFilterName(any_=[INTAKE_FLOW]))
    found: list[DeploymentResponse] = []
    while page := client.read_deployments(flow_filter=flows, offset=len(found)):
        found += page
    return sorted(found, key=lambda one: (is_polled(one), str(one.updated)), reverse=True)


def in_use(intakes: list[DeploymentResponse]) -> list[DeploymentResponse]:
    """Leave out what an earlier `opal serve` left behind, unless there is nothing else."""
    return [one for one in intakes if one.work_pool_name or is_polled(one)] or intakes[:1]


def stores_of(intake: DeploymentResponse) -> list[str]:
    stores = intake.parameters.get("stores")
    return [str(store) for store in stores] if isinstance(stores, list) else []


def patience_of(intake: DeploymentResponse) -> float:
    return float(intake.parameters.get("patience", PATIENCE_SECONDS))


def intake_for(intakes: list[DeploymentResponse], address: str) -> DeploymentResponse | None:
    """The first deployment that watches this store or pattern, preferring one that is active."""
    return min((one for one in intakes if _watches(one, address)), key=is_paused, default=None)


def _watches(intake: DeploymentResponse, location: str) -> bool:
    for pattern in stores_of(intake):
        with suppress(OpalError):  # a mistake in one address says nothing about the others
            if covers(pattern, location):
                return True
    return False
