"""Commands that hand campaigns to deployments, and run the local servers."""

import os
import signal
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from opal_cli.arguments import (
    Dask,
    File,
    StoreOption,
    existing_campaign,
    is_store,
    started_campaign,
)
from opal_cli.output import say, warn
from opal_cli.serve.journal import Journal
from opal_lib.core.errors import OpalError, StoreError

if TYPE_CHECKING:
    from opal_flows.serve import Service
    from opal_lib.campaign.stored import StoredCampaign


def start(file: File, store: StoreOption = None, dask: Dask = None) -> None:
    """Check a campaign and put it in its store, for deployed workers to run."""
    from opal_cli.serve.servers import prefect_server

    campaign = started_campaign(file, store, dask)
    if not os.environ.get("PREFECT_API_URL"):
        say("The next intake pass starts its run. With PREFECT_API_URL set, this command would.")
        return
    try:
        with prefect_server():
            _start_run(campaign)
    except Exception as error:  # the campaign is stored, which is all that intake needs
        warn(f"The campaign is stored, but its run is not started. {error}")


def _start_run(campaign: "StoredCampaign") -> None:
    from prefect import get_client

    from opal_tasks import deployments
    from opal_tasks.resume import resume_campaign

    location = campaign.store.location
    with get_client(sync_client=True) as client:
        intake = deployments.intake_for(deployments.intake_deployments(client), location)
    if intake is None or not (target := intake.parameters.get("deployment")):
        raise OpalError(f"No intake deployment watches {location}. `opal doctor` names the fix.")
    if deployments.is_paused(intake):
        raise OpalError(f"The intake deployment {intake.name} is paused. Resume it.")
    outcome = resume_campaign(campaign.log, target, deployments.patience_of(intake))
    say(f"Started a run of {target}." if outcome == "started" else f"In {target}: {outcome}.")
    if not deployments.is_polled(intake):
        warn("No worker is asking for runs. `opal doctor` names the fix.")


def serve(
    files: Annotated[
        list[str], typer.Argument(metavar="FILE...", help="Campaign files, or their stores.")
    ],
    store: StoreOption = None,
    every: Annotated[float, typer.Option(min=1, help="Seconds between intake passes.")] = 60,
    patience: Annotated[
        float, typer.Option(min=30, help="Seconds of silence after which a run is replaced.")
    ] = 300,
    overdue: Annotated[
        float, typer.Option(min=1, help="Seconds that a step may be due before it is reported.")
    ] = 3600,
    name: Annotated[str, typer.Option(help="What to call the deployments.")] = "served",
    prefect_port: Annotated[
        int | None, typer.Option(min=1, max=65535, help="The UI's port: 4200, if that is free.")
    ] = None,
    dask: Dask = None,
) -> None:
    """Run campaigns unattended, as scheduled deployments on this machine."""
    from opal_cli.serve.serving import choose_port, keep_serving

    if store and len(files) > 1:
        raise OpalError("--store names one campaign's store. Give each file its own `store` key.")
    journal = Journal()
    with journal.capturing():
        stores = _prepare(files, store, dask, journal)

        def service() -> "Service":
            from opal_flows.serve import Service

            return Service(stores, name, every, patience, overdue, dask)

        keep_serving(service, choose_port(prefect_port, journal), journal)


def _prepare(files: list[str], store: str | None, dask: str | None, journal: Journal) -> list[str]:
    """Start the campaigns that are new, and set the runs' environment. Returns the stores."""
    from opal_lib.config.loading import CampaignFile
    from opal_lib.store.locations import open_store
    from opal_tasks.mlflow import connection

    stores = []
    for source in files:
        location = None
        try:
            file = None if is_store(source) else CampaignFile.read(source)
            location = open_store(file.store_location(store) if file else store or source).location
            with journal.about(""):
                if file:
                    started_campaign(Path(source), store, dask)
                else:
                    existing_campaign(source, store)
        except OpalError as error:
            if len(files) == 1:
                raise
            if location is None or not isinstance(error, StoreError):
                journal.error(f"{source} is left out. {error}")
                continue
            journal.error(f"{source} cannot be opened now, and each pass tries again. {error}")
        stores.append(location)
        # Runs are new processes, which know only the store and the environment.
        if file and (paths := list(file.design.import_paths())):
            _extend("OPAL_TRUSTED_IMPORTS", ",", paths)
            _extend("PYTHONPATH", os.pathsep, [str(file.folder)])
    if not stores:
        raise OpalError("None of the campaigns can be served.")
    os.environ.update(OPAL_HOME=str(connection.home()), PYTHONSAFEPATH="1")
    return list(dict.fromkeys(stores))


def _extend(variable: str, separator: str, values: list[str]) -> None:
    os.environ[variable] = separator.join(filter(None, [os.environ.get(variable), *values]))


def ui(
    prefect_port: Annotated[int, typer.Option(help="Another is taken if it is busy.")] = 4200,
    mlflow_port: Annotated[int, typer.Option(help="Another is taken if it is busy.")] = 5000,
) -> None:
    """Serve the Prefect and MLflow UIs for the campaigns run from this folder."""
    from opal_cli.serve.servers import login_advice, mlflow_server, prefect_server

    stopped = threading.Event()
    with prefect_server(prefect_port) as prefect, mlflow_server(mlflow_port) as mlflow:
        say(f"Prefect: {prefect}{login_advice()}")
        # MLflow opens on its pages for language models, and only that button lastingly leaves them.
        say(f'MLflow:  {mlflow}/#/experiments (first press "Model training", at the top left)')
        say("Ctrl-C stops them.")
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: stopped.set())
        stopped.wait()
