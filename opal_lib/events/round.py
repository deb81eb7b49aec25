"""One round, as its events add up."""

from collections.abc import Iterable
from dataclasses import dataclass

from opal_lib.events import types
from opal_lib.inference.results import JointResult
from opal_lib.lab.request.lines import RequestLine


@dataclass
class Round:
    drawn: types.RoundDrawn
    units: list[str | None]  # those that its request shows
    budget: int  # the campaign's, when it was drawn
    closed: types.RoundClosed | None = None
    analysed: types.Analysed | None = None  # the latest analysis that ends with this round

    @property
    def number(self) -> int:
        return self.drawn.round

    @property
    def ids(self) -> list[str]:
        return self.drawn.ids

    @property
    def result(self) -> JointResult | None:
        return self.analysed.result if self.analysed else None

    @property
    def request_key(self) -> str:
        return f"requests/round-{self.number:03d}.csv"

    @property
    def tasks_key(self) -> str:
        """The request for Label Studio."""
        return f"requests/round-{self.number:03d}.tasks.json"

    @property
    def config_key(self) -> str:
        return f"requests/round-{self.number:03d}.config.xml"

    @property
    def lines(self) -> list[RequestLine]:
        """Empty unless the campaign has repeats, controls or plates."""
        return self.drawn.lines or []

    def codes(self, ids: Iterable[str]) -> list[str]:
        """What the request calls these rows."""
        codes = {line.id: line.code for line in self.lines if line.role == "row"}
        return [codes.get(row_id, row_id) for row_id in ids]

    @property
    def blinding_key(self) -> str:
        """What each code stands for. It is outside `requests/`, which the lab reads."""
        return f"blinding/round-{self.number:03d}.csv"
