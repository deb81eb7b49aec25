"""Take results out of use, and read the kept copies of the lab's files in their place.

That is how a delivery is withdrawn or reinstated, how a whole file replaces its half-copied part,
and how a change to what the files mean takes effect. Each is one event, so no step ever sees the
results half replaced.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import TypeVar

from opal_lib.campaign.intake.contents import ContentMatcher
from opal_lib.campaign.intake.readers import for_rereading, reader_for
from opal_lib.campaign.intake.receipt_files import ReceiptBundle
from opal_lib.events.deliveries import FileVersion
from opal_lib.events.reader_version import reader_version
from opal_lib.events.state import State
from opal_lib.events.types import (
    REMOVED,
    DeliveryDecision,
    FileGrew,
    FileRead,
    LabelsGiven,
    Reinstated,
    ResultsReplaced,
)
from opal_lib.lab.values.entries import Entry
from opal_lib.lab.verdicts.checker import ResultChecker
from opal_lib.lab.verdicts.receipts import Receipt
from opal_lib.lab.verdicts.settling import Settler
from opal_lib.labels.base import Reading, Status
from opal_lib.store import artifacts
from opal_lib.store.base import Store

Readings = list[FileRead | LabelsGiven]
_Replacement = TypeVar("_Replacement", bound=ResultsReplaced)


def completed(
    store: Store, state: State, draft: _Replacement, bundle: ReceiptBundle
) -> _Replacement:
    """The event `draft`, with the ids that it affects and the readings that it leads to."""
    after = state.with_deliveries_after(draft)
    ids, entering = _affected_ids(state, draft), _entering(state, after, draft)
    if draft.reader in (None, reader_version()):
        matcher = ContentMatcher(store, after)
        ids.update(*(matcher.of(version.arrival).ids for version in entering))
    elif entering:  # the audit cannot tell which ids another reader found in those files
        ids.update(draft.ids)
    has_others = any(i not in ids for results in state.label_results for _, i in results.seen_in)
    keeps = has_others or _unit_is_still_used(state, ids)
    if not keeps:  # rows that were held for disagreeing with the first unit may now count
        ids |= {item.id for item in state.held if item.id}
    event = replace(draft, ids=sorted(ids), keeps_conventions=keeps)
    readings = _read_anew(Rereading(store, after, event), bundle, entering)
    return replace(event, readings=readings, receipts=bundle.saved())


def _affected_ids(state: State, event: ResultsReplaced) -> set[str]:
    if isinstance(event, FileGrew):
        part = event.part.copy and state.deliveries.find(event.part.file, event.part.copy)
        arrivals = [part] if part else []
    elif isinstance(event, DeliveryDecision):
        arrivals = state.deliveries.decided_on(event)
    else:
        return set(state.round_of_key)
    files = {file for one in arrivals for file in one.files}
    ids = {item.id for item in state.held if item.id and item.file in files}
    if isinstance(event, DeliveryDecision) and event.deliveries is None:  # format 2 went by name
        sources = (source for results in state.label_results for source in results.seen_in)
        return ids | {row_id for file, row_id in sources if file == event.file}
    return ids.union(*(one.ids for one in arrivals))


def _entering(state: State, after: State, event: ResultsReplaced) -> list[FileVersion]:
    """The versions that come into use, which are read even if they have no result."""
    if isinstance(event, FileGrew):
        return [after.deliveries.latest[event.whole.file]]
    if not isinstance(event, Reinstated):
        return []
    back = {arrival.order for arrival in state.deliveries.decided_on(event)}
    return [version for version in after.deliveries.versions if version.arrival.order in back]


def _unit_is_still_used(state: State, ids: Collection[str]) -> bool:
    """Whether the first unit must be kept, for numbers that have no file to be read again from.

    Those are labels given in Python, or by `opal resolve`.
    """
    return any(
        results.resolved or any(file is None and row_id in ids for file, row_id in results.seen_in)
        for results in state.label_results
        if "unit" in results.conventions
    )


class Rereading:
    """Reads the files for one event, with a reader that has forgotten the event's ids.

    Args:
        store: Holds the copies of the files.
        state: The results from before the event, and the deliveries as it leaves them.
        event: The event.
    """

    def __init__(self, store: Store, state: State, event: ResultsReplaced) -> None:
        self.store, self.state, self.event, self.ids = store, state, event, set(event.ids)
        self.reader, self._matcher = reader_for(store, state), ContentMatcher(store, state)
        for results in (checker.results for checker in self.reader.checkers):
            results.forget(self.ids)
            results.conventions = results.conventions if event.keeps_conventions else {}
        self.grown = state.deliveries.latest[event.whole.file] if type(event) is FileGrew else None
        self.versions = [
            one for one in state.deliveries.versions if one.arrival.counts or one is self.grown
        ]

    def read(self, version: FileVersion, data: bytes) -> list[Receipt]:
        """A version that is no longer in the inbox gives labels for the ids, but holds no row."""
        is_current = self.state.is_current(version)
        reader = for_rereading(self.reader, self.state, version)
        reader = reader.changed(only=None if is_current else self._ids_still_given(version))
        receipts = self._matcher.check_version(reader, version, data)
        for receipt in receipts:
            receipt.held = [held for held in receipt.held if is_current or held.conflict]
        return receipts

    def _ids_still_given(self, version: FileVersion) -> set[str]:
        """Results that waited for approval were dismissed if their file went, or was corrected."""
        state, arrival = self.state, version.arrival
        if state.design.lab.new_layout != "hold":
            return self.ids
        if state.inbox[version.file].version == REMOVED:
            return self.ids & arrival.ids
        later = (one for one in state.deliveries.under(version.file) if one.order > arrival.order)
        corrected = set[str]().union(*(self._matcher.of(one).ids for one in later if one.counts))
        return self.ids - (corrected - arrival.ids)


def _read_anew(own: Rereading, bundle: ReceiptBundle, entering: list[FileVersion]) -> Readings:
    given = (_given_in_python(checker, own.state, own.ids) for checker in own.reader.checkers)
    readings, recorded = Readings(filter(None, given)), set[str]()
    every_file = type(own.event) is ResultsReplaced or not own.event.keeps_conventions
    for version in own.versions:
        receipts = own.read(version, artifacts.load(own.store, version.copy))
        matters = any(entry.id in own.ids for receipt in receipts for entry in receipt.entries)
        if not (every_file or matters or version.file in recorded or version in entering):
            continue
        recorded.add(version.file)
        keys = bundle.add(receipts) if own.state.is_current(version) else [None] * len(receipts)
        for receipt, key in zip(receipts, keys, strict=True):
            own.reader.apply(delivery := receipt.delivery())
            again = version is not own.grown
            readings.append(FileRead(version.file, "", version.copy, delivery, key, again))
    return readings


def _given_in_python(checker: ResultChecker, state: State, ids: set[str]) -> LabelsGiven | None:
    results = state.label_results[checker.design.number]
    by_id = {
        row_id: [
            Entry(0, row_id, "", Reading(status, one.label, one.readout, censored=one.censored))
            for one in replicates
            for status in [Status.FAILED if one.label is None else Status.VALUE]
        ]
        for (source, row_id), replicates in results.seen_in.items()
        if source is None and row_id in ids and row_id not in results.resolved
    }
    if not by_id:
        return None
    receipt = Receipt(None, unit_assumed=True, label_number=checker.design.number)
    Settler(checker.design.label, checker.results, receipt).settle(by_id)
    checker.results.apply(receipt.delivery(), "")
    return LabelsGiven(receipt.delivery(), {})
