"""Replay a campaign from its store, and name the first thing that does not follow.

No model is trained and nothing is written.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import betaincinv

from opal_lib.campaign import schedule
from opal_lib.campaign.audit.comparison import Discrepancy, check_agreement
from opal_lib.campaign.audit.labels import LabelAudit
from opal_lib.campaign.intake.contents import ContentMatcher
from opal_lib.campaign.intake.delivery_checks import DeliveryChecks
from opal_lib.campaign.intake.layouts import file_layouts
from opal_lib.campaign.requests import publishing
from opal_lib.campaign.rounds import analysis
from opal_lib.campaign.rounds.drawing import NextRound, request_lines
from opal_lib.campaign.status import sample_sentence, suspect_warnings
from opal_lib.campaign.stored import StoredCampaign
from opal_lib.encoders.media import embeddings_sha256
from opal_lib.events.arrays import load_cross_fits, load_draw
from opal_lib.events.deliveries import BY_CONTENT
from opal_lib.events.state import State
from opal_lib.events.types import (
    Analysed,
    Approved,
    Checked,
    Confirmed,
    ResultsRead,
    RoundDrawn,
    RowsAdded,
)
from opal_lib.inference.interval_method import todays_method
from opal_lib.lab.verdicts.receipts import INBOX
from opal_lib.pool.id_hashes import id_hashes
from opal_lib.pool.pool import Pool, from_parquet, ids_in_snapshot
from opal_lib.store import artifacts
from opal_lib.store.base import Store

_FALSE_ALARM = 1e-12  # the chance that an honest sample of a pool fails


class WarningLine(str):
    """A line of the audit that reports no difference, but needs a person."""


def audit(campaign: StoredCampaign) -> Iterator[str]:
    """Yields a line for each check passed. Opening the campaign has already verified the chain."""
    store, events, state = campaign.store, campaign.log.events, campaign.state
    yield f"Ledger: {len(events):,} events form one chain, ending in {events[-1].hash}."

    named = campaign.log.artifacts()
    for artifact in named:
        artifacts.load(store, artifact)
    yield f"Artifacts: {len(named):,} files match their hashes."

    if state.embedded:
        _check_embeddings(campaign)
        used = (f"{e.name} (weights {e.weights_sha256[:12]})" for e in state.embedded.encoders)
        yield f"Embeddings: they match their hashes. They were made by {' and '.join(used)}."

    if sentence := sample_sentence(state):
        _check_sample(store, state)
        yield f"Sample: {sentence} Its ids fit the seed and that count."

    _check_inbox(store, state)
    past, labels_audit = State.of(events[:1]), LabelAudit(store)
    checks = DeliveryChecks(store)
    for event in events[1:]:
        match event:
            case ResultsRead():
                labels_audit.check(past, event)
            case Checked():
                _check_suspicions(event, checks.event(past))
            case Confirmed():
                _check_confirmation(past, event)
            case Approved():
                _check_approval(past, event)
            case RoundDrawn():
                _check_draw(store, past, campaign.pool_at(past), event)
            case Analysed():
                _check_analysis(store, past, campaign.pool_at(past), event)
        past.apply(event)
    labels, files = sum(len(own.labels) for own in state.label_results), len(state.inbox)
    yield f"Labels: {labels:,} follow from the ledger and {files:,} inbox files."

    yield from (WarningLine(f"Warning: {text}") for text in labels_audit.warnings(state))
    yield from (WarningLine(f"Warning: {text}") for text in ContentMatcher(store, state).returns())

    yield f"Checks of deliveries: {sum(isinstance(e, Checked) for e in events):,} repeat."
    if state.deliveries.check_due:
        yield "The latest results have not been checked yet. `opal run` checks them."
    yield from suspect_warnings(state)
    if state.lines:
        yield "Repeats, controls and wells: they follow from the seed, and their findings repeat."

    if state.rounds:
        _check_requests(store, state, campaign.pool)
    yield f"Rounds: {len(state.rounds)} checked. Their λ, probabilities, draws and requests repeat."
    yield from (WarningLine(f"Warning: {text}") for text in _method_warnings(state))
    yield f"Intervals: {sum(isinstance(e, Analysed) for e in events)} checked. They repeat."


def _method_warnings(state: State) -> Iterator[str]:
    """The intervals repeat with whatever constants were recorded, so others must be pointed out."""
    recorded, todays = state.started.interval_method, vars(todays_method(state.design.interval))
    other = {k: v for k, v in vars(recorded).items() if v != todays[k]} if recorded else {}
    if other:
        found = (f"{name} = {value} (today {todays[name]})" for name, value in other.items())
        yield f"The intervals use constants that this release does not: {', '.join(found)}."


def _check_embeddings(campaign: StoredCampaign) -> None:
    for event in campaign.log.events:
        if isinstance(event, RowsAdded) and event.segment and event.embedded:
            frame = from_parquet(artifacts.load(campaign.store, event.segment.snapshot))
            check_agreement(event, "embeddings", event.embedded.sha256, embeddings_sha256(frame))


def _check_sample(store: Store, state: State) -> None:
    """The largest hash in the sample must be near n/N of the hashes' range.

    The pool's file is not in the store, so this is all that ties the rows and their count to it.
    """
    size, whole = state.rows_arrived, int(state.started.sampled_from or 0)
    if size == state.design.pool.max_rows and size < whole:
        snapshot = artifacts.load(store, state.segments[0].snapshot)
        hashes = id_hashes(ids_in_snapshot(snapshot, state.design.pool.id), state.seed)
        low, high = betaincinv(size, whole - size + 1, [_FALSE_ALARM, 1 - _FALSE_ALARM])
        # The row with the largest hash of all may be outside the compared groups, and not stored.
        low *= _FALSE_ALARM ** (1 / max(len(hashes) - 1, 1))
        if low <= int(hashes.max()) / 2**64 <= high:
            return
    raise Discrepancy(
        f"Ledger event 1 records a sample of {size:,} from {whole:,} rows, but its ids are not "
        "those that the seed would keep from so many."
    )


def _check_inbox(store: Store, state: State) -> None:
    for key, reading in state.inbox.items():
        if reading.copy is None:
            continue
        data, copy = store.read(key), store.address(reading.copy["key"])
        if data is None or artifacts.sha256(data) != reading.copy["sha256"]:
            raise Discrepancy(
                f"{store.address(key)} {'is missing' if data is None else 'was altered'}. "
                f"The file that was read is kept as {copy}. Copy that back, or if the change "
                "is meant, `opal run` records it."
            )


def _check_requests(store: Store, state: State, pool: Pool) -> None:
    for round_ in state.rounds:
        found = store.read(round_.request_key)
        if found is not None and found != publishing.request_bytes(state, pool, round_):
            address = store.address(round_.request_key)
            raise Discrepancy(
                f"{address} is not the request that round {round_.number} drew. If results were "
                f"filled in there, move the file to {store.address(INBOX)}, or else delete it. "
                "`opal run` reads the inbox, and writes an open round's request again."
            )
        found = store.read(round_.blinding_key) if state.design.lab.is_blind else None
        if found is not None and found != publishing.blinding_bytes(round_):
            address = store.address(round_.blinding_key)
            raise Discrepancy(f"{address} does not have the codes of round {round_.number}.")


def _check_suspicions(event: Checked, again: Checked) -> None:
    # The wording may improve between releases.
    left_out = dict.fromkeys(["reason"] if event.format >= BY_CONTENT else ["reason", "others"])
    found = ([vars(s) | left_out for s in one.suspicions] for one in (event, again))
    check_agreement(event, "the suspicions", *found)
    check_agreement(event, "the assay", event.assays, again.assays)


def _check_confirmation(past: State, event: Confirmed) -> None:
    if not set(event.deliveries) <= {n for one in past.suspicions for n in one.deliveries}:
        raise Discrepancy(
            f"Ledger event {event.sequence} confirms a delivery that was not suspect."
        )


def _check_approval(past: State, event: Approved) -> None:
    if not set(event.shapes) <= {shape for one in file_layouts(past) for shape in one.shapes}:
        raise Discrepancy(f"Ledger event {event.sequence} approves a layout that no file had.")


def _check_draw(store: Store, past: State, pool: Pool, event: RoundDrawn) -> None:
    name = f"round {event.round}"
    if not schedule.can_draw(past):
        raise Discrepancy(f"Ledger event {event.sequence} draws {name}, which was not due.")

    def agree(what: str, recorded: Any, replayed: Any) -> None:
        check_agreement(event, f"{name}: {what}", recorded, replayed)

    due, arrays = NextRound.of(store, past, pool), load_draw(store, event.arrays)
    sampling, size = due.sampling, due.allowance.size
    considered = sampling.considered(event.stretch)
    groups = pool.estimands.groups[considered]
    agree("number", event.round, due.number)
    agree("size", event.size, size)
    agree("models", sorted(arrays.held_out), sorted(due.training))
    agree("policies", len(event.policies), sampling.folds)
    tuning = due.mean_tuning(due.update_lambda(arrays.held_out[name] for name in due.training))
    agree("λ", event.lambdas, tuning.lambdas)
    agree("offsets", event.offsets, tuning.offsets)
    agree("groups", arrays.groups, groups)

    of_policy = np.empty(len(considered))
    for fold, policy in enumerate(event.policies):
        own = slice(fold, None, sampling.folds)
        of_policy[own] = policy.probabilities(arrays.scores[own], groups[own])
    stretch, probabilities = sampling.limit_to_round(due.earlier, of_policy, size)
    agree("start", event.stretch.start, stretch.start)
    agree("probabilities", arrays.probabilities, probabilities)
    agree("the probabilities' sum", float(sampling.chances(arrays.probabilities).sum()), size)
    earlier = sampling.raised_probabilities(arrays.probabilities, due.earlier_rows)
    agree("probabilities of the rows drawn earlier", event.earlier_probabilities, earlier)

    selected = sampling.select(arrays.probabilities, groups, arrays.predictions, event.round)
    agree("rows drawn", event.rows, considered[selected])
    agree("ids drawn", event.ids, pool.ids(considered[selected]))
    agree("codes and wells", event.lines or [], request_lines(past, event.round, event.ids) or [])
    agree("probabilities of the rows drawn", event.probabilities, arrays.probabilities[selected])


def _check_analysis(store: Store, past: State, pool: Pool, event: Analysed) -> None:
    weighed = analysis.weigh(store, past, pool, load_cross_fits(store, event.arrays))
    again = analysis.analysed(past, pool, weighed, event.arrays)
    name = f"the interval after round {event.round}"
    for field in ("labels", "missing", "lambdas", "prediction_weights", "margin"):
        if (recorded := getattr(event, field)) is not None:  # older formats lack the last two
            what = f"{name}: {field.replace('_', ' ')}"
            check_agreement(event, what, recorded, getattr(again, field))
    results = (one.result and one.result.to_json() for one in (event, again))
    check_agreement(event, f"{name}: result", *results)
