"""What is due next. These rules read the state alone, so that intake can apply them cheaply."""

from dataclasses import dataclass

from opal_lib.config.schema import Design
from opal_lib.core.errors import listed
from opal_lib.events.state import Round, State
from opal_lib.policy.kinds import policy_for


@dataclass(frozen=True)
class Allowance:
    size: int  # labels in the next round
    budget: float  # labels to spread over all the rows that are here and not yet visited


def burn_in_is_next(state: State) -> bool:
    """A first round needs to be a burn-in if the policy has nothing to tell rows apart by."""
    design = state.design
    informed = design.has_prediction() or design.pool.uncertainty or design.model.weights
    if state.rounds or informed or state.started.pilot:
        return False
    return policy_for(design.policy).uses_scores


def allowance(state: State) -> Allowance | None:
    """The next round's share of the budget, or None if too few rows have come to fill it."""
    left, here, progress = state.budget_left, state.drawable_rows, state.progress
    if not here or state.pool_lacks:
        return None
    if state.rows_to_come:
        budget = min(state.next_sampling.budget_for_rows_here(progress), here)
        return (
            Allowance(min(state.round_size, left), budget) if budget >= state.round_size else None
        )
    at_once = state.design.mode == "batch" and not burn_in_is_next(state)
    size = min(left, here) if at_once else min(state.round_size, left, here)
    return Allowance(size, min(progress.planned - progress.spent, here))


def closing_reason(state: State) -> str | None:
    """Why the oldest open round can close now, if it can."""
    if state.open_rounds and not state.outstanding(state.open_rounds[0]):
        return "answered"
    return "deadline" if overdue_round(state) and not blocked_reason(state) else None


def overdue_round(state: State) -> Round | None:
    """The oldest open round, if its deadline has passed and it still lacks results."""
    overdue = (one for one in state.open_rounds[:1] if state.overdue(one))
    return next((one for one in overdue if state.outstanding(one)), None)


def blocked_reason(state: State) -> str | None:
    """Why an overdue round is kept open, if one is. No deadline closes over results that came."""
    if not ((round_ := overdue_round(state)) and (obstacles := _obstacles(state))):
        return None
    return (
        f"Round {round_.number} is overdue, but stays open because {' Also, '.join(obstacles)} "
        "To close the round without those results, run `opal close`."
    )


def _obstacles(state: State) -> list[str]:
    """For each kind of result that has come but cannot be used yet, the cause and the fix."""
    found = []
    if files := [reading.file for reading in state.unreadable_files]:
        reasons = [held.reason for held in state.held if held.file in files and not held.id]
        found.append(" ".join([f"{listed(files)} cannot be read.", *reasons[:3]]))
    if files := list(dict.fromkeys(str(held.file) for held in state.awaiting_approval)):
        found.append(f"results in {listed(files)} wait for `opal approve`.")
    return found


def has_stopping_rule(design: Design) -> bool:
    return design.stop.width is not None or design.stop.exclude is not None


def is_paused(state: State) -> bool:
    """Whether suspect results keep the rest of the budget from being spent."""
    return bool(state.suspicions) and _holds_back(state) and not state.drawing_is_over


def _holds_back(state: State) -> bool:
    """A draw or a stop cannot be undone, so neither may rest on suspect or unchecked results."""
    is_unsettled = state.deliveries.check_due or bool(state.suspicions)
    return is_unsettled and state.design.lab.on_suspect == "pause"


def stopping_reason(state: State) -> str | None:
    if state.drawing_is_over or state.analysis_due or any(e.ends_rule for e in state.extensions):
        return None
    return None if _holds_back(state) else rule_met(state)


def rule_met(state: State) -> str | None:
    """Which stopping rule the first estimand's latest anytime-valid interval meets, if any."""
    rule = state.design.stop
    if not has_stopping_rule(state.design) or state.analysis is None:
        return None
    if not state.analysis.may_stop or state.result is None:
        return None
    interval = state.result.intervals[0]
    lower, upper = interval.anytime_lower, interval.anytime_upper
    if rule.about == "pool":
        lower, upper = interval.anytime_pool_lower, interval.anytime_pool_upper
    if rule.width is not None and upper - lower <= rule.width:
        return f"the anytime-valid interval is no wider than {rule.width:g}"
    if rule.exclude is not None and not lower <= rule.exclude <= upper:
        return f"the anytime-valid interval excludes {rule.exclude:g}"
    return None


def can_draw(state: State) -> bool:
    if state.drawing_is_over or len(state.open_rounds) >= state.design.lab.rounds_in_flight:
        return False
    if has_stopping_rule(state.design) and (state.analysis_due or stopping_reason(state)):
        return False
    return not _holds_back(state) and allowance(state) is not None


def has_work(state: State) -> bool:
    """Whether the campaign can take a step without anything more from outside."""
    due = state.analysis_due or stopping_reason(state) or closing_reason(state)
    return bool(due) or state.deliveries.check_due or can_draw(state)
