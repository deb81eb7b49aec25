"""Any sequence of things that a lab and an owner do, against a model of the labels in use."""

import itertools
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from opal_lib import Campaign
from opal_lib.campaign.audit.replay import audit
from opal_lib.campaign.intake import inbox
from opal_lib.store import artifacts
from tests.helpers import stored_at

IDS = [f"C{k}" for k in range(1, 9)]
DESIGN = {
    "budget": 9,
    "batch_size": 9,  # one row is never answered, so that no time goes into intervals
    "label": {"column": "y", "type": "continuous"},
    "estimand": {"kind": "mean"},
}
NAMES = st.sampled_from(["results.csv", "results.csv", "b.csv", "old/c.csv"])
SOME_IDS = st.lists(st.sampled_from(IDS), min_size=1, max_size=4, unique=True)


@dataclass
class Content:
    rows: dict
    name: str  # the first that it had
    data: bytes  # as it first came
    withdrawn: bool = False


def text_of(rows):
    return ("id,y\n" + "".join(f"{name},{value}\n" for name, value in rows.items())).encode()


class Sequences(RuleBasedStateMachine):
    """The model is a list of contents. A row's label is the first that a content in use gives."""

    def __init__(self):
        super().__init__()
        self.folder = tempfile.TemporaryDirectory()
        self.store = Path(self.folder.name)
        self.campaign = Campaign.start(DESIGN, pd.DataFrame({"id": [*IDS, "Z"]}), store=self.store)
        self.campaign.next_round()
        self.log = stored_at(self.store).log
        self.contents, self.files, self.copying = [], {}, None
        self.values, self.ignored = itertools.count(1001, 10), itertools.count()

    def expected(self):
        labels = {}
        for place, content in enumerate(self.contents):
            rows = set() if content.withdrawn else set(content.rows.items())
            for old in self.contents[:place]:
                if old.withdrawn and old.rows.items() <= content.rows.items():
                    rows -= old.rows.items()
            labels = dict(rows) | labels
        return labels

    def write(self, name, data):
        self.log.store.write(f"inbox/{name}", data)

    def save(self, name, rows, data=None):
        data = data or text_of(rows)
        if not any(content.rows == rows for content in self.contents):
            self.contents.append(Content(rows, name, data))
        self.files[name] = rows, data
        self.write(name, data)

    def fresh(self, ids):
        return {name: next(self.values) for name in ids}

    def a_file(self, data):
        name = data.draw(st.sampled_from(sorted(self.files)))
        return name, *self.files[name]

    @rule(name=NAMES, ids=SOME_IDS)
    def deliver_or_overwrite(self, name, ids):
        self.save(name, self.fresh(ids))

    @precondition(lambda self: self.files)
    @rule(data=st.data(), to=NAMES)
    def correct_one_row(self, data, to):
        _, rows, _ = self.a_file(data)
        self.save(to, rows | self.fresh([data.draw(st.sampled_from(sorted(rows)))]))

    @precondition(lambda self: self.files)
    @rule(data=st.data(), ids=SOME_IDS)
    def append_rows(self, data, ids):
        name, rows, _ = self.a_file(data)
        self.save(name, rows | self.fresh(one for one in ids if one not in rows))

    @precondition(lambda self: self.files)
    @rule(data=st.data(), to=NAMES, keep=st.booleans())
    def rename_or_copy(self, data, to, keep):
        name, rows, content = self.a_file(data)
        if not keep:
            del self.files[name]
            (self.store / "inbox" / name).unlink()
        self.save(to, rows, content)

    @precondition(lambda self: self.contents)
    @rule(data=st.data(), to=NAMES, other_bytes=st.booleans())
    def put_back(self, data, to, other_bytes):
        old = data.draw(st.sampled_from(self.contents))
        if not (self.copying and old is self.copying[0]):
            resaved = b"\xef\xbb\xbf" + text_of(old.rows).replace(b"\n", b"\r\n")
            self.save(to, old.rows, resaved if other_bytes else old.data)

    @precondition(lambda self: not self.copying)
    @rule(ids=SOME_IDS, more=SOME_IDS)
    def begin_a_slow_copy(self, ids, more):
        rows = self.fresh(ids)
        whole = rows | self.fresh(one for one in more if one not in rows)
        name = f"slow-{next(self.values)}.csv"
        part = Content(rows | {ids[-1]: rows[ids[-1]] // 10}, name, text_of(rows)[:-2])
        self.contents.append(part)
        self.copying = part, whole
        self.write(name, part.data)

    @precondition(lambda self: self.copying)
    @rule()
    def finish_the_copy(self):
        (part, whole), self.copying = self.copying, None
        part.rows, part.data = whole, text_of(whole)
        self.save(part.name, whole)

    @precondition(lambda self: self.contents)
    @rule(data=st.data())
    def withdraw_or_reinstate(self, data):
        content = data.draw(st.sampled_from(self.contents))
        copy = {"key": "", "sha256": artifacts.sha256(content.data)}
        number = self.log.state.deliveries.find(content.name, copy).number
        if number and not (self.copying and content is self.copying[0]):
            act = self.campaign.reinstate if content.withdrawn else self.campaign.withdraw
            act(content.name, "a reason", delivery=number)
            content.withdrawn = not content.withdrawn

    @rule(change_a_setting=st.booleans())
    def restart(self, change_a_setting):
        lab = {"ignore": [f"note {next(self.ignored)}"]}
        self.campaign = (
            Campaign.start(DESIGN | {"lab": lab}, store=self.store)
            if change_a_setting
            else Campaign.open(self.store)
        )
        self.log = stored_at(self.store).log

    @invariant()
    def the_labels_are_the_models(self):
        inbox.read_inbox(self.log)
        assert self.log.state.label_results[0].labels == self.expected()

    def teardown(self):
        with self.folder, warnings.catch_warnings(action="ignore"):
            self.campaign.next_round()
            assert not [line for line in audit(stored_at(self.store)) if "Warning" in line]


TestSequences = pytest.mark.slow(Sequences.TestCase)
# Shrinking a failure would take minutes.
TestSequences.settings = settings(max_examples=20, stateful_step_count=25, phases=[Phase.generate])
