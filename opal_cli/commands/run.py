"""Commands that run a campaign in this process: demo and run."""

import gc
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from opal_cli.arguments import Dask, File, StoreOption, command_line, started_campaign
from opal_cli.output import say, warn

if TYPE_CHECKING:
    from opal_cli.run.simulated_lab import PlayedLab
    from opal_lib.campaign.stored import StoredCampaign


def demo(
    folder: Annotated[Path, typer.Option(help="Where to put its files.")] = Path("opal-demo"),
    store: StoreOption = None,
    slip: Annotated[
        bool, typer.Option("--slip", help="Have the lab err once, to show the catch and repair.")
    ] = False,
) -> None:
    """Run a whole campaign on a generated assay library, with a simulated lab."""
    with ExitStack() as servers:
        # A new demo is sure to need Prefect, which can start while the library is generated.
        is_new = store is None and not folder.exists()
        wait_for_prefect = _start_prefect(servers) if is_new else None
        from opal_cli.run.demo import SLIP_ROUND, write_demo
        from opal_cli.run.simulated_lab import PlayedLab

        file, truth = write_demo(folder)
        say(f"A generated library and its campaign file are in {folder}/. A simulated lab answers.")
        lab = PlayedLab(file, SLIP_ROUND if slip else None)
        campaign = _advance(file, store, True, lab, None, servers, wait_for_prefect)
    _conclude(campaign, file, store, aside=truth)


def run(
    file: File,
    store: StoreOption = None,
    no_wait: Annotated[bool, typer.Option("--no-wait", help="Do what can be done now.")] = False,
    replay: Annotated[
        bool, typer.Option("--replay", help="Play the lab from the pool's label column.")
    ] = False,
    dask: Dask = None,
) -> None:
    """Start or continue a campaign, and wait for its labels."""
    from opal_cli.run.simulated_lab import PlayedLab

    lab = PlayedLab(file) if replay else None
    with ExitStack() as servers:
        campaign = _advance(file, store, not no_wait, lab, dask, servers)
    _conclude(campaign, file, store, ["--no-wait"] * no_wait + ["--replay"] * replay)


def _start_prefect(servers: ExitStack) -> Callable[[], None]:
    from opal_cli.serve.servers import starting_prefect

    return servers.enter_context(starting_prefect(flows_only=True))


def _preload(will_draw: bool) -> None:
    """Import what the flow will need, during the seconds that Prefect's server takes to start."""
    from opal_tasks.mlflow import connection

    # Imported objects never become garbage, so keep the collector from ever examining them.
    gc.collect()
    gc.disable()
    try:
        import_module("opal_cli.run.local_run")
        with suppress(Exception):  # the step that needs these will report their failure
            connection.prepare()
            if will_draw:
                import_module("opal_lib.report.figures")
                import_module("sklearn.tree")
    finally:
        gc.freeze()
        gc.enable()


def _advance(
    path: Path,
    store: str | None,
    wait: bool,
    lab: "PlayedLab | None",
    dask: str | None,
    servers: ExitStack,
    wait_for_prefect: Callable[[], None] | None = None,
) -> "StoredCampaign":
    """Run the flow, if it has anything to do. Prefect is neither started nor imported otherwise."""
    from opal_lib.campaign.due import flow_has_work

    campaign = started_campaign(path, store, dask)
    campaign.loaded_pool = None  # the flow loads its own, and a large pool must not be held twice
    try:
        if flow_has_work(campaign.log) or (wait and not campaign.state.complete):
            wait_for_prefect = wait_for_prefect or _start_prefect(servers)
            _preload(will_draw=not campaign.state.drawing_is_over)
            wait_for_prefect()
            from opal_cli.run.local_run import run_flow

            run_flow(campaign, wait, lab, dask)
        elif campaign.state.open_rounds:
            campaign.store.prepare("inbox")  # in case it was removed while empty
        if lab and not wait:
            lab.play(campaign.log)
    except KeyboardInterrupt:
        say(f"\nInterrupted. Nothing is lost; carry on with: {command_line('run', path, store)}")
        raise typer.Exit(130) from None
    return campaign


def _conclude(
    campaign: "StoredCampaign",
    path: Path,
    store: str | None,
    flags: Sequence[str] = (),
    aside: str = "",
) -> None:
    """Say where the campaign stands. `flags` go into the command that continues it."""
    from opal_cli import status
    from opal_lib.campaign.status import all_warnings
    from opal_tasks.mlflow import record

    state = campaign.state
    say()
    status.say_result(state, all_warnings(campaign.store, state))
    if aside:
        say(f"  {aside}")
    status.say_what_is_awaited(campaign.store, state)
    status.say_what_is_suspect(state)
    status.say_layouts(state)
    status.say_what_is_held(state)
    log = campaign.log
    if not record.is_known_current(log) and (problem := record.try_to_record(log)):
        warn(problem)
    say()
    if state.complete:
        say(f"{'Report:':23} {command_line('report', path, store)}")
    else:
        say(f"{'Then:':23} {command_line('run', path, store, *flags)}")
    _say_where_the_uis_are()


def _say_where_the_uis_are() -> None:
    from opal_cli.serve.servers import prefect_ui
    from opal_tasks.mlflow.connection import tracking_uri, without_password

    api, uri = os.environ.get("PREFECT_API_URL"), tracking_uri()
    if not api and not uri.startswith("http"):
        say("Prefect and MLflow UIs: opal ui")
        return
    say(f"{'Prefect UI:':23} {prefect_ui(api) if api else 'opal ui'}")
    say(f"{'MLflow UI:':23} {without_password(uri) if uri.startswith('http') else 'opal ui'}")
