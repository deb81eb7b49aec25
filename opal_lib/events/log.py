"""A campaign's events and state, kept in step with its ledger."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar, cast

from opal_lib.core.errors import OpalError
from opal_lib.events import stored_form
from opal_lib.events.authors import with_author
from opal_lib.events.formats import FORMAT
from opal_lib.events.reader_version import reader_version
from opal_lib.events.state import State
from opal_lib.events.types import Event, ResultsRead
from opal_lib.store import artifacts
from opal_lib.store.base import Store
from opal_lib.store.ledger import Ledger

AnEvent = TypeVar("AnEvent", bound=Event)


class EventLog:
    """Reads the ledger when it is made. Any number of processes may write to one ledger."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self.events: list[Event] = []
        self._ledger = Ledger(store, FORMAT)
        self._state: State | None = None
        self.refresh()

    def refresh(self) -> None:
        """Take in the events that other writers have appended."""
        self._ledger.catch_up()
        self._apply_new_records()

    def _apply_new_records(self) -> None:
        for record in self._ledger.records[len(self.events) :]:
            event = stored_form.decode(record)
            if self._state is None:
                self._state = State.of([event])
            else:
                self._state.apply(event)
            self.events.append(event)

    @property
    def started(self) -> bool:
        return self._state is not None

    @property
    def state(self) -> State:
        """One object, which is updated in place as events come."""
        return self._state or self.require_started()

    def require_started(self) -> State:
        if self._state is None:
            raise OpalError(
                f"No campaign has started in {self.store.location}. Start it with `opal run`, "
                "or name its store with --store."
            )
        return self._state

    def append(self, event: AnEvent, after: int) -> AnEvent | None:
        """Record an event that was computed from the first `after` events.

        Gives None if another writer has appended one since. The state is then up to date, and the
        caller must compute its event again.
        """
        if isinstance(event, ResultsRead):
            event = replace(event, reader=reader_version())
        if after == len(self._ledger.records) and self._ledger.append(
            stored_form.type_name(event), stored_form.encode(with_author(event))
        ):
            self._apply_new_records()
            return cast(AnEvent, self.events[-1])
        self.refresh()
        return None

    def commit(self, decide: Callable[[], AnEvent | None]) -> AnEvent | None:
        """Record the event, if any, that `decide` makes of the latest state.

        If another writer appends first, `decide` is called again.
        """
        self.refresh()
        while (event := decide()) is not None:
            if recorded := self.append(event, len(self.events)):
                return recorded
        return None

    def artifacts(self) -> list[artifacts.Artifact]:
        """Every file that an event names by its hash, once each."""
        found = (artifacts.named_in(record.data) for record in self._ledger.records)
        return list({artifact["key"]: artifact for some in found for artifact in some}.values())
