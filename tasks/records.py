"""The tasks that bring Prefect's events and MLflow's record up to date with the ledger."""

from typing import TYPE_CHECKING

from prefect import get_run_logger

from opal_lib.events.log import EventLog
from opal_tasks import prefect_events
from opal_tasks.mlflow.record import try_to_record
from opal_tasks.steps import as_task

if TYPE_CHECKING:
    from opal_lib.pool.pool import Pool


def _record(log: EventLog, pool: "Pool | None" = None) -> None:
    if problem := try_to_record(log, pool):
        get_run_logger().warning("%s", problem)


announce = as_task(prefect_events.announce, "announce in Prefect")
record = as_task(_record, "record in MLflow")
