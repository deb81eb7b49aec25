"""One self-contained HTML page about a campaign."""

import base64
from collections import Counter
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from opal_lib.campaign.machine import Machine
from opal_lib.campaign.state import Round, State, result_of
from opal_lib.campaign.status import headline, status
from opal_lib.report import figures
from opal_lib.report.methods import methods_paragraph

_MOST_LISTED = 200
_DECISIONS = ("resolved", "budget_changed", "stopped", "settings_changed", "pool_completed")


def report_page(machine: Machine, rows: pd.DataFrame) -> bytes:
    state = machine.state
    intervals = state.result.intervals if state.result else []
    used = rows[rows["weight"] > 0]
    environment = Environment(
        loader=PackageLoader("opal_lib.report", "."), autoescape=True, undefined=StrictUndefined
    )
    environment.filters |= {"count": "{:,.0f}".format, "when": _when}
    page = environment.get_template("page.html.jinja").render(
        state=state,
        status=status(machine),
        intervals=intervals,
        headlines=[headline(state, interval) for interval in intervals],
        histories=[_history(state, target) for target in range(len(intervals))],
        rounds=[_round(machine, round_) for round_ in state.rounds],
        diagnostics=_diagnostics(used) if intervals and len(used) else None,
        failed=sorted(state.results.failed),
        decisions=[
            e
            for e in machine.ledger.events
            if e.type in _DECISIONS or e.data.get("cause") == "command"
        ],
        methods=methods_paragraph(state),
        head=machine.ledger.events[-1],
        most=_MOST_LISTED,
    )
    return page.encode(errors="replace")


def _when(time: str) -> str:
    return f"{datetime.fromisoformat(time):%Y-%m-%d %H:%M} UTC"


def _image(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(figures.png(figure)).decode()


def _history(state: State, target: int) -> str:
    found = {
        r.number: result.intervals[target]
        for r in state.rounds
        if (result := result_of(r.analysed))
    }
    return _image(figures.interval_figure(list(found), list(found.values())))


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.1f} {unit}"
    return f"{seconds:.0f} s"


def _round(machine: Machine, round_: Round) -> dict[str, Any]:
    results, data, result = machine.state.results, round_.drawn.data, result_of(round_.analysed)
    sent = datetime.fromisoformat(round_.drawn.time)
    waits = [
        (datetime.fromisoformat(results.arrived[row_id]) - sent).total_seconds()
        for row_id in round_.ids
        if results.answered(row_id)
    ]
    fates = Counter(
        "labelled" if i in results.labels else "failed" if i in results.failed else "missing"
        for i in round_.ids
    )
    return {
        "number": round_.number,
        "sent": round_.drawn.time,
        "requested": len(round_.ids),
        "fates": fates,
        "median": _duration(float(np.median(waits))) if waits else "",
        "longest": _duration(max(waits)) if waits else "",
        "closed": round_.closed.data["cause"] if round_.closed else "open",
        "interval": result.intervals[0] if result else None,
        "lambdas": dict(zip(data["groups"], data["lambdas"], strict=True)),
        "policy": data["policy"],
        "image": _image(figures.policy_figure(machine, round_.drawn)),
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
