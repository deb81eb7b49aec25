"""One self-contained HTML page about a campaign."""

import base64
from collections import Counter
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from opal_lib.campaign.assay_text import assay_sentences
from opal_lib.campaign.status import MOST_IN_DETAIL, headline, status
from opal_lib.core.arrays import Ints
from opal_lib.events.arrays import load_draw
from opal_lib.events.log import EventLog
from opal_lib.events.state import Round, State
from opal_lib.events.types import lambda_names
from opal_lib.report import figures, trail
from opal_lib.report.assay import MOST_PLATES, assay_sections
from opal_lib.report.methods import methods_paragraph
from opal_lib.sampling.base import random_order
from opal_lib.store.base import Store
from opal_lib.tables.writing import printable

_MOST_LISTED = 200


def report_page(log: EventLog, rows: pd.DataFrame) -> bytes:
    store, state, events = log.store, log.state, log.events
    intervals = state.result.intervals if state.result else []
    detailed = intervals if len(intervals) <= MOST_IN_DETAIL else intervals[:1]
    used = rows[rows["weight"] > 0]
    if "confidence" in used:  # of a categorical label: is the likeliest class right that often?
        is_right = (used["prediction"] == used["label"]).astype(float)
        used = used.assign(prediction=used["confidence"], label=is_right)
    order = random_order([segment.rows for segment in state.segments], state.seed)
    environment = Environment(
        loader=PackageLoader("opal_lib.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_without_controls,
    )
    environment.filters |= {"count": "{:,.0f}".format, "when": trail.when, "image": _image}
    page = environment.get_template("page.html.jinja").render(
        state=state,
        status=status(store, state),
        intervals=intervals,
        detailed=detailed,
        headlines=[headline(state, interval) for interval in detailed],
        histories=[_history(state, number) for number in range(len(detailed))],
        rounds=[_round(store, state, round_, order) for round_ in state.rounds],
        prediction_weights=_prediction_weights(state),
        diagnostics=_diagnostics(used) if intervals and len(used) else None,
        failed=sorted({i for own in state.label_results for i in own.failed} - state.extras.keys()),
        assay_sentences=list(assay_sentences(state)),
        assays=list(assay_sections(store, state)),
        most_plates=MOST_PLATES,
        decisions=trail.decisions(events, state),
        methods=methods_paragraph(state),
        head=events[-1],
        most=_MOST_LISTED,
    )
    return page.encode(errors="replace")


def _without_controls(value: object) -> object:
    return printable(value) if type(value) is str else value


def _image(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(figures.png(figure)).decode()


def _history(state: State, estimand: int) -> str:
    found = {r.number: r.result.intervals[estimand] for r in state.rounds if r.result}
    return _image(figures.interval_figure(list(found), list(found.values())))


def _prediction_weights(state: State) -> str | None:
    analyses = filter(None, (round_.analysed for round_ in state.rounds))
    found = {one.round: one.prediction_weights for one in analyses if one.prediction_weights}
    return _image(figures.prediction_weights_figure(found)) if found else None


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.1f} {unit}"
    return f"{seconds:.0f} s"


def _round(store: Store, state: State, round_: Round, order: Ints) -> dict[str, Any]:
    drawn, result = round_.drawn, round_.result
    sent = datetime.fromisoformat(round_.drawn.time)
    each = state.label_results
    waits = [
        (datetime.fromisoformat(max(own.arrived[row_id] for own in each)) - sent).total_seconds()
        for row_id in round_.ids
        if state.answered(row_id)
    ]
    outcomes = Counter(
        "missing"
        if not state.answered(i)
        else "failed"
        if any(i in own.failed for own in each)
        else "labelled"
        for i in round_.ids
    )
    return {
        "number": round_.number,
        "sent": round_.drawn.time,
        "requested": len(round_.ids),
        "outcomes": outcomes,
        "median": _duration(float(np.median(waits))) if waits else "",
        "longest": _duration(max(waits)) if waits else "",
        "closed": round_.closed.cause if round_.closed else "open",
        "interval": result.intervals[0] if result else None,
        "lambdas": dict(zip(lambda_names(drawn), drawn.lambdas, strict=True)),
        "policy": drawn.policy,
        "image": _image(
            figures.policy_figure(
                drawn, load_draw(store, drawn.arrays), order, state.design.labels[0]
            )
        ),
    }


def _diagnostics(used: pd.DataFrame) -> dict[str, Any]:
    columns = (used[name].to_numpy(float) for name in ("prediction", "label", "weight"))
    predictions, labels, weights = columns
    groups = [
        {
            "name": name,
            "labels": len(part),
            "mean": np.average(part["label"], weights=part["weight"]),
            "median_weight": part["weight"].median(),
            "largest_weight": part["weight"].max(),
            "kish": part["weight"].sum() ** 2 / (part["weight"] ** 2).sum(),
        }
        for name, part in used.groupby("group", observed=True)
    ]
    return {
        "calibration": _image(figures.calibration_figure(predictions, labels, weights)),
        "weights": _image(figures.weights_figure(weights)),
        "groups": groups,
    }
