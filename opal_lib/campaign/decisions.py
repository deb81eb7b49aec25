"""Events that need no model: closing rounds, stopping, and what a user decides by command."""

from opal_lib.campaign import schedule
from opal_lib.columns import units
from opal_lib.config.changes import adjustments, general
from opal_lib.config.schema import Design
from opal_lib.core.errors import OpalError, listed
from opal_lib.events.authors import optional_reason
from opal_lib.events.log import EventLog
from opal_lib.events.state import State
from opal_lib.events.types import (
    BudgetChanged,
    Extended,
    PoolCompleted,
    Resolved,
    RoundClosed,
    SettingsChanged,
    Stopped,
)
from opal_lib.lab.values.cells import Measurement
from opal_lib.lab.values.conversion import EarlierNumbers, hold_bare_answers, read_measurements
from opal_lib.lab.values.results_in_table import entries_of_cells
from opal_lib.lab.verdicts.ids import IdMatcher
from opal_lib.labels.base import Status
from opal_lib.tables.cells import cell_text


def _closing(state: State, cause: str, reason: str | None = None) -> RoundClosed:
    round_ = state.open_rounds[0]
    return RoundClosed(round_.number, cause, reason, missing=len(state.outstanding(round_)))


def close_due_round(log: EventLog, by_deadline: bool = True) -> RoundClosed | None:
    """Close the oldest round if it is due. `by_deadline` needs a freshly read inbox."""

    def decide() -> RoundClosed | None:
        cause = schedule.closing_reason(log.state)
        due = cause == "answered" or by_deadline
        return _closing(log.state, cause) if cause and due else None

    return log.commit(decide)


def apply_stopping_rule(log: EventLog) -> Stopped | None:
    def decide() -> Stopped | None:
        reason = schedule.stopping_reason(log.state)
        return Stopped("rule", reason) if reason else None

    return log.commit(decide)


def stated(reason: str) -> str:
    if (text := optional_reason(reason)) is None:
        raise OpalError("Give a reason: it goes into the ledger, for whoever audits the campaign.")
    return text


def close_round(log: EventLog, reason: str) -> None:
    """Close the oldest open round, with whatever labels it has."""
    log.refresh()
    if not (rounds := log.state.open_rounds):
        raise OpalError("No round is open, so there is none to close.")

    def decide() -> RoundClosed | None:
        # If another runner closed it meanwhile, the next round must not be closed in its place.
        return None if rounds[0].closed else _closing(log.state, "command", stated(reason))

    log.commit(decide)


def stop(log: EventLog, reason: str) -> None:
    def decide() -> Stopped:
        if log.state.drawing_is_over:
            still_out = " To give up on the labels that are still out, close their round."
            raise OpalError(
                "There is nothing to stop: no more rounds will be drawn."
                + still_out * bool(log.state.open_rounds)
            )
        return Stopped("command", stated(reason))

    log.commit(decide)


def set_budget(log: EventLog, budget: int, reason: str) -> list[str]:
    """Returns any warnings about the new budget."""

    def decide() -> BudgetChanged | None:
        state = log.state
        if budget == state.budget and not state.stopped:
            return None
        if state.drawing_is_over:
            return _extension(state, budget, reason)
        spent = state.progress.spent
        most = spent + state.drawable_rows + state.rows_to_come
        if not spent < budget <= most:
            raise OpalError(
                f"The budget must be from {spent + 1:,} to {most:,}: {spent:,} labels are already "
                f"requested, and {most - spent:,} rows can still be drawn. "
                "To buy no more, stop the campaign."
            )
        return BudgetChanged(budget, stated(reason))

    event = log.commit(decide)
    if event is None or isinstance(event, Extended):
        return []
    return _thin_budget_warnings(log.state)


def _extension(state: State, budget: int, reason: str) -> Extended:
    spent = state.progress.spent
    left = state.pool_size - len(state.round_of) + state.rows_to_come
    if not left:
        raise OpalError("Every row of the pool is already requested, so there is no more to buy.")
    if not spent < budget <= spent + left:
        raise OpalError(
            f"To go on, the budget must be from {spent + 1:,} to {spent + left:,}. It is the new "
            f"total, and {spent:,} labels are already requested."
        )
    by_rule = state.stopped is not None and state.stopped.cause == "rule"
    return Extended(budget, stated(reason), ends_rule=by_rule or bool(schedule.rule_met(state)))


def _thin_budget_warnings(state: State) -> list[str]:
    spent, break_even = (
        state.progress.spent,
        state.next_sampling.least_useful_budget(state.progress),
    )
    if state.budget_left >= break_even:
        return []
    return [
        f"The {state.budget_left:,} labels left must stand for every row not yet visited, so the "
        f"interval is likely to get wider. Stop the campaign instead, or give it a budget of more "
        f"than {spent + break_even:,}."
    ]


def complete_pool(log: EventLog, reason: str | None = None) -> None:
    def decide() -> PoolCompleted | None:
        if log.state.design.pool.expected_rows is None:
            raise OpalError("This pool was whole from the start: it has no pool.expected_rows.")
        if not log.state.pool_size:
            raise OpalError("The pool has no rows yet, so it cannot be complete.")
        if lack := log.state.pool_lacks:
            raise OpalError(f"The pool cannot be complete as it is: {lack}")
        return None if log.state.declared_complete else PoolCompleted(optional_reason(reason))

    log.commit(decide)


def resolve(
    log: EventLog, row_id: object, value: object, reason: str, label: str | None = None
) -> Resolved | None:
    """Settle one requested row's result: end a conflict, correct a label, or mark it failed."""

    def decide() -> Resolved:
        state, name = log.state, cell_text(row_id)
        name = next((line.key for line in state.lines if line.code == name), name)
        if name not in state.round_of_key:
            match = IdMatcher(state.round_of, state.with_lookalike, ()).match(name)
            if match.id is None:
                problem = match.note or f"the id {name!r} was never requested"
                raise OpalError(f"There is no result to settle: {problem}.")
            name = match.id
        number = _label_number(state.design, label)
        design, unit, results = (
            state.design.for_label(number),
            state.units[number],
            state.label_results[number],
        )
        (entry,) = entries = entries_of_cells([name], [value], design)
        if unit is None and isinstance(entry.value, Measurement) and entry.value.unit:
            raise OpalError("The campaign has no unit. Give the number alone, or set label.unit.")
        conventions = {"unit": units.spelled(unit)} if unit else {}
        hold_bare_answers(entries, design.label)
        read_measurements(entries, design.label, conventions, lambda: EarlierNumbers([], []))
        reading = entry.reading
        if reading.status not in (Status.VALUE, Status.FAILED):
            raise OpalError(f"That value cannot be used: {reading.reason or 'it is empty'}.")
        previous = results.labels.get(name)
        return Resolved(name, cell_text(value), reading.label, previous, stated(reason), number)

    return log.commit(decide)


def _label_number(design: Design, name: str | None) -> int:
    number = 0 if name is None and len(design.labels) == 1 else design.label_number(name)
    if number is None:
        names = listed(label.column for label in design.labels)
        unknown = f"There is no label {name!r}. " if name else ""
        raise OpalError(f"{unknown}Say which label the result is for: {names}.")
    return number


def design_changes(state: State, edited: Design) -> dict[str, object]:
    """The permitted changes that `edited` makes, by key. Any other change is refused."""
    stored = state.design.model_copy(update={"seed": state.seed})
    changes = adjustments(stored, state.started.written, edited, state.budget)
    if "label.unit" in map(general, changes):
        for number, label in enumerate(edited.labels):
            _check_unit_can_change(state, number, label.declared_unit)
    return changes


def _check_unit_can_change(state: State, number: int, new: str | None) -> None:
    """Refuse a new unit that would convert some numbers, and leave those with no unit alone."""
    unit, results = state.units[number], state.label_results[number]
    old = unit and units.spelled(unit)
    if old is None or (new is not None and units.are_same(old, new)):
        return
    bare = [
        file or "labels given in Python"
        for file, was in results.unit_assumed.items()
        if was or not file
    ]
    is_number = not state.design.labels[number].likelihood.discrete
    if is_number and results.resolved & results.labels.keys():
        bare.append("resolved labels")
    if bare and results.unit_stated:
        raise OpalError(
            f"label.unit cannot change from {old} to {new or 'none'}: the numbers of "
            f"{listed(bare, 3)} were taken to be in {old}, and others came with a unit. Restore "
            "it, or withdraw those first."
        )


def adopt_settings(log: EventLog, edited: Design) -> None:
    def decide() -> SettingsChanged | None:
        changes = design_changes(log.state, edited)
        return SettingsChanged(changes) if changes else None

    log.commit(decide)
