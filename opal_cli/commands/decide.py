"""Commands that put a user's decision into the ledger."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated

import typer

from opal_cli.arguments import Reason, Source, StoreOption, existing_campaign
from opal_cli.output import say, warn
from opal_lib.core.errors import counted, listed

if TYPE_CHECKING:
    from opal_lib.campaign.stored import StoredCampaign

_NO_REASON = "by command, with no reason given"

Author = Annotated[
    str | None,
    typer.Option(
        "--author",
        metavar="NAME",
        help="Who decides, for the ledger. The default is OPAL_AUTHOR, or your login name.",
    ),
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


def confirm(
    file: Source,
    reason: Reason,
    inbox_file: Annotated[
        str | None,
        typer.Argument(metavar="[INBOX_FILE]", help="The default is all that is suspect."),
    ] = None,
    store: StoreOption = None,
    author: Author = None,
) -> None:
    """Vouch for a suspect delivery. If two disagree, this says that both are right."""
    from opal_lib.campaign.intake import inbox

    with _deciding(file, store, author) as campaign:
        event = inbox.confirm(campaign.log, inbox_file, reason)
    if event is None:
        return _conclude(campaign, f"{inbox_file} is confirmed already.")
    names = listed(name.removeprefix("inbox/") for name in event.inbox_files)
    return _conclude(
        campaign, f"The results {f'of {names}' if names else 'in doubt'} are confirmed."
    )


def withdraw(
    file: Source,
    inbox_file: Annotated[
        str, typer.Argument(metavar="INBOX_FILE", help="Its name in the inbox, or its path.")
    ],
    reason: Reason,
    store: StoreOption = None,
    author: Author = None,
) -> None:
    """Take one delivery's labels out of use. A corrected file then applies."""
    from opal_lib.campaign.intake import inbox

    with _deciding(file, store, author) as campaign:
        event, state = inbox.withdraw(campaign.log, inbox_file, reason), campaign.state
    answered = sum(map(state.answered, event.ids))
    name = event.file.removeprefix("inbox/")
    done = f"The results of {name} are withdrawn."
    if event.file in state.current_versions():
        done = f"The earlier results of {name} are withdrawn, and what it holds now applies."
    sources = {d.file or "Python" for r in event.readings if (d := r.delivery) and d.accepted}
    others = f", from {listed(sorted(sources), 3)}" if sources else ""
    _conclude(
        campaign,
        f"{done} Of its {counted(len(event.ids), 'row')}, {answered:,} have a result{others}.",
    )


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
