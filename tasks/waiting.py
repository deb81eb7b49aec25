"""Pause a run while it waits for labels, with a form in Prefect's UI if results are suspect.

A suspended run has no process, and starts again from the top when it is resumed. The call that
paused it never returns, so the form's answer is looked up among the run's inputs, by the pause key.
"""

import hashlib
import uuid
from typing import Any, Literal

from prefect import get_client, get_run_logger, runtime
from prefect.client.schemas import FlowRun
from prefect.flow_runs import pause_flow_run, suspend_flow_run
from prefect.input import RunInput
from pydantic import ConfigDict, Field, create_model

from opal_lib.campaign import schedule
from opal_lib.campaign.intake import delivery_decisions
from opal_lib.core.errors import OpalError, StoreError
from opal_lib.events.authors import LONGEST_NAME, attributed
from opal_lib.events.log import EventLog
from opal_lib.events.state import State
from opal_lib.lab.verdicts.receipts import INBOX
from opal_lib.tables.writing import plain_markdown
from opal_tasks import runs
from opal_tasks.announcements import printable
from opal_tasks.steps import as_task

_TEN_YEARS = 10 * 365 * 24 * 3600
_PREFIX = "suspect-"
_WAIT, _IN_PYTHON = "keep waiting", "confirm all that is suspect"
_ADVICE = (
    "Confirm a file if its results are right. If two files disagree, that says that both are. "
    "Withdraw a file if it is wrong. Put the corrected file in the inbox first, so that the next "
    "round can learn from it."
)


def _what_is_awaited(log: EventLog) -> str:
    state = log.state
    awaited = [
        f"Round {round_.number} waits for {len(state.outstanding(round_)):,} labels."
        for round_ in state.open_rounds
    ]
    if schedule.is_paused(state):
        awaited.append("Results are suspect. Resume this run to confirm or withdraw them.")
    return " ".join(awaited) or "The campaign waits for its pool to grow."


_say_what_is_awaited = as_task(_what_is_awaited, "wait for labels", str)


def wait_for_labels(log: EventLog) -> None:
    """Return once this run is resumed. A deployed run gives up its process meanwhile.

    Prefect cannot pause a task, so the task says what is awaited, and the flow run itself waits.
    """
    _say_what_is_awaited(log)
    key, form = _pause_key(log.state), _form(log.state)
    if runtime.deployment.id:
        suspend_flow_run(form, key=key, timeout=None)
    else:
        pause_flow_run(form, key=key, timeout=_TEN_YEARS, poll_interval=1)
    apply_answers(log)


class _Answer(RunInput):
    """Prefect's server refuses a decision with no reason or author, so the form stays open."""

    model_config = ConfigDict(
        json_schema_extra={
            "if": {"required": ["decision"], "properties": {"decision": {"not": {"const": _WAIT}}}},
            "then": {
                "required": ["reason", "author"],
                "properties": {"reason": {"minLength": 1}, "author": {"minLength": 1}},
            },
        }
    )


def _question(state: State) -> str:
    """A key for the current suspicions, so that an answer is never applied to later ones."""
    if not schedule.is_paused(state):
        return ""
    facts = ascii([(one.deliveries, one.files) for one in state.suspicions])
    return f"{_PREFIX}{hashlib.sha256(facts.encode()).hexdigest()[:12]}-"


def _pause_key(state: State) -> str:
    # Prefect does not pause twice on one key, so a run that was resumed too early would spin.
    return _question(state) + uuid.uuid4().hex


def has_outdated_form(run: FlowRun, state: State) -> bool:
    """Whether a paused run's form, or its lack of one, does not match the current suspicions."""
    if not (run.state and run.state.is_paused()):
        return False
    key = run.state.state_details.pause_key or ""
    return key[: key.rfind("-") + 1 if key.startswith(_PREFIX) else 0] != _question(state)


def _choices(state: State) -> dict[str, tuple[str, str | None, int | None]]:
    """What the form offers, and the verb, the file and the delivery that each choice means."""
    choices: dict[str, tuple[str, str | None, int | None]] = {}
    for file, number in delivery_decisions.suspect_files(state):
        name = file.removeprefix(INBOX)
        shown = printable(name) + f" (delivery {number})" * bool(number)
        choices |= {f"{verb} {shown}": (verb, name, number) for verb in ("confirm", "withdraw")}
    if not all(one.files for one in state.suspicions):
        choices[_IN_PYTHON] = "confirm", None, None
    return choices


def _form(state: State) -> type[RunInput] | None:
    """The form, if one is due. Each field has a default, since intake resumes with no answer."""
    if not schedule.is_paused(state):
        return None
    options: Any = Literal
    answer = create_model(
        "Answer",
        decision=(options[(_WAIT, *_choices(state))], _WAIT),
        reason=(str, Field("", description="Why. A decision needs it, for the ledger.")),
        # Neither Prefect's shared login nor the worker's user name says who decided.
        author=(
            str,
            Field(
                "",
                description="Your name or role. A decision needs it too.",
                max_length=LONGEST_NAME,
            ),
        ),
        __base__=_Answer,
    )
    reasons = (f"- {plain_markdown(one.reason)}" for one in state.suspicions)
    text = "\n".join(["**Results are suspect, so no more is drawn.**", "", *reasons, "", _ADVICE])
    return answer.with_initial_data(description=text)


def apply_answers(log: EventLog) -> None:
    """Record what a person has answered to this run's form, if anything."""
    if not (question := _question(log.state)):
        return
    run = runs.current_run()
    with get_client(sync_client=True) as client:
        for state_name in ("paused", "suspended"):
            for one in client.filter_flow_run_input(run.id, f"{state_name}-{question}", 200, set()):
                if one.key.endswith("-response") and (answer := one.decoded_value):
                    _apply(log, question, answer)
                client.delete_flow_run_input(run.id, one.key)


def _record_answer(log: EventLog, question: str, answer: dict[str, str]) -> str:
    log.refresh()
    decision, reason = answer.get("decision", _WAIT), answer.get("reason", "")
    if _question(log.state) != question or decision not in _choices(log.state):
        return "Nothing was decided."
    verb, file, number = _choices(log.state)[decision]
    try:
        with attributed(answer.get("author") or ""):
            if verb == "withdraw":
                delivery_decisions.withdraw(log, str(file), reason, number)
            else:
                delivery_decisions.confirm(log, file, reason, number)
    except StoreError:
        raise
    except OpalError as error:  # the run pauses again, with the same form
        get_run_logger().warning("The answer was not recorded. %s", error)
        return "Nothing was decided."
    return f"Recorded: {decision}."


_apply = as_task(_record_answer, "record the answer", str)
