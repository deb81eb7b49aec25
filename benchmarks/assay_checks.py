"""False warnings of the checks on repeats, controls and plates, and their power.

A layout depends on no result. So one campaign is played, of four plates of 96 with six repeats and
two controls on each, and every trial gives its lines new results and checks them after each round.
"""

from functools import partial
from typing import Any

import numpy as np

from benchmarks.common import Lines, Settings, header, over_seeds, row, study_of
from benchmarks.pools import design_on, generated_pool
from opal_lib.campaign.intake.assay_checks import check_assay
from opal_lib.campaign.intake.delivery_checks import DeliveryChecks
from opal_lib.core.arrays import Floats
from opal_lib.events.state import State
from opal_lib.events.types import RoundClosed
from opal_lib.lab.request.plates import well_place
from opal_lib.simulation.trials import Trial, play

_BUDGET, _NOISE = 352, 0.3  # the items' true values have a standard deviation of 1
_KINDS = ("normal", "heavy-tailed", "log-normal", "binary")
_FAULTS = ("drift", "edge", "row", "column")


class Plates:
    def __init__(self, kind: str) -> None:
        self.kind, label = kind, "binary" if kind == "binary" else "continuous"
        self.known = {"low": -1.5, "high": 1.5}
        controls = [{"id": k, label: self.read(np.array(v)).item()} for k, v in self.known.items()]
        lab = {"plate": 96, "repeats": 6, "controls": controls}
        design = design_on(label, {"kind": "mean"}, budget=_BUDGET, batch_size=88, lab=lab)
        campaign = play(study_of(design, generated_pool(3000, 1)), Trial("opal", _BUDGET, 1))
        events, checks = campaign.log.events, DeliveryChecks(campaign.store)
        states = [State.of(events[: e.sequence]) for e in events if isinstance(e, RoundClosed)]
        self.looks = [(state, checks.requests(state, 0)) for state in states]
        self.lines = states[-1].lines
        self.rows, self.columns = np.array([well_place(one.well, 96) for one in self.lines]).T

    def read(self, signal: Floats) -> Floats:
        if self.kind == "binary":  # one row in ten is positive
            return (signal > 1.28).astype(float)
        return np.exp(signal) if self.kind == "log-normal" else signal

    def faults(self) -> dict[str, Floats]:
        """Each in the third round: drift of 3 times the noise, and wells that are 1.5 too high."""
        is_third = np.array([line.plate == "R3-P1" for line in self.lines])
        is_edge = np.isin(self.rows, (0, 7)) | np.isin(self.columns, (0, 11))
        places = {"edge": is_edge, "row": self.rows == 3, "column": self.columns == 6}
        found = {name: 1.5 * (is_third & own) for name, own in places.items()}
        return found | {"drift": 3 * _NOISE * is_third}

    def warnings(self, signal: Floats, looks: slice) -> dict[str, bool]:
        found = dict.fromkeys(("drift", "plates", "controls"), False)
        for state, requests in self.looks[looks]:
            keys = (line.key for line in state.lines)
            state.label_results[0].labels = dict(
                zip(keys, self.read(signal).tolist(), strict=False)
            )
            assay = check_assay(state, 0, requests)
            found["drift"] |= any(one["flagged"] for one in assay["drift"])
            found["plates"] |= bool(assay["plate_effects"])
            found["controls"] |= assay["controls_are_off"]
        return found

    def trial(self, with_faults: int, seed: int) -> list[dict[str, Any]]:
        random, count = np.random.default_rng(seed), len(self.lines)
        ids = [line.id for line in self.lines]
        truth = dict(zip(ids, random.normal(size=count), strict=True)) | self.known
        is_heavy = self.kind == "heavy-tailed"
        noise = random.standard_t(3, count) if is_heavy else random.normal(size=count)
        signal = np.array([truth[name] for name in ids]) + _NOISE * noise
        found = {f"false {name}": one for name, one in self.warnings(signal, slice(None)).items()}
        for name, fault in self.faults().items() if seed <= with_faults else ():
            caught = self.warnings(signal + fault, slice(2, 3))
            found[name] = caught["drift" if name == "drift" else "plates"]
        return [{name: float(one) for name, one in found.items()}]


def assay_checks(settings: Settings) -> Lines:
    clean = ("false drift", "false plates", "false controls")
    yield header("generated results", "trials", *clean, "trials", *_FAULTS)
    for kind in _KINDS:
        found = over_seeds(partial(Plates(kind).trial, settings.trials(100)), settings.trials(500))
        rates = found.mean()
        cells = (*(f"{rates[name]:.1%}" for name in clean), found["drift"].count())
        yield row(kind, len(found), *cells, *(f"{rates[name]:.0%}" for name in _FAULTS))
