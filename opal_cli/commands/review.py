"""Commands that show or check a campaign, and add nothing to its ledger."""

from pathlib import Path
from typing import Annotated

import typer

from opal_cli.arguments import Json, Source, StoreOption, existing_campaign
from opal_cli.output import say, warn
from opal_lib.core.errors import OpalError, counted


def status(
    files: Annotated[
        list[str],
        typer.Argument(metavar="FILE...", help="Campaign files, stores, or s3://bucket/*."),
    ],
    store: StoreOption = None,
    as_json: Json = False,
) -> None:
    """Show the interval so far, what is outstanding, and what was held, or a table of many."""
    from opal_cli.status import show_many, show_one
    from opal_lib.store.locations import is_pattern

    if len(files) == 1 and not is_pattern(files[0]):
        show_one(existing_campaign(files[0], store), as_json)
    elif store:
        raise OpalError("--store names one campaign's store. Leave it out for many.")
    else:
        show_many(files, as_json)


def report(
    file: Source,
    store: StoreOption = None,
    out: Annotated[Path | None, typer.Option(help="The page, or a folder for it.")] = None,
) -> None:
    """Write a one-page HTML report, and the row-level table beside it."""
    from opal_lib.campaign.intake.inbox import unread_files
    from opal_lib.campaign.row_table import row_table, write_row_table
    from opal_lib.report.page import report_page
    from opal_tasks.mlflow import connection, record

    campaign = existing_campaign(file, store)
    name = f"{campaign.state.design.name}-report.html"
    path = out if out and out.suffix.lower() in (".html", ".htm") else (out or Path()) / name
    if unread := len(unread_files(campaign.store, campaign.state)):
        warn(
            f"The report leaves out {counted(unread, 'file')} not yet read. `opal run` reads them."
        )
    rows = row_table(campaign)
    page = report_page(campaign.log, rows)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(page)
    table = path.with_name(f"{path.stem.removesuffix('-report')}-rows.csv")
    write_row_table(rows, table)
    say(f"Wrote {path} and {table}")
    try:
        record.record(campaign.log).log_report(page)
    except Exception as error:
        warn(f"The report is not in MLflow. {connection.describe_failure(error)}")


def audit(
    file: Source,
    store: StoreOption = None,
    no_mlflow: Annotated[bool, typer.Option("--no-mlflow", help="Audit the store alone.")] = False,
) -> None:
    """Replay the campaign from its store, and name the first difference. Writes nothing."""
    from opal_lib.campaign.audit import replay
    from opal_tasks.mlflow.audit import compare_with_mlflow

    campaign = existing_campaign(file, store, strict=True)
    warnings = 0
    for line in replay.audit(campaign):
        say(line)
        warnings += isinstance(line, replay.WarningLine)
    say("MLflow: not compared." if no_mlflow else compare_with_mlflow(campaign.log))
    say("The audit found no difference.")
    if warnings:
        say(
            f"But it has {counted(warnings, 'warning')}, where this release would differ from the "
            "one that recorded the campaign. What was recorded is still in use. To have every file "
            "read anew, set a key such as label.unit or lab.accept. `opal withdraw` and "
            "`opal resolve` mend one file or row."
        )


def record(
    file: Source,
    store: StoreOption = None,
    rebuild: Annotated[
        bool, typer.Option("--rebuild", help="Move the old runs to MLflow's bin first.")
    ] = False,
) -> None:
    """Bring MLflow's record up to date, or rebuild a lost one, from the store."""
    from opal_tasks.mlflow import connection, record

    campaign = existing_campaign(file, store)
    try:
        record.record(campaign.log, afresh=rebuild)
    except Exception as error:
        raise OpalError(connection.describe_failure(error)) from error
    events = len(campaign.log.events)
    say(f"MLflow at {connection.shown_uri()} holds all {events:,} events of the ledger.")
