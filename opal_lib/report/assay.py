"""The report's section on repeats, controls and plates."""

from collections.abc import Iterator
from typing import Any

from opal_lib.campaign.assay_text import amount
from opal_lib.campaign.intake.assay_checks import Measured
from opal_lib.campaign.intake.delivery_checks import DeliveryChecks
from opal_lib.events.state import State
from opal_lib.report.assay_figures import control_chart, plate_maps
from opal_lib.store.base import Store


def assay_sections(store: Store, state: State) -> Iterator[dict[str, Any]]:
    """One for each label."""
    checks = DeliveryChecks(store)
    for number, assay in enumerate(state.deliveries.assays):
        found, unit, maps = Measured(state, number), state.units[number], None
        if state.design.lab.plate:
            maps = plate_maps(found, *found.wells(checks.requests(state, number)), assay, unit)
        scale, suffix = assay["scale"], f" {unit}" if unit else ""
        yield {
            "column": state.design.labels[number].column,
            "is_measured": scale != "labels",
            "chart": control_chart(found, assay, unit),
            "maps": maps,
            "controls": [
                {**one, "bias": "" if one["bias"] is None else amount(one["bias"], scale, suffix)}
                for one in assay["controls"]
            ],
            "drift": [
                {**one, "shift": amount(one["shift"], scale, suffix)} for one in assay["drift"]
            ],
        }
