"""A campaign's state, which is what its events add up to."""

from collections.abc import Iterable, Sequence, Set
from copy import deepcopy
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta

from opal_lib.config.changes import MEANING_KEYS, READING_KEYS, adjusted, general
from opal_lib.config.schema import Design
from opal_lib.core.errors import OpalError
from opal_lib.core.verdict_codes import APPROVAL_CODES
from opal_lib.encoders.pretrained.record import Embedded
from opal_lib.events import types
from opal_lib.events.deliveries import BY_CONTENT, Deliveries, FileVersion
from opal_lib.events.formats import interval_method_of, upgrade_design
from opal_lib.events.types import Event, FileRead
from opal_lib.inference.interval_method import IntervalMethod
from opal_lib.inference.results import JointResult
from opal_lib.lab.request.lines import RequestLine, rows_on_whole_plates
from opal_lib.lab.verdicts.results import Held, Results
from opal_lib.sampling.base import Progress, SamplingDesign
from opal_lib.sampling.kinds import first_sampling, sampling_after
from opal_lib.store.artifacts import Artifact


@dataclass
class Round:
    drawn: types.RoundDrawn
    units: list[str | None]  # each label's, as its request shows it
    budget: int  # the campaign's, when it was drawn
    closed: types.RoundClosed | None = None
    analysed: types.Analysed | None = None  # the latest analysis that ends with this round

    @property
    def number(self) -> int:
        return self.drawn.round

    @property
    def ids(self) -> list[str]:
        return self.drawn.ids

    @property
    def result(self) -> JointResult | None:
        return self.analysed.result if self.analysed else None

    @property
    def request_key(self) -> str:
        return f"requests/round-{self.number:03d}.csv"

    @property
    def tasks_key(self) -> str:
        """The request for Label Studio."""
        return f"requests/round-{self.number:03d}.tasks.json"

    @property
    def config_key(self) -> str:
        return f"requests/round-{self.number:03d}.config.xml"

    @property
    def lines(self) -> list[RequestLine]:
        """Empty unless the campaign has repeats, controls or plates."""
        return self.drawn.lines or []

    def codes(self, ids: Iterable[str]) -> list[str]:
        """What the request calls these rows."""
        codes = {line.id: line.code for line in self.lines if line.role == "row"}
        return [codes.get(row_id, row_id) for row_id in ids]

    @property
    def blinding_key(self) -> str:
        """What each code stands for. It is outside `requests/`, which the lab reads."""
        return f"blinding/round-{self.number:03d}.csv"


@dataclass
class State:
    started: types.Started
    design: Design
    interval_method: IntervalMethod
    budget: int
    # The budget that the stretches are laid out for. A stopped campaign may go on with less.
    planned_budget: int
    sequence: int = 0  # of the last event that was applied
    segments: list[types.Segment] = field(default_factory=list)
    embedded: Embedded | None = None  # of the first rows that had text or images
    rounds: list[Round] = field(default_factory=list)
    label_results: list[Results] = field(default_factory=list)  # one for each label
    round_of: dict[str, int] = field(default_factory=dict)  # for each requested id
    lines: list[RequestLine] = field(default_factory=list)  # of all the rounds
    extras: dict[str, int] = field(default_factory=dict)  # each repeat's and control's round
    with_lookalike: set[str] = field(default_factory=set)
    inbox: dict[str, FileRead] = field(default_factory=dict)  # each file's latest reading
    deliveries: Deliveries = field(default_factory=Deliveries)
    to_reread: set[str] = field(default_factory=set)
    to_replace: bool = False  # every result is to be read anew
    was_replaced: bool = False  # that has happened at least once
    receipt_count: int = 0
    pool_files: dict[str, types.PoolFile] = field(default_factory=dict)
    declared_complete: bool = False
    stopped: types.Stopped | None = None
    extensions: list[types.Extended] = field(default_factory=list)
    extended_after_look: bool = False
    analysis: types.Analysed | None = None
    analysis_due: bool = False
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, events: Sequence[Event]) -> "State":
        """The state after these events, which begin with the campaign's first."""
        if not isinstance(first := events[0], types.Started):
            raise OpalError("The ledger does not begin with a start. Restore it from a backup.")
        design = upgrade_design(first.design, first.format)
        results = [Results() for _ in design.labels]
        method = interval_method_of(first, design)
        state = cls(first, design, method, design.budget, design.budget, label_results=results)
        state.deliveries = Deliveries(names_have_meaning=bool(design.lab.plate))
        for event in events:
            state.apply(event)
        return state

    def apply(self, event: Event) -> None:
        self.sequence = event.sequence
        match event:
            case types.RowsAdded():
                self.segments += [event.segment] if event.segment else []
                self.embedded = self.embedded or event.embedded
                self.pool_files |= event.files
                self.notes += event.notes
            case types.PoolCompleted():
                self.declared_complete = True
            case types.RoundDrawn():
                self.rounds.append(Round(event, self.units, self.budget))
                self.round_of |= dict.fromkeys(event.ids, event.round)
                self.with_lookalike.update(event.lookalikes)
                self.lines += (lines := event.lines or [])
                self.extras |= {line.code: event.round for line in lines if line.role != "row"}
            case types.ResultsReplaced():
                self._replace_results(event)
            case types.ResultsRead():
                self._read_results(event)
            case types.Resolved():
                self.label_results[event.label_number].resolve(event.id, event.label, event.time)
                self._labels_changed([event.id])
            case types.Approved():
                self.to_replace |= bool(self.awaiting_approval)
                for label_number, shape in event.shapes:
                    self.label_results[label_number].approve(shape)
            case types.RoundClosed():
                self.rounds[event.round - 1].closed = event
                self.analysis_due = True
            case types.Analysed():
                self.analysis = self.rounds[event.round - 1].analysed = event
                self.analysis_due = False
            case types.SettingsChanged():
                self.design = adjusted(self.design, event.changes)
                self._settings_changed(set(map(general, event.changes)))
            case types.Extended():
                self.extensions.append(event)
                self.extended_after_look |= bool(self.closed_rounds)
                self.budget, self.stopped = event.budget, None
                self.planned_budget = max(self.planned_budget, event.budget)
            case types.BudgetChanged():
                self.budget = self.planned_budget = event.budget
            case types.Stopped():
                self.stopped = event
        self._follow_deliveries(event)

    def _follow_deliveries(self, event: Event) -> None:
        deliveries, is_news = self.deliveries, False
        match event:
            case types.ResultsReplaced():
                deliveries.replace(event)
                is_news = True
            case types.ResultsRead():
                for reading in event.readings:
                    is_news |= deliveries.add(reading, event)
            case types.Resolved():
                deliveries.afresh |= bool(deliveries.suspicions)
                is_news = True
            case types.RoundClosed():
                is_news = event.round not in deliveries.finished
            case types.Checked():
                deliveries.note_check(event, self.finished_rounds)
            case types.Confirmed():
                deliveries.confirm(event)
        # Format 1 had no checks. Its deliveries are checked along with the next that comes.
        deliveries.check_due |= is_news and event.format > 1

    def _settings_changed(self, keys: Set[str]) -> None:
        if keys & set(READING_KEYS):
            self.to_reread |= {one.file for one in self.current_versions if one.arrival.counts}
        if keys & set(MEANING_KEYS):
            self.to_replace = bool(self.deliveries.all)
        if "pool.encoding" in keys:  # so that the files that were refused are read again
            self.pool_files = {
                key: file for key, file in self.pool_files.items() if not file.refused
            }

    def _read_results(self, event: types.ResultsRead) -> None:
        for reading in event.readings:
            if isinstance(reading, FileRead):
                self._note_file(reading, event)
            if delivery := reading.delivery:
                self.label_results[delivery.label_number].apply(delivery, event.time)
                self._labels_changed([*delivery.accepted, *delivery.failed, *delivery.undecided])

    def _note_file(self, reading: FileRead, event: types.ResultsRead) -> None:
        self.receipt_count += reading.receipt is not None and reading.delivery is not None
        if isinstance(event, types.ResultsReplaced):
            return  # these may be earlier versions, and say nothing new about the inbox
        self.inbox[reading.file] = reading
        self.to_reread.discard(reading.file)
        is_first = reading.delivery and not reading.delivery.label_number
        if is_first and reading.copy and not reading.again:
            self.deliveries.place(reading.file, reading.copy, len(self.rounds), event)
        if reading.version == types.REMOVED:
            self._dismiss_held(reading.file)

    def _replace_results(self, event: types.ResultsReplaced) -> None:
        before, was_due = [results.copy() for results in self.label_results], self.analysis_due
        for results in self.label_results:
            results.forget(event.ids)
            results.conventions = results.conventions if event.keeps_conventions else {}
        counted = [one for one in self.current_versions if one.arrival.counts]
        self._change_deliveries(event)
        for file in (one.file for one in counted if not one.arrival.counts):
            self._dismiss_held(file)
            # A copy under another name is read again, for a receipt that says why it is not used.
            if type(event) is types.Withdrawn and event.format >= BY_CONTENT and file != event.file:
                self.to_reread.add(file)
        if has_new_settings := type(event) is types.ResultsReplaced:
            self.to_replace, self.was_replaced, self.to_reread = False, True, set()
        self._read_results(event)
        # New settings may change the result's unit or its warnings, even if no label changed.
        self.analysis_due = was_due or bool(self.closed_rounds and has_new_settings)
        for old, new in zip(before, self.label_results, strict=True):
            new.arrived |= {i: time for i, time in old.arrived.items() if new.answered(i)}
            self._labels_changed(i for i in event.ids if old.labels.get(i) != new.labels.get(i))

    def _change_deliveries(self, event: types.ResultsReplaced) -> None:
        if isinstance(event, types.DeliveryDecision):
            self.deliveries.decide(event)
        elif isinstance(event, types.FileGrew):
            self.deliveries.grow(event, len(self.rounds))
            self.inbox[event.whole.file] = event.whole

    def with_deliveries_after(self, event: types.ResultsReplaced) -> "State":
        """A state in which to read files for `event`. It shares the results with this one."""
        after = replace(self, inbox=dict(self.inbox), deliveries=deepcopy(self.deliveries))
        after._change_deliveries(event)
        return after

    def _dismiss_held(self, file: str) -> None:
        for results in self.label_results:
            results.dismiss_held(file)

    def is_current(self, version: FileVersion) -> bool:
        """Whether the version is what its file holds now."""
        is_latest = self.deliveries.latest[version.file] is version
        return is_latest and self.inbox[version.file].copy == version.copy

    @property
    def current_versions(self) -> list[FileVersion]:
        return list(filter(self.is_current, self.deliveries.latest.values()))

    @property
    def unreadable_files(self) -> list[FileRead]:
        return [reading for reading in self.inbox.values() if reading.unreadable]

    @property
    def held(self) -> list[Held]:
        return [held for results in self.label_results for held in results.held]

    @property
    def awaiting_approval(self) -> list[Held]:
        return [held for held in self.held if held.code in APPROVAL_CODES]

    def censored_counts(self) -> tuple[int, int]:
        """The labels, and the failures, that rest on the rule for censored values."""
        counts = [results.censored_counts(self.extras) for results in self.label_results]
        return sum(count[0] for count in counts), sum(count[1] for count in counts)

    def answered(self, row_id: str) -> bool:
        """Whether every label of the row has come, or has failed."""
        return all(row_id in results.arrived for results in self.label_results)

    @property
    def units(self) -> list[str | None]:
        """Each label's unit, and its threshold's: the declared one, or else the first seen."""
        return [
            label.unit or label.declared_unit or results.conventions.get("unit")
            for label, results in zip(self.design.labels, self.label_results, strict=True)
        ]

    def _labels_changed(self, ids: Iterable[str]) -> None:
        closed = len(self.closed_rounds)
        self.analysis_due |= any(self.round_of[i] <= closed for i in ids if i not in self.extras)

    @property
    def round_of_key(self) -> dict[str, int]:
        """The round of each requested id, and of each repeat's and control's code."""
        return self.round_of | self.extras if self.extras else self.round_of

    @property
    def round_size(self) -> int:
        design = self.design
        return rows_on_whole_plates(design.round_size, design.lab, len(self.started.controls))

    @property
    def seed(self) -> int:
        return self.started.seed

    @property
    def uid(self) -> str:
        """Tells this campaign from others of the same name."""
        return self.started.hash[:16]

    @property
    def pool_size(self) -> int:
        return sum(segment.rows for segment in self.segments)

    @property
    def sampled_share(self) -> float:
        """The share of the whole pool's rows that `pool.max_rows` kept."""
        whole = self.started.sampled_from
        return self.rows_arrived / whole if whole else 1.0

    @property
    def progress(self) -> Progress:
        return Progress(
            rows=self.pool_size,
            # Only the share of them that falls in the compared groups will join.
            rows_to_come=self.rows_to_come * (self.pool_size or 1) / (self.rows_arrived or 1),
            visited=self.rounds[-1].drawn.stretch.stop if self.rounds else 0,
            requested=len(self.round_of),
            budget=self.budget,
            spent=self.budget - self.budget_left,
            planned=self.planned_budget,
        )

    @property
    def next_sampling(self) -> type[SamplingDesign]:
        if not self.rounds:
            return first_sampling(self.design, self.pool_size)
        return sampling_after(self.rounds[-1].drawn.sampling, self.progress, bool(self.extensions))

    @property
    def drawable_rows(self) -> int:
        return self.next_sampling.drawable_rows(self.progress)

    @property
    def budget_left(self) -> int:
        return self.budget - sum(round_.drawn.size for round_ in self.rounds)

    @property
    def rows_arrived(self) -> int:
        """The rows so far. As in `pool.expected_rows`, those outside every compared group count."""
        return sum(segment.arrived for segment in self.segments)

    @property
    def rows_to_come(self) -> int:
        if self.declared_complete:
            return 0
        return max((self.design.pool.expected_rows or 0) - self.rows_arrived, 0)

    @property
    def pool_lacks(self) -> str | None:
        """Why the rows so far cannot answer the question, if they cannot."""
        return self.segments[-1].lacking if self.segments else None

    @property
    def takes_rows(self) -> bool:
        """A row may join only while there is budget left to give it a chance."""
        growing = self.design.pool.expected_rows is not None and not self.declared_complete
        return growing and not self.drawing_is_over

    @property
    def drawing_is_over(self) -> bool:
        exhausted = not self.drawable_rows and not self.rows_to_come
        return bool(self.stopped) or self.budget_left <= 0 or exhausted

    @property
    def closed_rounds(self) -> list[Round]:
        """Rounds close in order, so these are always the first ones."""
        return [round_ for round_ in self.rounds if round_.closed]

    @property
    def open_rounds(self) -> list[Round]:
        return [round_ for round_ in self.rounds if not round_.closed]

    @property
    def finished_rounds(self) -> list[int]:
        """The numbers of the rounds that are closed, or have all their results."""
        return [one.number for one in self.rounds if one.closed or not self.outstanding(one)]

    @property
    def suspicions(self) -> list[types.Suspicion]:
        return self.deliveries.suspicions

    @property
    def complete(self) -> bool:
        return self.drawing_is_over and not self.open_rounds and not self.analysis_due

    @property
    def result(self) -> JointResult | None:
        return self.analysis.result if self.analysis else None

    def outstanding(self, round_: Round) -> list[str]:
        missing = {i for r in self.label_results for i in round_.ids if i not in r.arrived}
        return [row_id for row_id in round_.ids if row_id in missing] if missing else []

    def deadline(self, round_: Round) -> datetime | None:
        days = self.design.lab.deadline_days
        return datetime.fromisoformat(round_.drawn.time) + timedelta(days) if days else None

    def overdue(self, round_: Round) -> bool:
        deadline = self.deadline(round_)
        return deadline is not None and datetime.now(UTC) >= deadline

    @property
    def latest_weights(self) -> Artifact | None:
        """The trained weights that the next round starts from. They have seen every fold."""
        return next(filter(None, (round_.drawn.weights for round_ in reversed(self.rounds))), None)

    @property
    def latest_fold_weights(self) -> Artifact | None:
        """The fine-tuned weights that the next analysis starts from, even if it is a repeat."""
        earlier = (round_.analysed for round_ in reversed(self.closed_rounds[:-1]))
        return next(filter(None, (event.weights for event in earlier if event)), None)
