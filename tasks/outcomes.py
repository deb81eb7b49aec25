"""What each step came to, in a sentence for its task's log."""

from collections import Counter

from opal_lib.campaign.intake.inbox import InboxPass
from opal_lib.campaign.rounds.drawing import NextRound
from opal_lib.events.types import Analysed, Checked, RoundClosed, RoundDrawn, RowsAdded, Stopped
from opal_lib.inference.tuning import Tuning
from opal_lib.method.fine_tune import FittedModel
from opal_lib.method.optimize_policy import SolvedPolicy

_ANOTHER_WRITER = "Another writer changed the ledger first, so nothing was recorded."


def of_inbox(found: InboxPass) -> str:
    deliveries = [file.delivery for event in found.events for file in event.files if file.delivery]
    counts = sum((Counter(delivery.counts) for delivery in deliveries), Counter[str]())
    rows = "".join(f" Rows {status}: {count:,}." for status, count in sorted(counts.items()))
    return " ".join([f"Files read: {len(deliveries):,}.{rows}", *found.postponed])


def of_checks(event: Checked | None) -> str:
    if event is None:
        return _ANOTHER_WRITER
    return " ".join(f"Suspect: {one.reason}" for one in event.suspicions) or "Nothing is suspect."


def of_new_rows(event: RowsAdded | None) -> str:
    return f"Rows that joined the pool: {event.segment.rows if event and event.segment else 0:,}."


def of_preparation(next_round: NextRound) -> str:
    return (
        f"Round {next_round.number} will ask for {next_round.allowance.size:,} labels. "
        f"Earlier rounds asked for {len(next_round.earlier_rows):,}."
    )


def of_model(models: list[FittedModel]) -> str:
    counts = ", ".join(f"{len(model.held_out):,}" for model in models)
    fitted = f"Fitted on {counts} labels, and scored {len(models[0].forecast):,} rows."
    return " ".join([fitted, *(note for model in models for note in model.forecaster.notes)])


def of_tuning(tunings: list[Tuning]) -> str:
    each = (", ".join(f"{value:.2f}" for value in tuning.lambdas) for tuning in tunings)
    return f"λ, by group: {'; '.join(each)}."


def of_policy(policy: SolvedPolicy) -> str:
    chances = policy.probabilities
    return (
        f"The {policy.curves.kind} policy ({policy.curves.status}) gives {len(chances):,} rows "
        f"probabilities from {chances.min():.3g} to {chances.max():.3g}."
    )


def of_draw(event: RoundDrawn | None) -> str:
    return f"Drew {len(event.ids):,} rows for round {event.round}." if event else _ANOTHER_WRITER


def of_requests(addresses: list[str]) -> str:
    return f"Published {', '.join(addresses)}." if addresses else "There is no new request."


def of_closing(event: RoundClosed | None) -> str:
    if event is None:
        return _ANOTHER_WRITER
    return f"Round {event.round} is closed ({event.cause}), with {event.missing:,} labels missing."


def of_analysis(event: Analysed | None) -> str:
    if event is None:
        return _ANOTHER_WRITER
    found = " ".join(map(str, event.result.intervals)) if event.result else event.problem
    return f"After round {event.round}, with {event.labels:,} labels: {found}"


def of_stop(event: Stopped | None) -> str:
    return f"Stopped early: {event.reason}." if event else _ANOTHER_WRITER
