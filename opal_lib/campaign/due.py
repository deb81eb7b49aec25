"""Tell from the store alone whether running the campaign would do anything."""

from opal_lib.campaign import schedule
from opal_lib.campaign.intake import inbox
from opal_lib.campaign.requests import publishing
from opal_lib.campaign.start import pool_growth
from opal_lib.events.log import EventLog
from opal_lib.store.bookmarks import ANNOUNCED


def can_move(log: EventLog) -> bool:
    """Whether a step is due that needs no new labels."""
    state = log.state
    unsent = publishing.unpublished(log.store, state)
    return schedule.has_work(state) or bool(unsent) or pool_growth.rows_are_waiting(state)


def flow_has_work(log: EventLog) -> bool:
    """Whether a flow run has anything to do. MLflow's record can catch up without one."""
    return ANNOUNCED.read(log.store) < len(log.events) or can_move(log) or inbox.has_work(log)
