"""Make a step of a campaign into a Prefect task, and sum up its result in the task's log."""

from collections import Counter
from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, Any, TypeVar, cast

from prefect import Task, get_run_logger
from prefect.cache_policies import NO_CACHE
from prefect.states import State

from opal_lib.core.errors import StoreError
from opal_lib.events.log import EventLog
from opal_lib.events.types import Analysed, Checked, RoundClosed, RoundDrawn, RowsAdded, Stopped
from opal_tasks import announcements
from opal_tasks.mlflow.record import try_to_record

if TYPE_CHECKING:
    from opal_lib.campaign.intake.inbox import InboxPass
    from opal_lib.campaign.rounds.drawing import NextRound
    from opal_lib.inference.tuning import Tuning
    from opal_lib.method.fine_tune import FittedModel
    from opal_lib.method.optimize_policy import SolvedPolicy
    from opal_lib.pool.pool import Pool

Step = TypeVar("Step", bound=Callable[..., Any])
_ANOTHER_WRITER = "Another writer changed the ledger first, so nothing was recorded."


def _store_failed(task: Any, run: Any, state: State) -> bool:
    """Retry only a store's passing failure, and not a user's mistake or a missing permission."""
    return isinstance(state.data, StoreError) and state.data.transient


def as_task(step: Step, run_name: str, describe: Callable[[Any], str] | None = None) -> Step:
    """`step` as a task that is tried again if the store fails.

    Args:
        step: A function or a method. It must be safe to run twice.
        run_name: What the UI calls a run of it. It may use the step's arguments, as a format.
        describe: Puts the step's result into words, for the run's log.
    """

    @wraps(step)
    def logged(*arguments: Any, **options: Any) -> Any:
        result = step(*arguments, **options)
        if describe is not None:
            get_run_logger().info("%s", describe(result))
        return result

    task = Task(
        logged,
        task_run_name=run_name,
        retries=3,
        retry_delay_seconds=[1, 3, 10],
        retry_condition_fn=_store_failed,
        cache_policy=NO_CACHE,
        persist_result=False,
    )

    # A plain function, so that in a class it binds `self` as any method does.
    @wraps(step)
    def run(*arguments: Any, **options: Any) -> Any:
        return task(*arguments, **options)

    return cast(Step, run)


def _record(log: EventLog, pool: "Pool | None" = None) -> None:
    if problem := try_to_record(log, pool):
        get_run_logger().warning("%s", problem)


announce = as_task(announcements.announce, "announce in Prefect")
record = as_task(_record, "record in MLflow")


def describe_inbox(found: "InboxPass") -> str:
    deliveries = [file.delivery for event in found.events for file in event.files if file.delivery]
    counts = sum((Counter(delivery.counts) for delivery in deliveries), Counter[str]())
    rows = "".join(f" Rows {status}: {count:,}." for status, count in sorted(counts.items()))
    return " ".join([f"Files read: {len(deliveries):,}.{rows}", *found.postponed])


def describe_checks(event: Checked | None) -> str:
    if event is None:
        return _ANOTHER_WRITER
    return " ".join(f"Suspect: {one.reason}" for one in event.suspicions) or "Nothing is suspect."


def describe_new_rows(event: RowsAdded | None) -> str:
    return f"Rows that joined the pool: {event.segment.rows if event and event.segment else 0:,}."


def describe_preparation(next_round: "NextRound") -> str:
    return (
        f"Round {next_round.number} will ask for {next_round.allowance.size:,} labels. "
        f"Earlier rounds asked for {len(next_round.earlier_rows):,}."
    )


def describe_model(models: list["FittedModel"]) -> str:
    counts = ", ".join(f"{len(model.held_out):,}" for model in models)
    fitted = f"Fitted on {counts} labels, and scored {len(models[0].forecast):,} rows."
    return " ".join([fitted, *(note for model in models for note in model.forecaster.notes)])


def describe_tuning(tunings: list["Tuning"]) -> str:
    each = (", ".join(f"{value:.2f}" for value in tuning.lambdas) for tuning in tunings)
    return f"λ, by group: {'; '.join(each)}."


def describe_policy(policy: "SolvedPolicy") -> str:
    chances = policy.probabilities
    return (
        f"The {policy.curves.kind} policy ({policy.curves.status}) gives {len(chances):,} rows "
        f"probabilities from {chances.min():.3g} to {chances.max():.3g}."
    )


def describe_draw(event: RoundDrawn | None) -> str:
    return f"Drew {len(event.ids):,} rows for round {event.round}." if event else _ANOTHER_WRITER


def describe_requests(addresses: list[str]) -> str:
    return f"Published {', '.join(addresses)}." if addresses else "There is no new request."


def describe_closing(event: RoundClosed | None) -> str:
    if event is None:
        return _ANOTHER_WRITER
    return f"Round {event.round} is closed ({event.cause}), with {event.missing:,} labels missing."


def describe_analysis(event: Analysed | None) -> str:
    if event is None:
        return _ANOTHER_WRITER
    found = " ".join(map(str, event.result.intervals)) if event.result else event.problem
    return f"After round {event.round}, with {event.labels:,} labels: {found}"


def describe_stop(event: Stopped | None) -> str:
    return f"Stopped early: {event.reason}." if event else _ANOTHER_WRITER
