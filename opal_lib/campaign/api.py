"""A campaign driven from Python, with no servers."""

import warnings
from collections.abc import Collection, Mapping
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from opal_lib.campaign import decisions, schedule
from opal_lib.campaign.algorithm import run_algorithm, update_interval
from opal_lib.campaign.intake import delivery_decisions, inbox
from opal_lib.campaign.intake.contents import ContentMatcher
from opal_lib.campaign.intake.given_labels import check_by_id
from opal_lib.campaign.intake.layouts import layout_warnings
from opal_lib.campaign.requests.publishing import request_table
from opal_lib.campaign.requests.sent_rows import is_awaited
from opal_lib.campaign.row_table import row_table
from opal_lib.campaign.start import pool_growth
from opal_lib.campaign.start.opening import open_or_start
from opal_lib.campaign.start.starting import prepare, start
from opal_lib.campaign.status import status, store_warnings, suspect_warnings
from opal_lib.campaign.steps import Steps
from opal_lib.campaign.stored import StoredCampaign
from opal_lib.config.loading import CampaignFile, parse_design
from opal_lib.core.errors import OpalError
from opal_lib.events.authors import attributed, checked_name
from opal_lib.inference.results import Interval, JointResult
from opal_lib.lab.reader import misspelt_columns
from opal_lib.lab.request.lines import RequestLine
from opal_lib.store.locations import open_store


class Campaign:
    """A labelling campaign: ask it for a round of rows, give their labels, and read the interval.

    Make one with `start`, `from_file` or `open`. Every method raises `OpalError` for a mistake
    that you can put right.

    Examples:
        >>> pool = pd.DataFrame({"id": range(200), "size": [k % 10 for k in range(200)]})
        >>> design = {
        ...     "budget": 200,
        ...     "pool": {"features": ["size"]},
        ...     "label": {"column": "mass", "type": "continuous"},
        ...     "estimand": {"kind": "mean"},
        ... }
        >>> campaign = Campaign.start(design, pool)
        >>> while (request := campaign.next_round()) is not None:
        ...     receipt = campaign.add_labels({i: int(i) % 10 for i in request["id"]})
        >>> round(campaign.interval().estimate, 6)
        4.5
    """

    def __init__(self, stored: StoredCampaign, author: str | None = None) -> None:
        self._stored, self._log, self._steps = stored, stored.log, Steps(stored)
        self._author = None if author is None else checked_name(author)

    @classmethod
    def start(
        cls,
        design: Mapping[str, Any],
        pool: pd.DataFrame | None = None,
        *,
        pilot: pd.DataFrame | None = None,
        store: str | Path | None = None,
        author: str | None = None,
        reason: str | None = None,
    ) -> "Campaign":
        """Start a campaign, or continue it if the store holds it already.

        Args:
            design: The keys of a campaign file, with a nested dict for each of its tables.
            pool: One line for each row that could be labelled. The default is to read `pool.path`.
            pilot: Labelled rows from outside the pool. The default is to read `pilot.path`, if set.
            store: A folder or an `s3://bucket/prefix`. With none, here or in `design`, the
                campaign lives in memory.
            author: Who starts it and makes this object's decisions. It goes into the ledger. The
                default is `OPAL_AUTHOR`, or else the login name.
            reason: Why it is started, or why its settings have changed. It goes into the ledger.

        Returns:
            The campaign. Nothing is drawn until `next_round`.

        Examples:
            >>> design = {"budget": 4, "batch_size": 4, "label": {"type": "continuous"}}
            >>> design["estimand"] = {"kind": "mean"}
            >>> campaign = Campaign.start(design, pd.DataFrame({"id": list("abcd")}))
            >>> campaign.status()["pool_rows"]
            4
        """
        parsed = parse_design(design)
        stored = StoredCampaign(open_store(store or parsed.store), None, parsed.import_paths())
        with attributed(author, reason):
            if not stored.log.started:
                start(stored, parsed, prepare(parsed, None, pool, pilot))
                _warn(stored.state.notes)
            decisions.adopt_settings(stored.log, parsed)
        return cls(stored, author)

    @classmethod
    def from_file(
        cls,
        path: str | Path,
        *,
        store: str | Path | None = None,
        author: str | None = None,
        reason: str | None = None,
    ) -> "Campaign":
        """Start or continue the campaign that a campaign file describes.

        Args:
            path: The campaign file.
            store: A folder or an `s3://bucket/prefix`. The default is what `opal run` would use.
            author: Who starts it and makes this object's decisions. It goes into the ledger. The
                default is `OPAL_AUTHOR`, or else the login name.
            reason: Why it is started, or why its settings have changed. It goes into the ledger.

        Returns:
            The campaign.

        Examples:
            >>> import tempfile
            >>> folder = Path(tempfile.mkdtemp())
            >>> pd.DataFrame({"id": list("abcd")}).to_csv(folder / "pool.csv")
            >>> size = (folder / "trial.toml").write_text(
            ...     'budget = 3\\npool.path = "pool.csv"\\n'
            ...     'label.type = "binary"\\nestimand.kind = "mean"'
            ... )
            >>> Campaign.from_file(folder / "trial.toml", store=folder / "store").status()["name"]
            'trial'
        """
        with attributed(author, reason):
            stored, notes = open_or_start(CampaignFile.read(path), store)
        _warn(notes)
        return cls(stored, author)

    @classmethod
    def open(
        cls, store: str | Path, *, trust: Collection[str] = (), author: str | None = None
    ) -> "Campaign":
        """Continue a campaign from its store alone.

        Args:
            store: The folder or `s3://bucket/prefix` that holds it.
            trust: The import paths of your own code that the campaign may run, such as
                "mine:factory". A store alone cannot make OPAL run code.
            author: Who makes this object's decisions. It goes into the ledger. The default is
                `OPAL_AUTHOR`, or else the login name.

        Returns:
            The campaign.

        Examples:
            >>> import tempfile
            >>> store = tempfile.mkdtemp()
            >>> design = {"budget": 3, "label": {"type": "binary"}, "estimand": {"kind": "mean"}}
            >>> first = Campaign.start(design, pd.DataFrame({"id": list("abcd")}), store=store)
            >>> Campaign.open(store).status()["budget"]
            3
        """
        stored = StoredCampaign(open_store(store), None, trust)
        stored.log.require_started()
        return cls(stored, author)

    def next_round(self) -> pd.DataFrame | None:
        """Read the inbox, draw a new round if one is due, and list the rows that await a label.

        The inbox is the store's folder for the lab's files. It warns if any results are suspect,
        or lie where they cannot be read.

        Returns:
            The ids, the columns in `pool.send` (or else the text and the image's file name), and an
            empty label column. None when the campaign is complete, waits for its pool to grow, or
            is paused by suspect results.

        Examples:
            >>> design = {"budget": 4, "batch_size": 4, "label": {"type": "continuous"}}
            >>> design["estimand"] = {"kind": "mean"}
            >>> campaign = Campaign.start(design, pd.DataFrame({"id": list("abcd")}))
            >>> campaign.next_round()["id"].tolist()
            ['a', 'b', 'c', 'd']
        """
        run_algorithm(self._steps)
        state = self._log.state
        paused = " No more is drawn until they are confirmed, withdrawn or resolved."
        _warn([text + paused * schedule.is_paused(state) for text in suspect_warnings(state)])
        _warn(list(layout_warnings(state)) if state.awaiting_approval else [])
        _warn(store_warnings(self._log.store, state))
        _warn(list(filter(None, [schedule.blocked_reason(state)])))
        if not state.open_rounds:
            return None
        table = request_table(state, self._stored.pool, state.open_rounds)
        return table[is_awaited(state, table[state.design.pool.id])].reset_index(drop=True)

    def add_labels(self, labels: Mapping[Any, Any] | pd.Series | pd.DataFrame) -> pd.DataFrame:
        """Give results for requested rows. It warns if any could not be used.

        Args:
            labels: A dict or a Series by id, or a table with the id and label columns, such as the
                request filled in. Each value is read as a cell of a lab's file would be. A Series
                whose index may be row numbers is refused, unless the index has a name.

        Returns:
            The receipt, with the columns `row`, `id`, `value`, `status` and `reason`, and `label`
            if the campaign has several.

        Examples:
            >>> design = {"budget": 4, "batch_size": 4, "label": {"type": "continuous"}}
            >>> design["estimand"] = {"kind": "mean"}
            >>> campaign = Campaign.start(design, pd.DataFrame({"id": list("abcd")}))
            >>> request = campaign.next_round()
            >>> campaign.add_labels({"a": 1.5, "b": "failed"})["status"].tolist()
            ['accepted', 'failed']
        """
        names = [label.column for label in self._log.state.design.labels]
        if isinstance(labels, pd.DataFrame):
            frame = labels
            with attributed(self._author):
                receipts = inbox.give_labels(self._log, lambda reader: reader.check_frame(frame))
            _warn(misspelt_columns(frame, names, receipts))
        elif isinstance(labels, Mapping | pd.Series) and len(names) == 1:
            with attributed(self._author):
                receipts = inbox.give_labels(
                    self._log, partial(check_by_id, self._log.state, labels)
                )
        elif len(names) == 1:
            raise OpalError("Give labels as a dict or Series by id, or as the request filled in.")
        else:
            raise OpalError(
                "With several labels, give a table with the id and any of their columns."
            )
        lines = [(*line.row, names[r.label_number]) for r in receipts for line in r.verdicts]
        table = pd.DataFrame(lines, columns=["row", "id", "value", "status", "reason", "label"])
        if len(unused := table[table["status"].isin(("held", "not requested"))]):
            row_id, reason = unused.iloc[0][["id", "reason"]]
            _warn([f"{len(unused):,} labels were not used. For the id {row_id!r}: {reason}."])
        return table if len(names) > 1 else table.drop(columns="label")

    def add_rows(self, rows: pd.DataFrame) -> None:
        """Add rows to a pool that has `expected_rows`.

        Args:
            rows: New rows, with the pool's columns.

        Examples:
            >>> design = {"budget": 4, "batch_size": 4, "label": {"type": "continuous"}}
            >>> design |= {"estimand": {"kind": "mean"}, "pool": {"expected_rows": 100}}
            >>> campaign = Campaign.start(design)
            >>> campaign.add_rows(pd.DataFrame({"id": list("abcdef")}))
            >>> campaign.status()["pool_rows"]
            6
        """
        with attributed(self._author):
            event = pool_growth.add_rows(self._stored, rows)
        if event:
            _warn(event.notes)

    def complete_pool(self, reason: str | None = None) -> None:
        """Declare that no more rows will come, which frees the budget that was kept for them.

        Args:
            reason: Why. It goes into the ledger.

        Examples:
            >>> design = {"budget": 4, "batch_size": 4, "label": {"type": "continuous"}}
            >>> design |= {"estimand": {"kind": "mean"}, "pool": {"expected_rows": 100}}
            >>> campaign = Campaign.start(design)
            >>> campaign.add_rows(pd.DataFrame({"id": list("abcdef")}))
            >>> campaign.complete_pool()
            >>> len(campaign.next_round())
            4
        """
        pool_growth.add_rows(self._stored)
        with attributed(self._author):
            decisions.complete_pool(self._log, reason)

    def resolve(
        self, row_id: object, value: object, reason: str, *, label: str | None = None
    ) -> None:
        """Settle one row's result, to end a conflict or to correct a label.

        Args:
            row_id: The row's id.
            value: The result, as the lab would write it, or "failed".
            reason: Why. It goes into the ledger.
            label: The label's column, if the campaign has several.

        Examples:
            >>> design = {"budget": 4, "batch_size": 4, "label": {"type": "continuous"}}
            >>> design["estimand"] = {"kind": "mean"}
            >>> campaign = Campaign.start(design, pd.DataFrame({"id": list("abcd")}))
            >>> request = campaign.next_round()
            >>> receipt = campaign.add_labels({"a": 1, "b": 2, "c": 3, "d": 6})
            >>> campaign.resolve("d", 4, "the lab misread the plate")
            >>> campaign.interval().estimate
            2.5
        """
        with attributed(self._author):
            decisions.resolve(self._log, row_id, value, reason, label)

    def withdraw(
        self, file: str | Path, reason: str, *, delivery: int | None = None, dry_run: bool = False
    ) -> str:
        """Take the labels of one delivery out of use, wherever its content lies or comes again.

        Any other result for those rows then applies, such as a corrected file's. The ledger keeps
        the withdrawn file, and `reinstate` brings it back.

        Args:
            file: The file's name in the inbox, or its path or address.
            reason: Why. It goes into the ledger.
            delivery: The delivery's number. It is needed if the file has held several, unless
                only one is suspect or a correction was saved over it. The error lists them.
            dry_run: Read the inbox and say what would go, but withdraw nothing.

        Returns:
            Which delivery it is, and how many labels go or change.

        Examples:
            >>> import tempfile
            >>> store = Path(tempfile.mkdtemp())
            >>> design = {"budget": 2, "batch_size": 2, "label": {"type": "continuous"}}
            >>> design["estimand"] = {"kind": "mean"}
            >>> campaign = Campaign.start(design, pd.DataFrame({"id": ["a", "b"]}), store=store)
            >>> request = campaign.next_round()
            >>> request.assign(label=[1000, 3000]).to_csv(store / "inbox" / "a.csv")
            >>> request.assign(label=[1, 3]).to_csv(store / "inbox" / "b.csv")
            >>> summary = campaign.withdraw("a.csv", "it was in the wrong unit")
            >>> campaign.interval().estimate
            2.0
        """
        with attributed(self._author):
            done = delivery_decisions.withdraw(self._log, str(file), reason, delivery, dry_run)
        return done.summary

    def reinstate(
        self, file: str | Path, reason: str, *, delivery: int | None = None, dry_run: bool = False
    ) -> str:
        """Reverse a withdrawal. The delivery is read again, from the copy that OPAL has kept.

        Args:
            file: A name that the delivery has had in the inbox, or its path or address.
            reason: Why. It goes into the ledger.
            delivery: The delivery's number, if several of that name are withdrawn.
            dry_run: Read the inbox and say what would change, but reinstate nothing.

        Returns:
            Which delivery it is, and how many labels come or change.

        Examples:
            >>> import tempfile
            >>> store = Path(tempfile.mkdtemp())
            >>> design = {"budget": 2, "batch_size": 2, "label": {"type": "continuous"}}
            >>> design["estimand"] = {"kind": "mean"}
            >>> campaign = Campaign.start(design, pd.DataFrame({"id": ["a", "b"]}), store=store)
            >>> campaign.next_round().assign(label=[1, 3]).to_csv(store / "inbox" / "a.csv")
            >>> summary = campaign.withdraw("a.csv", "it looked wrong")
            >>> summary = campaign.reinstate("a.csv", "the lab has checked it")
            >>> campaign.interval().estimate
            2.0
        """
        with attributed(self._author):
            done = delivery_decisions.reinstate(self._log, str(file), reason, delivery, dry_run)
        return done.summary

    def approve(self, file: str | Path | None = None, reason: str | None = None) -> None:
        """Accept how the lab's files are read, as `status()["layouts"]` states it.

        With `lab.new_layout = "hold"`, the results that waited for this then count.

        Args:
            file: A file's name in the inbox, or its path. The default is every layout that is not
                yet approved, or has new values.
            reason: Why. It goes into the ledger.

        Examples:
            >>> import tempfile
            >>> store = Path(tempfile.mkdtemp())
            >>> design = {"budget": 3, "batch_size": 3, "label": {"type": "continuous"}}
            >>> design |= {"estimand": {"kind": "mean"}, "lab": {"new_layout": "hold"}}
            >>> campaign = Campaign.start(design, pd.DataFrame({"id": list("abc")}), store=store)
            >>> results = campaign.next_round().assign(label=[1, 2, 6], Series=["x", "x", "y"])
            >>> results.to_csv(store / "inbox" / "a.csv", index=False)
            >>> campaign.approve("a.csv", "the series does not bear on the result")
            >>> campaign.interval().estimate
            3.0
        """
        with attributed(self._author):
            delivery_decisions.approve(self._log, None if file is None else str(file), reason)

    def confirm(self, file: str | Path | None, reason: str, *, delivery: int | None = None) -> None:
        """Vouch for suspect results. If two deliveries disagree, this says that both are right.

        Args:
            file: A suspect file's name in the inbox, or its path. None confirms all that is
                suspect, which includes labels that were given in Python.
            reason: Why. It goes into the ledger.
            delivery: The delivery's number, to confirm only one of several that are suspect.

        Examples:
            >>> design = {"budget": 60, "batch_size": 30, "label": {"type": "continuous"}}
            >>> design |= {"estimand": {"kind": "mean"}, "seed": 1}
            >>> campaign = Campaign.start(design, pd.DataFrame({"id": range(60)}))
            >>> for factor in (1, 1000):
            ...     ids = campaign.next_round()["id"]
            ...     receipt = campaign.add_labels({i: factor * (100 + int(i)) for i in ids})
            >>> [entry["kind"] for entry in campaign.status()["suspect"]]
            ['scale']
            >>> campaign.confirm(None, "the second round's rows really are larger")
            >>> campaign.status()["suspect"]
            []
        """
        with attributed(self._author):
            delivery_decisions.confirm(
                self._log, None if file is None else str(file), reason, delivery
            )

    def close_round(self, reason: str) -> None:
        """Close the oldest open round without its missing labels. They count if they come later.

        Args:
            reason: Why. It goes into the ledger.

        Examples:
            >>> design = {"budget": 4, "batch_size": 4, "label": {"type": "continuous"}}
            >>> design["estimand"] = {"kind": "mean"}
            >>> campaign = Campaign.start(design, pd.DataFrame({"id": list("abcd")}))
            >>> request = campaign.next_round()
            >>> campaign.close_round("the plate was lost")
            >>> campaign.status()["labels_missing"]
            4
        """
        inbox.read_inbox(self._log)
        with attributed(self._author):
            decisions.close_round(self._log, reason)

    def stop(self, reason: str) -> None:
        """Draw no more rounds. An open round is still awaited.

        Args:
            reason: Why. It goes into the ledger.

        Examples:
            >>> design = {"budget": 3, "batch_size": 2, "label": {"type": "continuous"}}
            >>> design["estimand"] = {"kind": "mean"}
            >>> campaign = Campaign.start(design, pd.DataFrame({"id": list("abcd")}))
            >>> request = campaign.next_round()
            >>> campaign.stop("the project was dropped")
            >>> campaign.status()["stopped"]
            'the project was dropped'
        """
        with attributed(self._author):
            decisions.stop(self._log, reason)

    def set_budget(self, budget: int, reason: str) -> None:
        """Change the budget. A campaign that is complete or stopped goes on, with all its labels.

        Args:
            budget: The new total, which includes the labels already requested.
            reason: Why. It goes into the ledger.

        Examples:
            >>> design = {"budget": 2, "batch_size": 2, "label": {"type": "continuous"}}
            >>> design["estimand"] = {"kind": "mean"}
            >>> campaign = Campaign.start(design, pd.DataFrame({"id": list("abcd")}))
            >>> campaign.set_budget(4, "new funding")
            >>> campaign.status()["budget"]
            4
        """
        with attributed(self._author):
            _warn(decisions.set_budget(self._log, int(budget), reason))

    def result(self) -> JointResult:
        """Estimate every estimand from the closed rounds.

        Returns:
            An interval for each estimand, and their covariance.

        Raises:
            OpalError: If no round has closed, or its labels give no interval.

        Examples:
            >>> design = {"budget": 4, "batch_size": 4, "label": {"type": "continuous"}}
            >>> design["estimand"] = {"kind": "mean"}
            >>> campaign = Campaign.start(design, pd.DataFrame({"id": list("abcd")}))
            >>> request = campaign.next_round()
            >>> receipt = campaign.add_labels({"a": 1, "b": 2, "c": 3, "d": 6})
            >>> [interval.estimate for interval in campaign.result().intervals]
            [3.0]
        """
        update_interval(self._steps)
        state = self._log.state
        if state.result is None:
            why = state.analysis.problem if state.analysis else "No round has closed."
            raise OpalError(f"There is no interval yet. {why}")
        result = deepcopy(state.result)
        doubts = [*suspect_warnings(state), *ContentMatcher(self._log.store, state).returns()]
        for interval in result.intervals:
            interval.warnings[:0] = doubts
        return result

    def interval(self) -> Interval:
        """Estimate the first estimand from the closed rounds.

        Returns:
            Its interval.

        Examples:
            >>> design = {"budget": 4, "batch_size": 4, "label": {"type": "continuous"}}
            >>> design["estimand"] = {"kind": "mean"}
            >>> campaign = Campaign.start(design, pd.DataFrame({"id": list("abcd")}))
            >>> request = campaign.next_round()
            >>> receipt = campaign.add_labels({"a": 1, "b": 2, "c": 3, "d": 6})
            >>> campaign.interval().estimate
            3.0
        """
        return self.result().intervals[0]

    def status(self) -> dict[str, Any]:
        """Say where the campaign stands.

        Returns:
            The fields of `opal status --json`.

        Examples:
            >>> design = {"budget": 4, "batch_size": 4, "label": {"type": "continuous"}}
            >>> design["estimand"] = {"kind": "mean"}
            >>> campaign = Campaign.start(design, pd.DataFrame({"id": list("abcd")}))
            >>> request = campaign.next_round()
            >>> campaign.status()["outstanding"]
            4
        """
        update_interval(self._steps)
        return status(self._log.store, self._log.state)

    def table(self) -> pd.DataFrame:
        """List every row of the pool.

        Returns:
            Each row's id, group, round, prediction, probability, draw, label and weight.

        Examples:
            >>> design = {"budget": 4, "batch_size": 4, "label": {"type": "continuous"}}
            >>> design["estimand"] = {"kind": "mean"}
            >>> campaign = Campaign.start(design, pd.DataFrame({"id": list("abcd")}))
            >>> request = campaign.next_round()
            >>> receipt = campaign.add_labels({"a": 1, "b": 2, "c": 3, "d": 6})
            >>> campaign.table()["label"].tolist()
            [1.0, 2.0, 3.0, 6.0]
        """
        update_interval(self._steps)
        return row_table(self._stored)

    def blinding(self) -> pd.DataFrame:
        """Say what each code of the requests stands for. Keep it from whoever gives the labels.

        Returns:
            Each line's `code`, `id`, `role`, `plate` and `well`. It is empty unless the campaign
            has repeats, controls or plates.

        Examples:
            >>> design = {"budget": 4, "batch_size": 4, "label": {"type": "continuous"}}
            >>> design |= {"estimand": {"kind": "mean"}, "lab": {"repeats": 1}}
            >>> campaign = Campaign.start(design, pd.DataFrame({"id": list("abcd")}))
            >>> request = campaign.next_round()
            >>> sorted(campaign.blinding()["role"])
            ['repeat', 'row', 'row', 'row', 'row']
        """
        self._log.refresh()
        return pd.DataFrame(self._log.state.lines, columns=list(RequestLine._fields))


def _warn(notes: list[str]) -> None:
    for note in notes:
        warnings.warn(note, stacklevel=3)
