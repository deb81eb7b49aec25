"""Weigh each id's results in one file against each other, and against earlier files."""

from collections import Counter

from opal_lib.core.verdict_codes import Code
from opal_lib.lab.values.entries import Entry
from opal_lib.lab.verdicts.receipts import Receipt
from opal_lib.lab.verdicts.replicates import combine
from opal_lib.lab.verdicts.results import Replicate, Results
from opal_lib.labels.base import Label, Status

_OF_A_FILE = "file:"  # begins the name that a file's votes go under, where it names no annotator


def replicate_of(entry: Entry) -> Replicate:
    reading = entry.reading
    return Replicate(reading.label, reading.readout, reading.censored, entry.annotator)


class Settler:
    """Writes its verdicts into `receipt`, and leaves `results` as it is."""

    def __init__(self, label: Label, results: Results, receipt: Receipt) -> None:
        self._label, self._rule = label, label.replicates
        self._results, self._receipt, self._conflicts = results, receipt, results.conflicts

    def settle(self, by_id: dict[str, list[Entry]]) -> None:
        self._name_voters([entry for entries in by_id.values() for entry in entries])
        for row_id, entries in by_id.items():
            if usable := self._without_held(entries):
                self._settle(row_id, usable)

    def _name_voters(self, entries: list[Entry]) -> None:
        """Equal votes in two files are two annotators', unless one file repeats the other whole."""
        if self._rule != "majority":
            return
        unnamed = [e for e in entries if not e.annotator and e.status is not Status.HELD]
        votes = {(str(entry.id), entry.reading.label) for entry in unnamed}
        earlier: dict[str, set[tuple[str, float | None]]] = {}
        for row_id, replicates in self._results.seen.items() if unnamed else []:
            for one in (one for one in replicates if one.annotator.startswith(_OF_A_FILE)):
                earlier.setdefault(one.annotator, set()).add((row_id, one.label))
        own = f"{_OF_A_FILE}{self._receipt.file or len(earlier)}"
        repeated = (name for name, old in earlier.items() if old <= votes or old >= votes)
        name = own if own in earlier else next(repeated, own)
        for entry in unnamed:
            entry.annotator = name

    def _without_held(self, entries: list[Entry]) -> list[Entry]:
        """An average or a vote that leaves out a held replicate would not be the lab's result."""
        doubted = next((entry for entry in entries if entry.status is Status.HELD), None)
        if doubted is None:
            return entries
        usable = []
        for entry in entries:
            if entry.status is Status.HELD:
                self._receipt.hold(entry)
            elif self._rule != "conflict" or entry.line == doubted.line:
                self._receipt.hold(
                    entry,
                    f"another result for this id, on row {doubted.line}, is held",
                    Code.REPLICATE_HELD,
                )
            else:
                usable.append(entry)
        return usable

    def _settle(self, row_id: str, entries: list[Entry]) -> None:
        results, receipt = self._results, self._receipt
        before, is_resolved = results.seen.get(row_id, []), row_id in results.resolved
        if not (before or is_resolved) and len(entries) == 1:
            return self._record(row_id, entries, entries[0].reading.label, "")

        combining = self._rule != "conflict" and not is_resolved
        corrected = combining and self._was_corrected(row_id, entries)
        fresh = self._fresh(before, entries, combining)
        if not fresh:
            if corrected:
                name = entries[0].sent_as or row_id
                reason = f"conflict: a replicate of {name} was taken out of this file"
                receipt.hold(entries[0], reason, Code.CONFLICT)
            elif not results.answered(row_id) and row_id not in self._conflicts:
                self._hold_undecided(row_id, entries[:1], combine(before, self._label).remark)
            return None

        current, new = results.labels.get(row_id), list(map(replicate_of, fresh))
        has_value = any(one.label is not None for one in new)
        if combining:
            counted = before + new
        else:
            counted = new + [Replicate(current, None)] * (current is not None)
        label, remark, undecided = combine(counted, self._label) if has_value else (None, "", False)
        differ = has_value and label is None and not undecided
        if is_resolved and has_value:
            differ = any(one.label not in (None, current) for one in new)
            label, remark, undecided = current, "", False
        withdrawn = current is not None and not has_value and not combining
        if row_id in self._conflicts or corrected or differ or withdrawn:
            return self._hold_conflict(row_id, fresh, current)
        if undecided:
            receipt.seen[row_id] = new
            return self._hold_undecided(row_id, fresh, remark)
        is_failed = not any(one.label is not None for one in counted)
        return self._record(row_id, fresh, label, remark, may_fail=is_failed)

    def _record(
        self,
        row_id: str,
        entries: list[Entry],
        label: float | None,
        remark: str,
        may_fail: bool = True,
    ) -> None:
        receipt = self._receipt
        receipt.seen[row_id] = list(map(replicate_of, entries))
        if label is not None:
            receipt.accepted[row_id] = float(label)
        elif may_fail:
            receipt.failed.append(row_id)
        for entry in entries:
            if entry.status is Status.VALUE:
                receipt.say(entry, "accepted", remark)
            else:
                receipt.say(entry, "failed")

    def _hold_undecided(self, row_id: str, entries: list[Entry], reason: str) -> None:
        self._receipt.undecided.append(row_id)
        for entry in entries:
            self._receipt.hold(entry, reason, Code.UNDECIDED)

    def _hold_conflict(self, row_id: str, entries: list[Entry], current: float | None) -> None:
        self._receipt.seen[row_id] = list(map(replicate_of, entries))
        reason = f"conflict: {entries[0].sent_as or row_id} has different results"
        if current is not None:
            reason += f" (the label in use is {self._label.describe(current)})"
        elif self._rule == "conflict":
            reason += "; if they are replicates or votes, set label.replicates"
        for entry in entries:
            self._receipt.hold(entry, reason, Code.CONFLICT)

    def _fresh(self, before: list[Replicate], entries: list[Entry], combining: bool) -> list[Entry]:
        """Equal replicates within one file are separate measurements; across files, a resend."""
        earlier, here, fresh = Counter(before), Counter[Replicate](), []
        for entry in entries:
            one = replicate_of(entry)
            is_named = bool(one.annotator) and not one.annotator.startswith(_OF_A_FILE)
            counts_again = combining and one.label is not None and not is_named
            if here[one] < earlier[one] or (here[one] and not counts_again):
                self._receipt.say(entry, "duplicate", "this result was already received")
            else:
                fresh.append(entry)
            here[one] += 1
        return fresh

    def _was_corrected(self, row_id: str, entries: list[Entry]) -> bool:
        """Whether a result that counts has been taken back, and so must not stay in the average."""
        file, now = self._receipt.file, Counter(map(replicate_of, entries))
        given = self._results.seen_in.get((file, row_id), []) if file else []
        if Counter(one for one in given if one.label is not None) - now:
            return True
        votes = {
            one for one in (*self._results.seen.get(row_id, []), *now) if one.label is not None
        }
        named = Counter(one.annotator for one in votes if not one.annotator.startswith(_OF_A_FILE))
        return any(name and count > 1 for name, count in named.items())
