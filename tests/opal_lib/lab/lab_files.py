"""A six-row campaign, and what becomes of the files that are sent to it."""

import io
import json
import warnings
from copy import deepcopy
from functools import cache

import openpyxl
import pandas as pd

from opal_lib import Campaign
from opal_lib.campaign.audit.replay import audit
from opal_lib.campaign.stored import StoredCampaign
from opal_lib.store.memory import MemoryStore
from tests.helpers import deliver, receipts

IDS = ["C1", "C2", "C3", "C4", "C5", "C6"]
HELD, FAILED = "held", "failed"
UNDER_10 = {"type": "binary", "threshold": 10, "positive_when": "<"}


def _started(settings, ids, store):
    campaign = Campaign.start(settings, pd.DataFrame({"id": ids}), store=store)
    return store, campaign, campaign.next_round()


@cache
def _in_memory(settings_and_ids):
    """Most tests begin with the same few campaigns, and a copy is quicker than a start."""
    return _started(*json.loads(settings_and_ids), MemoryStore())


class Lab:
    """Every row is requested at once. The keywords are those of [label]."""

    def __init__(self, ids=IDS, lab=None, store=None, **label):
        self.ids, self._files = ids, 0
        self.settings = {
            "budget": len(ids),
            "batch_size": len(ids),
            "label": {"column": "IC50", "type": "continuous"} | label,
            "estimand": {"kind": "mean"},
            "lab": lab or {},
        }
        if store is None:
            started = deepcopy(_in_memory(json.dumps([self.settings, list(ids)])))
        else:
            started = _started(self.settings, ids, store)
        self.store, self.campaign, self.request = started

    @property
    def stored(self):
        return StoredCampaign(self.store)

    def send(self, content, name=None):
        """A file's text, with | for each line break. Gives `outcome()`."""
        self._files += 1
        content = content.replace("|", "\n") if isinstance(content, str) else content
        deliver(self.store, name or f"{self._files}.csv", content)
        return self.outcome()

    def change(self, lab=None, **label):
        self.settings["label"] |= label
        self.settings["lab"] |= lab or {}
        self.campaign = Campaign.start(self.settings, store=self.store)
        return self.outcome()

    def outcome(self):
        """The label, FAILED or HELD, for each id that has had a result. The audit must pass."""
        with warnings.catch_warnings(action="ignore"):
            self.campaign.next_round()
        stored = self.stored
        assert not [line for line in audit(stored) if line.startswith("Warning")]
        results = stored.state.label_results[0]
        found = dict.fromkeys((held.id for held in results.held), HELD)
        found |= dict.fromkeys(results.failed, FAILED) | results.labels
        return [found[row_id] for row_id in self.ids if row_id in found]

    @property
    def holds(self):
        return " ".join(held["reason"] for held in self.campaign.status()["held"])

    @property
    def receipts(self):
        return receipts(self.store)


def workbook(rows, merged=(), formats=None):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    for cell, style in (formats or {}).items():
        book.active[cell].number_format = style
    book.save(file)
    return file.getvalue()
