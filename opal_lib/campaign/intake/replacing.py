"""Take results out of use, and read the kept copies of the lab's files in their place.

That is how a delivery is withdrawn, and how a change to what the files mean takes effect. Each is
one event, so no step ever sees the results half replaced.
"""

from collections.abc import Collection

from opal_lib.campaign.intake.readers import for_rereading, reader_for
from opal_lib.campaign.intake.receipt_files import ReceiptBundle
from opal_lib.core.errors import OpalError, listed, suggestion
from opal_lib.events.state import FileVersion, State
from opal_lib.events.types import FileRead, LabelsGiven, ResultsReplaced, Withdrawn
from opal_lib.lab.reader import Reader
from opal_lib.lab.values.entries import Entry
from opal_lib.lab.verdicts.checker import ResultChecker
from opal_lib.lab.verdicts.receipts import INBOX, Receipt
from opal_lib.lab.verdicts.settling import Settler
from opal_lib.labels.base import Reading, Status
from opal_lib.store import artifacts
from opal_lib.store.base import Store

Readings = list[FileRead | LabelsGiven]


def under_new_settings(store: Store, state: State, bundle: ReceiptBundle) -> ResultsReplaced:
    ids, keeps = sorted(state.round_of_key), _unit_is_still_used(state, state.round_of_key)
    versions = [version for version in state.versions if not version.withdrawn]
    readings = _read_anew(store, state, ids, versions, keeps, bundle, every_file=True)
    return ResultsReplaced(readings, bundle.saved(), ids, keeps)


def withdrawal(
    store: Store, state: State, file: str, reason: str, bundle: ReceiptBundle
) -> Withdrawn:
    """The event that withdraws the inbox's key `file`, and reads other files in its place."""
    versions = [version for version in state.versions if not version.withdrawn]
    own = [version for version in versions if version.file == file]
    if not own:
        raise OpalError(f"{file.removeprefix(INBOX)} is withdrawn already, or gave no result.")
    held = [item for item in state.held if item.file == file]
    # A corrected file that was saved over the bad one is in conflict with it, and now applies.
    if len(own) > 1 and any(item.conflict for item in held):
        own.pop()
    others = [version for version in versions if not any(version is mine for mine in own)]
    sources = [source for results in state.label_results for source in results.seen_in]
    ids = {row_id for source, row_id in sources if source == file}
    ids |= {item.id for item in held if item.id}
    keeps = _unit_is_still_used(state, ids) or any(row_id not in ids for _, row_id in sources)
    if not keeps:  # rows that were held for disagreeing with the withdrawn file may now count
        ids |= {item.id for item in state.held if item.id}
    readings = _read_anew(store, state, sorted(ids), others, keeps, bundle, every_file=not keeps)
    copies = [version.copy for version in own]
    return Withdrawn(readings, bundle.saved(), sorted(ids), keeps, file, copies, reason)


def inbox_key(store: Store, state: State, name: str) -> str:
    """The key of a file that was read, from its name in the inbox, its path or its address."""
    known = [key for key in state.inbox if key == INBOX + name] or [
        key for key in state.inbox if f"/{name}".replace("\\", "/").endswith(f"/{key}")
    ]
    known = known or [key for key in state.inbox if key.rpartition("/")[2] == name]
    if len(known) == 1:
        return known[0]
    names = [key.removeprefix(INBOX) for key in known or state.inbox]
    if known:
        raise OpalError(f"Several files are called {name}: {listed(names)}. Name one in full.")
    raise OpalError(
        f"No file called {name!r} has been read from {store.address(INBOX)}."
        + (suggestion(name, names) or f" Those that have are {listed(names)}." * bool(names))
    )


def _unit_is_still_used(state: State, ids: Collection[str]) -> bool:
    """Whether the first unit must be kept, for numbers that have no file to be read again from.

    Those are labels given in Python, or by `opal resolve`.
    """
    return any(
        results.resolved or any(file is None and row_id in ids for file, row_id in results.seen_in)
        for results in state.label_results
        if "unit" in results.conventions
    )


def _read_anew(
    store: Store,
    state: State,
    ids: list[str],
    versions: list[FileVersion],
    keeps_conventions: bool,
    bundle: ReceiptBundle,
    every_file: bool,
) -> Readings:
    reader, wanted = reader_without(store, state, ids, keeps_conventions), set(ids)
    given = (_given_in_python(checker, state, wanted) for checker in reader.checkers)
    readings, current, recorded = Readings(filter(None, given)), state.current_versions(), set()
    for version in versions:
        data = artifacts.load(store, version.copy)
        receipts = read_version(reader, state, version, wanted, data)
        matters = any(entry.id in wanted for receipt in receipts for entry in receipt.entries)
        if not (every_file or matters or version.file in recorded):
            continue
        recorded.add(version.file)
        is_current = current.get(version.file) is version
        keys = bundle.add(receipts) if is_current else [None] * len(receipts)
        for receipt, key in zip(receipts, keys, strict=True):
            reader.apply(delivery := receipt.delivery())
            readings.append(FileRead(version.file, "", version.copy, delivery, key, again=True))
    return readings


def reader_without(store: Store, state: State, ids: list[str], keeps_conventions: bool) -> Reader:
    """A reader that has forgotten every result for `ids`."""
    reader = reader_for(store, state)
    for checker in reader.checkers:
        checker.results.forget(ids)
        checker.results.conventions = checker.results.conventions if keeps_conventions else {}
    return reader


def read_version(
    reader: Reader, state: State, version: FileVersion, ids: set[str], data: bytes
) -> list[Receipt]:
    """A version that is no longer in the inbox gives labels for `ids`, but holds no row."""
    is_current = state.current_versions().get(version.file) is version
    own = for_rereading(reader, state, version).changed(only=None if is_current else ids)
    receipts = own.check_file(version.file, data)
    for receipt in receipts:
        receipt.held = [held for held in receipt.held if is_current or held.conflict]
    return receipts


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
