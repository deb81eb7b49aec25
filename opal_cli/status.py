"""Where campaigns stand, in words or as JSON: for `opal status`, and after other commands."""

import json
import shlex
from collections import Counter
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

import typer

from opal_cli.arguments import existing_campaign
from opal_cli.output import MOST_LISTED, one_line, say, shortened, table
from opal_lib.campaign import heartbeat, schedule
from opal_lib.campaign.assay_text import assay_sentences
from opal_lib.campaign.intake.delivery_decisions import suspect_files
from opal_lib.campaign.intake.layouts import file_layouts, new_values_text
from opal_lib.campaign.status import (
    MOST_IN_DETAIL,
    headline,
    label_facts,
    sample_sentence,
    status,
    waiting_for,
)
from opal_lib.campaign.stored import StoredCampaign
from opal_lib.core.errors import OpalError, counted, listed
from opal_lib.core.verdict_codes import APPROVAL_CODES
from opal_lib.events.state import State
from opal_lib.inference.results import Interval
from opal_lib.lab.verdicts.receipts import INBOX
from opal_lib.store.base import Store
from opal_lib.store.locations import expand_locations, is_pattern
from opal_lib.tables.writing import printable


def _since(time: str) -> str:
    then = datetime.fromisoformat(time)
    days = (datetime.now(UTC) - then).days
    return f"{then:%Y-%m-%d %H:%M} UTC" + (f" ({counted(days, 'day')} ago)" if days else "")


def say_what_is_awaited(store: Store, state: State) -> None:
    address = store.address
    for round_ in state.open_rounds:
        missing = state.outstanding(round_)
        say(
            f"Round {round_.number} waits for {len(missing):,} of "
            f"{counted(len(round_.ids), 'label')}, since {_since(round_.drawn.time)}."
        )
        if 0 < len(missing) <= MOST_LISTED:
            say(f"  Outstanding:     {', '.join(sorted(round_.codes(missing)))}")
        say(f"  Send the lab:    {shortened(address(round_.request_key))}")
        if state.design.lab.is_blind:
            say(f"  Keep private:    {shortened(address(round_.blinding_key))} (what each code is)")
        if state.design.lab.label_studio:
            say(f"  Label Studio:    {shortened(address(round_.tasks_key))}")
        if deadline := state.deadline(round_):
            say(f"  Closes anyway:   {deadline:%Y-%m-%d %H:%M} UTC")
    if state.open_rounds:
        each = zip(state.design.labels, state.units, strict=True)
        names = (f"{label.column!r}" + f" in {unit}" * bool(unit) for label, unit in each)
        columns = f"{state.design.pool.id!r} and {', '.join(names)}"
        say(f"  Put results in:  {shortened(address(INBOX))} (any file name; columns {columns})")
    elif waiting_for(state) == "rows":
        say(
            f"Waiting for the pool to grow: {state.rows_arrived:,} of "
            f"{state.design.pool.expected_rows:,} rows have come."
            + " If no more will, run `opal complete-pool`."
            * (not state.pool_lacks)
        )


def say_what_is_suspect(state: State) -> None:
    """Say how to answer a suspicion. `say_result` gives its reasons, beside the interval."""
    if not state.suspicions:
        return
    files = dict.fromkeys(f.removeprefix(INBOX) for one in state.suspicions for f in one.files)
    say(f"Suspect: {listed(files, MOST_LISTED) or 'labels that were given in Python'}.")
    names = dict.fromkeys(
        f" {shlex.quote(file.removeprefix(INBOX))} --delivery {number}" if number else " INBOX_FILE"
        for file, number in suspect_files(state)[:MOST_LISTED]
    )
    for name in names or [""]:
        say(f"  If the results are right:  opal confirm FILE{name} --reason WHY")
        if name:
            say(f"  If a file is wrong:        opal withdraw FILE{name} --reason WHY")
    if schedule.is_paused(state):
        say("  No more is drawn until then. You can also answer from the paused run in Prefect.")


def say_layouts(state: State, every: bool = False) -> None:
    """How the files were read. By default, only the layouts that need a look."""
    layouts = sorted(file_layouts(state), key=lambda one: not one.needs_a_look)
    for layout in [one for one in layouts if every or one.needs_a_look][:MOST_LISTED]:
        say(f"Layout of {listed(layout.files, 3)}{'' if layout.approved else ', not approved'}:")
        for sentence in layout.statement:
            say(f"  {sentence}")
        if layout.new_values:
            say(f"  New values in later files: {new_values_text(layout)}.")
        if layout.needs_a_look:
            name = printable(shlex.quote(layout.files[-1]))
            say(f"  If that is right:  opal approve FILE {name} --reason WHY")
            say("  If it is not, set lab.accept, lab.ignore or lab.columns.")


def say_what_is_held(state: State) -> None:
    if not (held := [one for one in state.held if one.code not in APPROVAL_CODES]):
        return
    say(f"Held ({len(held):,}):")
    for item in sorted(held, key=lambda item: not item.conflict)[:MOST_LISTED]:
        place = [
            item.file and item.file.removeprefix(INBOX),
            item.line and f"row {item.line}",
            item.id,
        ]
        value = f" {item.text!r}" if item.text else ""
        say(printable(f"  {', '.join(str(part) for part in place if part)}{value}: {item.reason}"))
    if len(held) > MOST_LISTED:
        say("  The receipts and `opal status --json` list the rest.")
    if not all(item.conflict for item in held):
        say("  To dismiss a file's held rows, replace the file, or take it out of the inbox.")
    if any(item.conflict for item in held):
        say("  End a conflict with: opal resolve FILE ID VALUE --reason WHY")
        say("  Or drop a whole file: opal withdraw FILE INBOX_FILE --reason WHY")


def say_result(state: State, warnings: list[str]) -> None:
    intervals = state.result.intervals if state.result else []
    for interval in intervals if len(intervals) <= MOST_IN_DETAIL else []:
        span = interval.span
        say(("" if state.complete else "So far: ") + headline(state, interval))
        if state.stopped:
            say(f"  Fixed interval:       {span(interval.lower, interval.upper)}")
        say(f"  For this pool alone:  {span(interval.pool_lower, interval.pool_upper)}")
        if (state.extended_after_look or not state.complete) and not state.stopped:
            say(f"  Anytime-valid:        {span(interval.anytime_lower, interval.anytime_upper)}")
        if len(intervals) > 1:
            together = span(interval.simultaneous_lower, interval.simultaneous_upper)
            say(f"  Simultaneous:         {together}")
        if interval.worst_case:
            say(f"  Worst-case estimate:  {span(*interval.worst_case)}, over the missing labels")
        say(
            f"  These {interval.labels:,} labels are worth {interval.effective_sample_size:,.0f} "
            "drawn at random."
        )
    if len(intervals) > MOST_IN_DETAIL:
        _say_intervals(state, intervals)
    if sentence := sample_sentence(state):
        say(sentence)
    for label in label_facts(state):
        if agreed := label["agreement"]:
            say(
                f"On the {counted(agreed['rows'], 'row')} with several votes for "
                f"{label['column']}, two agree {agreed['rate']:.0%} of the time."
            )
    for sentence in assay_sentences(state):
        say(sentence)
    for warning in warnings:
        say(printable(f"Caution: {warning}"))


def _say_intervals(state: State, intervals: list[Interval]) -> None:
    level = f"{100 * (1 - state.design.alpha):g}%"
    table(
        [
            "" if state.complete else "so far",
            "estimate",
            f"{level} {'anytime-valid' if state.stopped else 'interval'}",
            "simultaneous",
            "ESS",
        ],
        (
            [
                one.name,
                one.number(one.estimate),
                one.span(one.anytime_lower, one.anytime_upper)
                if state.stopped
                else one.span(one.lower, one.upper),
                one.span(one.simultaneous_lower, one.simultaneous_upper),
                f"{one.effective_sample_size:,.0f}",
            ]
            for one in intervals
        ),
    )


def say_status(store: Store, state: State) -> None:
    facts = status(store, state)
    counts = Counter({k: facts[f"labels_{k}"] for k in ("failed", "missing")})
    extra = "".join(f", {count:,} {kind}" for kind, count in (+counts).items())
    say(
        f"{state.design.name}: {facts['state']}, round {facts['round']}. Of a budget of "
        f"{state.budget:,}, {facts['labels_requested']:,} requested, "
        f"{facts['labels_received']:,} received{extra}."
    )
    for label in facts["by_label"] if len(facts["by_label"]) > 1 else []:
        say(f"  {label['column']}: {label['received']:,} received, {label['failed']:,} failed.")
    say_result(state, facts["warnings"])
    say_what_is_awaited(store, state)
    say_what_is_suspect(state)
    say_layouts(state, every=True)
    say_what_is_held(state)
    for note in state.notes[-MOST_LISTED:]:
        say(printable(f"Note: {note}"))
    if unread := facts["unread_files"]:
        say(f"{counted(unread, 'file')} not yet read. `opal run` takes the next step.")
    elif facts["waiting_for"] == "run":
        say("`opal run` takes the next step.")


def show_one(campaign: StoredCampaign, as_json: bool) -> None:
    if as_json:
        print(json.dumps(_facts(campaign), indent=2))
        return
    say_status(campaign.store, campaign.state)
    if not campaign.state.complete:
        _say_whether_served(_serving(campaign))


def _facts(campaign: StoredCampaign) -> dict[str, Any]:
    return status(campaign.store, campaign.state) | _serving(campaign)


def _serving(campaign: StoredCampaign) -> dict[str, Any]:
    if (last := heartbeat.read(campaign.store)) is None:
        return {"served": False, "intake": None}
    shown = last.model_dump(mode="json", include={"time", "deployment", "outcome", "problem"})
    return {"served": last.is_fresh, "intake": shown}


def _say_whether_served(facts: dict[str, Any]) -> None:
    if (intake := facts["intake"]) is None:
        say("Not served: no deployed intake watches it, so it advances when you use `opal run`.")
        return
    time = f"{intake['time'][:16].replace('T', ' ')} UTC"
    if not facts["served"]:
        say(f"Not served: intake last reported at {time}. `opal doctor` looks for the cause.")
        return
    say(f"Served by {intake['deployment']}. Intake reported at {time}: {intake['outcome']}.")
    if intake["problem"]:
        say(f"Stalled: {intake['problem']}")


def show_many(sources: list[str], as_json: bool) -> None:
    found = [facts for source in sources for facts in _each_campaign(source)]
    if as_json:
        print(json.dumps(found, indent=2))
    else:
        _say_campaigns(found)
    if any("error" in facts for facts in found):
        raise typer.Exit(1)


def _each_campaign(source: str) -> Iterator[dict[str, Any]]:
    try:
        sources = expand_locations(source) if is_pattern(source) else [source]
    except OpalError as error:
        sources = []
        yield {"store": source, "error": str(error)}
    for one in sources:
        try:
            yield _facts(existing_campaign(one, None))
        except Exception as error:  # one broken campaign must not hide the others
            yield {"store": one, "error": str(error)}


def _say_campaigns(found: list[dict[str, Any]]) -> None:
    if not found:
        say("No campaign has started there.")
        return
    header = ("campaign", "state", "round", "received", "awaited", "held", "estimate", "served")
    sound = [facts for facts in found if "error" not in facts]
    names = [facts["name"] for facts in sound]
    if sound:
        table(header, [_row(facts, names.count(facts["name"]) > 1) for facts in sound])
    for facts in found:
        for suspect in facts.get("suspect", []):
            say(one_line(f"{shortened(facts['store'])}: Suspect results. {suspect['reason']}"))
        if problem := facts.get("error") or (facts["served"] and facts["intake"]["problem"]):
            say(one_line(f"{shortened(facts['store'])}: {problem}"))


def _row(facts: dict[str, Any], name_is_shared: bool) -> list[str]:
    complete, estimate = facts["state"] == "complete", facts["estimate"]
    served = "no" if not facts["served"] else "stalled" if facts["intake"]["problem"] else "yes"
    return [
        one_line(shortened(facts["store"]) if name_is_shared else facts["name"]),
        "complete" if complete else f"waits for {facts['waiting_for']}",
        str(facts["round"]),
        f"{facts['labels_received']:,} of {facts['budget']:,}",
        f"{facts['outstanding']:,}",
        f"{len(facts['held']):,}",
        "-" if estimate is None else f"{estimate:.4g}",
        "-" if complete else served,
    ]
