"""A person's decisions on what the lab sent: to withdraw, reinstate, confirm or approve it."""

from pathlib import PurePath
from typing import NamedTuple, NoReturn

from opal_lib.campaign.decisions import stated
from opal_lib.campaign.intake import replacing
from opal_lib.campaign.intake.contents import ContentMatcher
from opal_lib.campaign.intake.inbox import apply_new_settings, read_inbox
from opal_lib.campaign.intake.layouts import FileLayout, file_layouts
from opal_lib.campaign.intake.receipt_files import ReceiptBundle
from opal_lib.core.errors import OpalError, counted, listed, suggestion
from opal_lib.events.authors import optional_reason
from opal_lib.events.deliveries import BY_CONTENT, Arrival
from opal_lib.events.formats import FORMAT
from opal_lib.events.log import EventLog
from opal_lib.events.state import State
from opal_lib.events.types import (
    Approved,
    Confirmed,
    DeliveryDecision,
    Reinstated,
    Suspicion,
    Withdrawn,
)
from opal_lib.lab.verdicts.receipts import INBOX
from opal_lib.store.base import Store


class UnclearDelivery(OpalError):
    """A file's name stands for several deliveries. A terminal can ask `question` instead."""

    def __init__(self, question: str, numbers: list[int]) -> None:
        super().__init__(
            f"{question}\nChoose one with --delivery NUMBER, or in Python with delivery=NUMBER."
        )
        self.question, self.numbers = question, numbers


class Outcome(NamedTuple):
    event: DeliveryDecision
    summary: str  # which deliveries it is about, and what it does to the labels


def withdraw(
    log: EventLog, name: str, reason: str, number: int | None = None, dry_run: bool = False
) -> Outcome:
    """Take a delivery's labels out of use. Other results for its ids then apply."""
    return _decide(log, Withdrawn, name, reason, number, dry_run)


def reinstate(
    log: EventLog, name: str, reason: str, number: int | None = None, dry_run: bool = False
) -> Outcome:
    """Reverse a withdrawal. The delivery is read from its kept copy, in its old turn."""
    return _decide(log, Reinstated, name, reason, number, dry_run)


def _decide(
    log: EventLog,
    kind: type[DeliveryDecision],
    name: str,
    reason: str,
    number: int | None,
    dry_run: bool,
) -> Outcome:
    store, state, summary = log.store, log.state, ""
    reason = reason if dry_run else stated(reason)
    read_inbox(log)  # so that a corrected file that has just come is among the others

    def decide() -> DeliveryDecision:
        nonlocal summary
        file = _inbox_key(store, state, name)
        chosen = _Choice(store, state, file, kind is Withdrawn).deliveries(number)
        copies = [one.copy for one in chosen if one.copy]
        numbers = [one.number for one in chosen if one.number]
        draft = kind([], None, [], True, file, copies, reason, numbers, format=FORMAT)
        bundle = ReceiptBundle(None if dry_run else store, state)
        event = replacing.completed(store, state, draft, bundle)
        summary = _summary(state, event, chosen)
        return event

    event = decide() if dry_run else log.commit(decide)
    assert event is not None
    read_inbox(log)  # writes the receipts, also for copies of a withdrawn file
    return Outcome(event, summary)


class _Choice:
    """Which deliveries a person means by a file's name."""

    def __init__(self, store: Store, state: State, file: str, to_withdraw: bool) -> None:
        self._state, self._file, self._to_withdraw = state, file, to_withdraw
        self._matcher = ContentMatcher(store, state)
        self._of_files = [one for one in state.deliveries.all if one.copy and not one.is_cut]

    def deliveries(self, number: int | None) -> list[Arrival]:
        """Those that are meant, and any that are the same results in another form."""
        found = self._same_as(self._state.deliveries.under(self._file))
        if not found or (self._to_withdraw and all(map(self._stays_out, found))):
            name = self._file.removeprefix(INBOX)
            raise OpalError(
                f"{name} is withdrawn already, or gave no result."
                if self._to_withdraw
                else f"{name} is not withdrawn, so there is nothing to reinstate."
            )
        if number is not None:
            meant = [one for one in found if one.number and one.number == number]
        elif self._to_withdraw:
            meant = self._evidently_wrong(found)
        else:
            meant = found if len(self._distinct(found)) == 1 else []
        if not meant:
            verb = "withdraw" if self._to_withdraw else "reinstate"
            _ask(self._state, self._file, verb, found, number)
        return self._same_as(meant)

    def _same_as(self, arrivals: list[Arrival]) -> list[Arrival]:
        eligible = (one for one in self._of_files if one.counts == self._to_withdraw)
        return [one for one in eligible if any(self._matcher.are_same(one, a) for a in arrivals)]

    def _distinct(self, arrivals: list[Arrival]) -> list[Arrival]:
        same = self._matcher.are_same
        return [a for k, a in enumerate(arrivals) if not any(same(a, b) for b in arrivals[:k])]

    def _stays_out(self, arrival: Arrival) -> bool:
        """Whether it is a withdrawn delivery in another form."""
        withdrawn = (one for one in self._of_files if one.withdrawn_in >= BY_CONTENT)
        return not arrival.ids and any(self._matcher.are_same(arrival, one) for one in withdrawn)

    def _evidently_wrong(self, found: list[Arrival]) -> list[Arrival]:
        """The only delivery, the only suspect one, or those that the file's latest corrects."""
        state, matcher = self._state, self._matcher
        latest = state.deliveries.latest[self._file].arrival
        giving = self._distinct([one for one in found if one.ids])
        earlier = [one for one in giving if not matcher.are_same(one, latest)]
        suspect = {one for some in state.suspicions for one in state.deliveries.doubted(some)}
        if len(own := self._distinct([one for one in found if one in suspect])) == 1:
            return own
        if not latest.counts or self._stays_out(latest):
            return []  # the command is given twice, and must not take another round's labels
        if not earlier:
            return [latest]
        has_conflict = any(held.conflict and held.file == self._file for held in state.held)
        is_correction = all(matcher.of(latest).corrects(matcher.of(one)) for one in earlier)
        return earlier if has_conflict and is_correction else []


def confirm(
    log: EventLog, name: str | None, reason: str, number: int | None = None
) -> Confirmed | None:
    """End the suspicions about one delivery, or with no name and no number, all of them.

    The inbox is not read first, so that nobody vouches for results that they have not seen.
    None if the delivery is confirmed already.
    """
    state, reason = log.state, stated(reason)

    def decide() -> Confirmed | None:
        file = None if name is None else _inbox_key(log.store, state, name)
        if answered := _suspicions_meant(state, file, number):
            numbers = sorted({number for one in answered for number in one.deliveries})
            return Confirmed(numbers, sorted({f for one in answered for f in one.files}), reason)
        if file is None:
            raise OpalError("No delivery is suspect, so there is nothing to confirm.")
        known = {name for one in state.deliveries.under(file) for name in one.files}
        if any(isinstance(e, Confirmed) and known.intersection(e.inbox_files) for e in log.events):
            return None
        names = dict.fromkeys(f.removeprefix(INBOX) for one in state.suspicions for f in one.files)
        raise OpalError(
            f"{file.removeprefix(INBOX)} is not suspect, so there is nothing to confirm."
            + f" The suspect files are {listed(names)}." * bool(names)
        )

    return log.commit(decide)


def approve(log: EventLog, name: str | None, reason: str | None) -> list[FileLayout]:
    """Accept how one file is read, or with no name every layout that needs a look. Gives those.

    Only a file that is named is read first, so that nobody approves a layout by accident.
    """
    store, state, chosen = log.store, log.state, list[FileLayout]()
    apply_new_settings(log)  # a setting may have mended the layout, or made it another
    known = {key.rpartition("/")[2] for key in state.inbox}
    if name is not None and PurePath(name).name not in known:
        read_inbox(log)

    def decide() -> Approved | None:
        layouts = file_layouts(state)
        if name is not None:
            file = _inbox_key(store, state, name).removeprefix(INBOX)
            if not (layouts := [one for one in layouts if file in one.files]):
                raise OpalError(f"{file} gave no result, so it has no layout to approve.")
        chosen[:] = [one for one in layouts if one.needs_a_look]
        files = dict.fromkeys(INBOX + file for one in chosen for file in one.files)
        shapes = [shape for one in chosen for shape in one.shapes]
        return Approved(shapes, list(files), optional_reason(reason)) if chosen else None

    log.commit(decide)
    apply_new_settings(log)  # reads the rows that were waiting
    return chosen


def _suspicions_meant(state: State, file: str | None, number: int | None) -> list[Suspicion]:
    if file is None and number is None:
        return state.suspicions
    about: dict[Arrival, list[Suspicion]] = {}
    for suspicion in state.suspicions:
        for arrival in state.deliveries.doubted(suspicion):
            if file is None or file in arrival.files:
                about.setdefault(arrival, []).append(suspicion)
    answers = [own for arrival, own in about.items() if number in (None, arrival.number)]
    if about and (not answers or any(one != answers[0] for one in answers)):
        _ask(state, file, "confirm", list(about), number)
    return answers[0] if answers else []


def _ask(
    state: State, file: str | None, verb: str, found: list[Arrival], number: int | None
) -> NoReturn:
    name = file.removeprefix(INBOX) if file else "The campaign"
    problem = "has had several deliveries" if number is None else f"has no delivery {number!r}"
    numbered = sorted((one for one in found if one.number), key=lambda one: one.number)
    lines = [f"{name} {problem}{f' to {verb}' * (number is not None)}. You can {verb} these:"]
    lines += [f"  {_described(state, one)}" for one in numbered]
    raise UnclearDelivery("\n".join(lines), [one.number for one in numbered])


def suspect_files(state: State) -> list[tuple[str, int | None]]:
    """Each suspect delivery's file, and its number if that file has held others too."""
    deliveries = state.deliveries
    doubted = (one for suspicion in state.suspicions for one in deliveries.doubted(suspicion))
    return [
        (one.file, one.number if deliveries.under(one.file)[1:] else None)
        for one in dict.fromkeys(doubted)
        if one.file
    ]


def _described(state: State, arrival: Arrival) -> str:
    """A delivery's number, file, time, rounds and labels."""
    rounds = sorted({state.round_of_key[row_id] for row_id in arrival.ids})
    labels = sum(map(len, arrival.results.values()))
    facts = [f"read {arrival.time[:16].replace('T', ' ')} UTC"]
    facts += [f"round{'s' * (len(rounds) > 1)} {', '.join(map(str, rounds))}"] * bool(rounds)
    facts.append(counted(labels, "label"))
    if any(arrival in state.deliveries.doubted(one) for one in state.suspicions):
        facts.append("suspect")
    return f"{arrival.name}: {', '.join(facts)}"


def _summary(state: State, event: DeliveryDecision, chosen: list[Arrival]) -> str:
    gone = come = changed = kept = 0
    for number, old in enumerate(state.label_results):
        new = old.copy()
        new.forget(event.ids)
        for delivery in filter(None, (reading.delivery for reading in event.readings)):
            if delivery.label_number == number:
                new.apply(delivery, "")
        before, after = old.labels, new.labels
        same = len(before.items() & after.items())
        gone += len(before.keys() - after.keys())
        come += len(after.keys() - before.keys())
        changed += len(before.keys() & after.keys()) - same
        kept += same
    counts = {"taken out of use": gone, "put into use": come, "changed": changed}
    effects = [f"{count:,} {what}" for what, count in counts.items() if count]
    verb = "Withdrawing" if isinstance(event, Withdrawn) else "Reinstating"
    names = "; and ".join(_described(state, one) for one in chosen)
    return f"{verb} {names}. Labels: {', '.join([*effects, f'{kept:,} left as they are'])}."


def _inbox_key(store: Store, state: State, name: str) -> str:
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
