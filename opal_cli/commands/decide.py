"""Commands that put a user's decision into the ledger."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from opal_cli.arguments import Reason, Source, StoreOption, existing_campaign
from opal_cli.output import say, warn
from opal_lib.core.errors import counted, listed

if TYPE_CHECKING:
    from opal_lib.campaign.intake.delivery_decisions import Outcome
    from opal_lib.campaign.stored import StoredCampaign
    from opal_lib.events.types import DeliveryDecision

_NO_REASON = "by command, with no reason given"
_T = TypeVar("_T")

Author = Annotated[
    str | None,
    typer.Option(
        "--author",
        metavar="NAME",
        help="Who decides, for the ledger. The default is OPAL_AUTHOR, or your login name.",
    ),
]
InboxFile = Annotated[
    str, typer.Argument(metavar="INBOX_FILE", help="Its name in the inbox, or its path.")
]
DeliveryNumber = Annotated[
    int | None,
    typer.Option("--delivery", metavar="NUMBER", help="Which one, if the file has held several."),
]
DryRun = Annotated[
    bool, typer.Option("--dry-run", help="Say what would change, and stop. It needs no reason.")
]


@contextmanager
def _deciding(file: str, store: str | None, author: str | None) -> Iterator["StoredCampaign"]:
    """The campaign, with any edits to its file recorded under the same author."""
    from opal_lib.events.authors import attributed

    with attributed(author):
        yield existing_campaign(file, store, adopt=True)


def _conclude(campaign: "StoredCampaign", done: str) -> None:
    """Say what was `done`, update the interval and MLflow, and show the status."""
    from opal_cli.status import say_status
    from opal_lib.campaign.algorithm import update_interval
    from opal_lib.campaign.steps import Steps
    from opal_tasks.mlflow.record import try_to_record

    say(done)
    update_interval(Steps(campaign))
    say_status(campaign.store, campaign.state)
    if problem := try_to_record(campaign.log):
        warn(problem)


def resolve(
    file: Source,
    row_id: Annotated[str, typer.Argument(metavar="ID")],
    value: Annotated[
        str, typer.Argument(metavar="VALUE", help='As the lab would write it, or "failed".')
    ],
    reason: Reason,
    store: StoreOption = None,
    label: Annotated[str | None, typer.Option(help="Its column, if there are several.")] = None,
    author: Author = None,
) -> None:
    """Settle one row's result: end a conflict, or correct a label."""
    from opal_lib.campaign import decisions

    with _deciding(file, store, author) as campaign:
        event = decisions.resolve(campaign.log, row_id, value, reason, label)
    assert event is not None
    kind = campaign.state.design.labels[event.label_number]
    now = "failed" if event.label is None else kind.exported(event.label)
    _conclude(campaign, f"The label of {event.id} is now {now}.")


def _asking_which(act: Callable[[int | None], _T], number: int | None) -> _T:
    """If the file has held several deliveries, ask at a terminal. Elsewhere that is an error."""
    from opal_lib.campaign.intake.delivery_decisions import UnclearDelivery

    try:
        return act(number)
    except UnclearDelivery as unclear:
        if not (unclear.numbers and sys.stdin and sys.stdin.isatty()):
            raise
        say(unclear.question)
        while (number := typer.prompt("Which number", type=int)) not in unclear.numbers:
            say(f"Choose one of {', '.join(map(str, unclear.numbers))}, or press Ctrl-C.")
    return act(number)


def approve(
    file: Source,
    inbox_file: Annotated[
        str | None,
        typer.Argument(metavar="[INBOX_FILE]", help="The default is every layout that needs it."),
    ] = None,
    reason: Reason = _NO_REASON,
    store: StoreOption = None,
    author: Author = None,
) -> None:
    """Accept how a new layout of the lab's files is read. Results that waited then count."""
    from opal_lib.campaign.intake import delivery_decisions

    with _deciding(file, store, author) as campaign:
        layouts = delivery_decisions.approve(campaign.log, inbox_file, reason)
    names = listed(dict.fromkeys(name for layout in layouts for name in layout.files))
    _conclude(
        campaign, f"The layout of {names} is approved." if names else "No layout needs approval."
    )


def confirm(
    file: Source,
    reason: Reason,
    inbox_file: Annotated[
        str | None,
        typer.Argument(metavar="[INBOX_FILE]", help="The default is all that is suspect."),
    ] = None,
    delivery: DeliveryNumber = None,
    store: StoreOption = None,
    author: Author = None,
) -> None:
    """Vouch for a suspect delivery. If two disagree, this says that both are right."""
    from opal_lib.campaign.intake import delivery_decisions

    with _deciding(file, store, author) as campaign:
        act = partial(delivery_decisions.confirm, campaign.log, inbox_file, reason)
        event = _asking_which(act, delivery)
    if event is None:
        return _conclude(campaign, f"{inbox_file} is confirmed already.")
    names = listed(name.removeprefix("inbox/") for name in event.inbox_files)
    return _conclude(
        campaign, f"The results {f'of {names}' if names else 'in doubt'} are confirmed."
    )


def withdraw(
    file: Source,
    inbox_file: InboxFile,
    reason: Reason = "",
    delivery: DeliveryNumber = None,
    dry_run: DryRun = False,
    store: StoreOption = None,
    author: Author = None,
) -> None:
    """Take one delivery's labels out of use. A corrected file then applies."""
    from opal_lib.campaign.intake import delivery_decisions

    with _deciding(file, store, author) as campaign:
        act = partial(delivery_decisions.withdraw, campaign.log, inbox_file)
        if not (event := _after_preview(act, reason, delivery, dry_run)):
            return
    answered = sum(map(campaign.state.answered, event.ids))
    sources = {d.file or "Python" for r in event.readings if (d := r.delivery) and d.accepted}
    others = f", from {listed(sorted(sources), 3)}" if sources else ""
    _conclude(
        campaign,
        f"That delivery is withdrawn. Of its {counted(len(event.ids), 'row')}, {answered:,} have "
        f"a result{others}. `opal reinstate` reverses this.",
    )


def reinstate(
    file: Source,
    inbox_file: InboxFile,
    reason: Reason = "",
    delivery: DeliveryNumber = None,
    dry_run: DryRun = False,
    store: StoreOption = None,
    author: Author = None,
) -> None:
    """Reverse a withdrawal: put the delivery's labels back into use."""
    from opal_lib.campaign.intake import delivery_decisions

    with _deciding(file, store, author) as campaign:
        act = partial(delivery_decisions.reinstate, campaign.log, inbox_file)
        if not _after_preview(act, reason, delivery, dry_run):
            return
    _conclude(campaign, "That delivery is in use again.")


def _after_preview(
    act: Callable[[str, int | None, bool], "Outcome"],
    reason: str,
    number: int | None,
    dry_run: bool,
) -> "DeliveryDecision | None":
    """Say what a decision will do to the labels, and then record it unless this is a dry run."""
    from opal_lib.campaign.decisions import stated

    reason = reason if dry_run else stated(reason)
    number, preview = _asking_which(lambda chosen: (chosen, act(reason, chosen, True)), number)
    say(preview.summary)
    if dry_run:
        say("This was a dry run, so nothing is decided.")
        return None
    # A file that comes meanwhile must not change which delivery is meant.
    numbers = preview.event.deliveries or []
    return act(reason, numbers[0] if len(numbers) == 1 else number, False).event


def close(
    file: Source, reason: Reason = _NO_REASON, store: StoreOption = None, author: Author = None
) -> None:
    """Close the oldest open round without its missing labels."""
    from opal_lib.campaign import decisions
    from opal_lib.campaign.intake import inbox

    with _deciding(file, store, author) as campaign:
        inbox.read_inbox(campaign.log)
        decisions.close_round(campaign.log, reason)
    _conclude(campaign, "The round is closed. Labels that come late will still count.")


def stop(
    file: Source, reason: Reason = _NO_REASON, store: StoreOption = None, author: Author = None
) -> None:
    """Draw no more rounds."""
    from opal_lib.campaign import decisions

    with _deciding(file, store, author) as campaign:
        decisions.stop(campaign.log, reason)
    waiting = " The open round is still awaited; `opal close` gives up on it."
    _conclude(
        campaign, "No more rounds will be drawn." + waiting * bool(campaign.state.open_rounds)
    )


def budget(
    file: Source,
    labels: Annotated[int, typer.Argument(metavar="LABELS", help="The new total.")],
    reason: Reason = _NO_REASON,
    store: StoreOption = None,
    author: Author = None,
) -> None:
    """Change the budget. A campaign that is complete or stopped goes on."""
    from opal_lib.campaign import decisions

    with _deciding(file, store, author) as campaign:
        warnings = decisions.set_budget(campaign.log, labels, reason)
    for warning in warnings:
        warn(warning)
    _conclude(campaign, f"The budget is now {labels:,}.")


def complete_pool(
    file: Source, store: StoreOption = None, reason: Reason = _NO_REASON, author: Author = None
) -> None:
    """Declare that a growing pool will get no more rows."""
    from opal_lib.campaign import decisions
    from opal_lib.campaign.start import pool_growth

    with _deciding(file, store, author) as campaign:
        pool_growth.add_rows(campaign)
        decisions.complete_pool(campaign.log, reason)
    _conclude(campaign, f"The pool is complete, with {campaign.state.pool_size:,} rows.")
