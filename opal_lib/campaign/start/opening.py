"""Open the campaign that a campaign file describes, and start it if it is new."""

from pathlib import Path

from opal_lib.campaign import decisions
from opal_lib.campaign.start import pool_growth
from opal_lib.campaign.start.starting import prepare, start
from opal_lib.campaign.stored import StoredCampaign
from opal_lib.config.loading import CampaignFile, resolve
from opal_lib.core.errors import OpalError
from opal_lib.core.parallel import Cluster, no_cluster
from opal_lib.events.state import State
from opal_lib.pool.sources import files, source_hash, source_version
from opal_lib.store.locations import open_store


def open_or_start(
    file: CampaignFile, store: str | Path | None, cluster: Cluster = no_cluster
) -> tuple[StoredCampaign, list[str]]:
    """The file's campaign, and anything that the user should be told about its pool."""
    design, location = file.design, file.store_location(store)
    campaign = StoredCampaign(open_store(location), file.folder, design.import_paths())
    if is_new := not campaign.log.started:
        start(campaign, design, prepare(design, file.folder, cluster=cluster))
    decisions.adopt_settings(campaign.log, design)  # also if another runner started it first
    return campaign, list(campaign.state.notes) if is_new else _pool_changes(campaign.state, file)


def _pool_changes(state: State, file: CampaignFile) -> list[str]:
    location = resolve(str(file.design.pool.path), file.folder)
    if state.design.pool.expected_rows is not None:
        late = [] if state.takes_rows else pool_growth.new_entries(location, state.pool_files)
        return [f"{e.key} came after the pool was closed, and is not part of it." for e in late]
    recorded, version = state.started.source_hash, state.started.source_version
    try:
        if version and source_version(files(location)) == version:
            return []
        if recorded is None or source_hash(location) == recorded:
            return []
        problem = "has changed"
    except OpalError:
        problem = "has been moved or removed"
    return [
        f"The pool file {location} {problem} since the campaign started. The campaign goes on "
        "with the snapshot that it took then."
    ]
