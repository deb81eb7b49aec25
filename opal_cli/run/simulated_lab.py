"""Answer a campaign's requests from the pool's own label column."""

from pathlib import Path

from opal_lib.campaign.intake import delivery_decisions
from opal_lib.config.loading import CampaignFile, resolve
from opal_lib.events.log import EventLog
from opal_lib.events.state import Round
from opal_lib.pool.pool import ids_in_snapshot
from opal_lib.simulation.answer_key import SampledIds, SimulatedLab, check_label_columns
from opal_lib.store import artifacts
from opal_lib.tables.writing import csv_bytes


class PlayedLab:
    """Writes result files into the inbox. A pool with no labels is refused on construction.

    Args:
        path: The campaign file.
        slip: The round whose file has 0 and 1 swapped, to show a mistake being caught.
    """

    def __init__(self, path: Path, slip: int | None = None) -> None:
        file = CampaignFile.read(path)
        self._design, self.slip = file.design, slip
        self._source = resolve(str(file.design.pool.path), file.folder)
        self._answers: SimulatedLab | None = None
        if file.design.pool.max_rows:
            check_label_columns(self._design, self._source)
        else:
            self._answers = SimulatedLab(self._design, self._source)

    def answers(self, log: EventLog) -> SimulatedLab:
        """The pool's labels. A sampled pool's are read late, once its rows have been chosen."""
        if self._answers is None:
            snapshot = artifacts.load(log.store, log.state.segments[0].snapshot)
            ids = SampledIds(ids_in_snapshot(snapshot, self._design.pool.id), log.state.seed)
            self._answers = SimulatedLab(self._design, self._source, ids)
        return self._answers

    def play(self, log: EventLog) -> None:
        store, state = log.store, log.state
        for round_ in state.open_rounds:
            if state.outstanding(round_) and store.read(_key(round_.number)) is None:
                store.write(_key(round_.number), self._result_file(log, round_))
        if self.slip and any(_key(self.slip) in one.files for one in state.suspicions):
            self._repair(log, state.rounds[self.slip - 1])

    def _result_file(self, log: EventLog, round_: Round) -> bytes:
        ids, design = sorted(round_.ids), log.state.design
        if round_.number != self.slip:
            return self._right_file(log, round_)
        key = self.answers(log).keys[0]
        inverted = zip(round_.codes(ids), 1 - key.values[key.places(ids)], strict=True)
        return csv_bytes([design.pool.id, design.labels[0].column], inverted)

    def _right_file(self, log: EventLog, round_: Round) -> bytes:
        if round_.lines:
            return self.answers(log).request_file(round_.lines, log.state.started.controls)
        return self.answers(log).result_file(sorted(round_.ids))

    def _repair(self, log: EventLog, round_: Round) -> None:
        """As a person would: withdraw the wrong file, once the corrected one has come."""
        wrong, corrected = _key(round_.number), _key(round_.number, "-corrected")
        log.store.write(corrected, self._right_file(log, round_))
        reason = "the lab had inverted its coding, and sent a corrected file"
        delivery_decisions.withdraw(log, wrong, reason)


def _key(number: int, suffix: str = "") -> str:
    return f"inbox/replay-round-{number:03d}{suffix}.csv"
