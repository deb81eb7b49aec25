"""Arguments that several commands share, and the campaign that they name."""

import os
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from opal_cli.output import say, shortened, warn
from opal_lib.core.errors import OpalError, StoreError

if TYPE_CHECKING:
    from opal_lib.campaign.stored import StoredCampaign
    from opal_lib.core.parallel import Cluster

File = Annotated[Path, typer.Argument(metavar="FILE", help="The campaign file.")]
Source = Annotated[
    str, typer.Argument(metavar="FILE", help="The campaign file, or the campaign's store.")
]
StoreOption = Annotated[
    str | None,
    typer.Option("--store", help="A folder or s3://bucket/prefix, in place of the file's."),
]
Reason = Annotated[str, typer.Option("--reason", help="Why. It goes into the ledger.")]
Dask = Annotated[
    str | None,
    typer.Option("--dask", metavar="ADDRESS", help="A Dask scheduler to spread work over."),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def command_line(verb: str, source: str | Path, store: str | None, *rest: str) -> str:
    """A command for the user to paste."""
    return shlex.join(["opal", verb, str(source), *rest, *(["--store", store] if store else [])])


def is_store(source: str) -> bool:
    """Whether a FILE argument names a store, and not a campaign file."""
    return "://" in source or os.path.isdir(source)


def existing_campaign(
    source: str, store: str | None, strict: bool = False, adopt: bool = False
) -> "StoredCampaign":
    """Open a campaign that has started, and compare its stored design with its file.

    A change that is not permitted gives a warning, or with `strict` an error. Nothing is written,
    unless `adopt` asks for the permitted changes to be recorded.
    """
    from opal_lib.campaign.decisions import adopt_settings, design_changes
    from opal_lib.campaign.stored import StoredCampaign
    from opal_lib.config.loading import CampaignFile
    from opal_lib.store.locations import open_store

    if is_store(source):
        campaign = StoredCampaign(open_store(store or source))
        campaign.log.require_started()
        return campaign
    file = CampaignFile.read(source)
    location = file.store_location(store)
    campaign = StoredCampaign(open_store(location), file.folder, file.design.import_paths())
    campaign.log.require_started()
    try:
        if adopt:
            adopt_settings(campaign.log, file.design)
        else:
            design_changes(campaign.state, file.design)
    except StoreError:
        raise
    except OpalError as error:
        if strict:
            raise
        warn(str(error))
    return campaign


def cluster_at(dask: str | None) -> "Cluster":
    """The Dask cluster at this address, if any. Only its first use imports Prefect."""
    from opal_lib.core.parallel import no_cluster

    def connect() -> Any:
        from opal_cli.serve.servers import quiet_prefect
        from opal_tasks.cluster import dask_mapper

        quiet_prefect()
        return dask_mapper(str(dask))

    return connect if dask else no_cluster


def started_campaign(path: Path, store: str | None, dask: str | None = None) -> "StoredCampaign":
    """The file's campaign, which is started if it is new. Says what it is and where."""
    from opal_lib.campaign.start.opening import open_or_start
    from opal_lib.config.loading import CampaignFile

    campaign, notes = open_or_start(CampaignFile.read(path), store, cluster_at(dask))
    state = campaign.state
    sampled = f" sampled from {whole:,}" if (whole := state.started.sampled_from) else ""
    say(
        f"{state.design.name}: {state.pool_size:,} rows{sampled}, "
        f"a budget of {state.budget:,} labels, "
        f"stored in {shortened(campaign.store.location)}"
    )
    # Repeat the notes from the start until round 1, which another person may be the one to draw.
    for note in dict.fromkeys([*([] if state.rounds else state.notes), *notes]):
        warn(note)
    return campaign
