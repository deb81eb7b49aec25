"""One simulated campaign, by the same algorithm as a live one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from opal_lib.campaign import decisions, schedule
from opal_lib.campaign.algorithm import run_algorithm
from opal_lib.campaign.intake import inbox
from opal_lib.campaign.start.starting import start
from opal_lib.campaign.steps import Steps
from opal_lib.campaign.stored import StoredCampaign
from opal_lib.config.schema import Design
from opal_lib.core.errors import OpalError, suggestion
from opal_lib.lab.reader import Reader
from opal_lib.lab.verdicts.receipts import Receipt
from opal_lib.policy.kinds import POLICIES
from opal_lib.simulation.study import Study
from opal_lib.store.memory import MemoryStore

_WITHOUT_LAMBDA = "-nolambda"
METHODS = (
    *POLICIES,
    *(name + _WITHOUT_LAMBDA for name, policy in POLICIES.items() if policy.uses_model),
)
_RECORDED = (
    *("estimate", "pool_lower", "pool_upper", "labels", "lower", "upper"),
    *("anytime_lower", "anytime_upper", "anytime_pool_lower", "anytime_pool_upper"),
    *("simultaneous_pool_lower", "simultaneous_pool_upper"),
)


@dataclass(frozen=True)
class Trial:
    method: str
    budget: int
    seed: int
    interim: bool = False  # also record the interval after each round
    failure_rate: float = 0.0


def check_method(method: str) -> None:
    if method not in METHODS:
        raise OpalError(
            f"The method {method!r} is not one of {', '.join(METHODS)}."
            + suggestion(method, METHODS)
        )


def design_for(design: Design, trial: Trial) -> Design:
    kind = trial.method.removesuffix(_WITHOUT_LAMBDA)
    tuned = design.policy.tune_lambda and kind == trial.method
    policy = design.policy.model_copy(update={"kind": kind, "tune_lambda": tuned})
    # A simulated lab is never late, and makes no mistakes.
    lab = design.lab.model_copy(update={"deadline_days": None, "on_suspect": "warn"})
    changes = {"policy": policy, "lab": lab, "budget": trial.budget, "seed": trial.seed}
    return design.model_copy(update=changes)


class _SimulatedSteps(Steps):
    """A lab that answers at once, from the study's labels, and has no use for files."""

    def __init__(self, campaign: StoredCampaign, study: Study, trial: Trial) -> None:
        super().__init__(campaign)
        self._study, self._trial = study, trial
        self._failures = np.random.default_rng([trial.seed, 5])

    def read_inbox(self) -> inbox.InboxPass:
        return inbox.InboxPass([], [])

    def check_is_due(self) -> bool:
        return False

    def add_new_rows(self) -> None:
        return None

    def publish(self) -> list[str]:
        return []

    def analysis_is_due(self) -> bool:
        # Only a stopping rule and fine-tuning use the interim analyses, so most can be left out.
        state = self.campaign.state
        is_last = state.drawing_is_over and not state.open_rounds
        is_used = schedule.has_stopping_rule(state.design) or state.design.model.fine_tunes
        return state.analysis_due and (is_last or is_used or self._trial.interim)

    def wait_for_labels(self) -> bool:
        log, state = self.campaign.log, self.campaign.state
        if not state.open_rounds:
            decisions.complete_pool(log)  # every row that there is has come
            return True
        round_ = state.open_rounds[0]
        columns = [cells[round_.drawn.rows] for cells in self._study.cells]
        for cells in columns:
            cells[self._failures.random(len(cells)) < self._trial.failure_rate] = "failed"

        def check(reader: Reader) -> list[Receipt]:
            pairs = zip(reader.checkers, columns, strict=True)
            codes = round_.codes(round_.ids)  # repeats and controls change no interval
            return [
                checker.check_cells(codes, cells.tolist(), are_known=True)
                for checker, cells in pairs
            ]

        inbox.give_labels(log, check)
        if state.outstanding(round_):
            raise OpalError(f"A simulated result was held: {state.held[0].reason}.")
        return True


def play(study: Study, trial: Trial) -> StoredCampaign:
    design, study = design_for(study.design, trial), study.for_seed(trial.seed)
    campaign = StoredCampaign(MemoryStore(), study.folder, design.import_paths())
    start(campaign, design, study.prepared)
    run_algorithm(_SimulatedSteps(campaign, study, trial))
    return campaign


def run_trials(study: Study, trials: Sequence[Trial]) -> list[dict[str, Any]]:
    """A record for each trial and estimand, and for each round too if the trial asks."""
    records = []
    for trial in trials:
        state = play(study, trial).state
        if state.result is None:
            problem = state.analysis.problem if state.analysis else ""
            raise OpalError(
                f"The {trial.method} trial with seed {trial.seed} has no interval. {problem}"
            )
        for round_ in state.rounds if trial.interim else state.rounds[-1:]:
            result = round_.result
            for number, interval in enumerate(result.intervals if result else [], start=1):
                records.append(
                    {"method": trial.method, "budget": trial.budget, "seed": trial.seed}
                    | {name: getattr(interval, name) for name in _RECORDED}
                    | {"target": number, "round": round_.number}
                    | {"final": round_ is state.rounds[-1], "warnings": len(interval.warnings)}
                )
    return records
