"""Where a campaign stands. Reads the store and writes nothing."""

from copy import deepcopy
from dataclasses import asdict
from typing import Any

from opal_lib.campaign import schedule
from opal_lib.campaign.assay_text import assay_facts, assay_warnings
from opal_lib.campaign.intake.contents import ContentMatcher
from opal_lib.campaign.intake.inbox import unread_files
from opal_lib.campaign.intake.layouts import file_layouts, layout_warnings
from opal_lib.campaign.intake.out_of_reach import misplaced_results
from opal_lib.events.state import Round, State
from opal_lib.inference.results import Interval
from opal_lib.lab.verdicts.receipts import INBOX
from opal_lib.lab.verdicts.results import Held
from opal_lib.store.base import Store

_HEADLINE = (
    *("estimate", "lower", "upper", "pool_lower", "pool_upper", "effective_sample_size"),
    *("anytime_lower", "anytime_upper", "p_value", "worst_case"),
)
MOST_IN_DETAIL = 6  # with more estimands than this, they are shown as a table
STOPPED_EARLY = (
    "The campaign stopped early. If that depended on the results so far, quote the anytime-valid "
    "interval: the fixed one may miss more often than stated."
)


def status(store: Store, state: State) -> dict[str, Any]:
    """docs/commands.md describes each field."""
    result, each, labels = state.result, state.label_results, label_facts(state)
    first = asdict(result.intervals[0]) if result else {}
    return {
        "name": state.design.name,
        "store": store.location,
        "state": "complete" if state.complete else "waiting",
        "waiting_for": waiting_for(state),
        "round": len(state.rounds),
        "budget": state.budget,
        "seed": state.seed,
        "pool_rows": state.pool_size,
        "sampled_from": state.started.sampled_from,
        "labels_requested": len(state.round_of),
        "labels_received": len({i for own in each for i in own.labels} - state.extras.keys()),
        "labels_failed": len({i for own in each for i in own.failed} - state.extras.keys()),
        "labels_missing": sum(len(state.outstanding(round_)) for round_ in state.closed_rounds),
        "outstanding": sum(len(state.outstanding(round_)) for round_ in state.open_rounds),
        "alpha": state.design.alpha,
        "unit": labels[0]["unit"],
        "agreement": labels[0]["agreement"],
        "by_label": labels,
        **{name: first.get(name) for name in _HEADLINE},
        "targets": [asdict(interval) for interval in result.intervals] if result else [],
        "covariance": deepcopy(result.covariance) if result else None,
        "margin": state.analysis and state.analysis.margin,
        "stopped": state.stopped.reason if state.stopped else None,
        "inbox": store.address(INBOX),
        "unread_files": len(unread_files(store, state)),
        "open_rounds": [_open_round(store, state, round_) for round_ in state.open_rounds],
        "held": [
            _held_fields(held) | ({"label": label["column"]} if labels[1:] else {})
            for label, results in zip(labels, each, strict=True)
            for held in results.held
        ],
        "suspect": [
            {
                "files": [file.removeprefix(INBOX) for file in one.files],
                "deliveries": [arrival.number for arrival in state.deliveries.doubted(one)],
                "reason": one.reason,
                "kind": one.kind,
                "label": labels[one.label_number]["column"],
            }
            for one in state.suspicions
        ],
        "layouts": [
            {name: value for name, value in asdict(layout).items() if name != "shapes"}
            for layout in file_layouts(state)
        ],
        "assay": assay_facts(state),
        "warnings": all_warnings(store, state),
        "notes": list(state.notes),
    }


def _held_fields(held: Held) -> dict[str, Any]:
    """A row that an earlier release held has no code."""
    return {name: value for name, value in asdict(held).items() if value or name != "code"}


def waiting_for(state: State) -> str | None:
    if state.complete:
        return None
    if schedule.has_work(state):
        return "run"
    if schedule.is_paused(state) or state.awaiting_approval:
        return "decision"
    return "labels" if state.open_rounds else "rows"


def suspect_warnings(state: State) -> list[str]:
    return [f"Suspect results are in use. {one.reason}" for one in state.suspicions]


def all_warnings(store: Store, state: State) -> list[str]:
    return [*store_warnings(store, state), *warnings(state)]


def store_warnings(store: Store, state: State) -> list[str]:
    """The warnings that take a look at the store's files. What is held is told of as such."""
    found = [*misplaced_results(store, state).values()]
    found += [e.problem for e in store.delivered(INBOX) if e.problem and not e.is_clutter]
    held = {held.reason for held in state.held}
    return [*ContentMatcher(store, state).returns(), *(one for one in found if one not in held)]


def warnings(state: State) -> list[str]:
    found = [*suspect_warnings(state), *layout_warnings(state), *assay_warnings(state)]
    found += [text for i in state.result.intervals for text in i.warnings] if state.result else []
    if state.analysis and state.analysis.problem:
        found.append(f"There is no interval. {state.analysis.problem}")
    found += state.analysis.notes if state.analysis else []
    if state.pool_lacks:
        found.append(f"Nothing can be drawn until more rows come. {state.pool_lacks}")
    found += filter(None, [schedule.blocked_reason(state), *_assumed_unit_warnings(state)])
    if state.stopped and state.result:
        found.append(STOPPED_EARLY)
    if state.stopped and state.stopped.cause == "rule" and not schedule.rule_met(state):
        found.append(
            "Labels have come or changed since the campaign stopped, and the interval no longer "
            "meets the rule that stopped it."
        )
    if disputed := len({held.id for held in state.held if held.conflict}):
        found.append(
            f"Rows with conflicting results: {disputed:,}. Until each is resolved, the first "
            "result that was accepted, if any, is the one in use."
        )
    found += [
        f"{record.refused} It is not in the pool until it is mended."
        for record in state.pool_files.values()
        if record.refused
    ]
    return list(dict.fromkeys(found))


def _assumed_unit_warnings(state: State) -> list[str]:
    each = zip(state.design.labels, state.label_results, state.units, strict=True)
    return [
        f"Some results came with no unit, and are taken to be in {unit} as the others are. "
        "If that is right, say so with label.unit."
        for label, results, unit in each
        if unit and not label.declared_unit and any(results.unit_assumed.values())
    ]


def label_facts(state: State) -> list[dict[str, Any]]:
    """Each label's own counts. Agreement is how often two votes on one row are the same."""
    facts = []
    for label, results, unit in zip(
        state.design.labels, state.label_results, state.units, strict=True
    ):
        found = results.agreement() if label.replicates == "majority" else None
        facts.append(
            {
                "column": label.column,
                "unit": unit,
                "received": len(results.labels.keys() - state.extras.keys()),
                "failed": len(results.failed - state.extras.keys()),
                "agreement": {"rows": found[0], "rate": found[1]} if found else None,
            }
        )
    return facts


def headline(state: State, interval: Interval) -> str:
    """The answer in a sentence."""
    if not state.stopped:
        return str(interval)
    span = interval.span(interval.anytime_lower, interval.anytime_upper)
    return (
        f"The {interval.name} is {interval.number(interval.estimate)} "
        f"({100 * (1 - interval.alpha):g}% anytime-valid interval {span})."
    )


def sample_sentence(state: State) -> str | None:
    if (whole := state.started.sampled_from) is None:
        return None
    return (
        f"The campaign works on a random sample of {state.rows_arrived:,} of the pool's "
        f"{whole:,} rows, and the pool interval is about all {whole:,}."
    )


def summary(state: State) -> str:
    """The first estimand's answer in a sentence, if there is one, and any reason to doubt it."""
    answer = headline(state, state.result.intervals[0]) if state.result else "No interval."
    return " ".join([answer, *suspect_warnings(state)[:1]])


def _open_round(store: Store, state: State, round_: Round) -> dict[str, Any]:
    deadline = state.deadline(round_)
    return {
        "round": round_.number,
        "request": store.address(round_.request_key),
        "requested": len(round_.ids),
        "since": round_.drawn.time,
        "deadline": deadline.isoformat() if deadline else None,
        "outstanding_ids": sorted(round_.codes(state.outstanding(round_))),
    }
