"""The lines of a request that has repeats, controls or plates: what each is, and where it goes.

All of it follows from the seed and the ids that were drawn, and none from a label or a prediction.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from opal_lib.config.sections import LabSettings
from opal_lib.core.seeds import Stream, uniforms
from opal_lib.lab.request.plates import SHAPES, plate_name, well_name

Role = Literal["row", "repeat", "control"]
# No vowel and no digit, so that a spreadsheet finds neither a date nor a number in a code.
_LETTERS, _CODE_LENGTH = "BCDFGHJKLMNPQRSTVWXZ", 6


@dataclass(frozen=True)
class Control:
    """A reference item. Each list has a value for each label."""

    id: str
    sent: dict[str, str]  # its cells in the columns that the lab sees
    labels: list[float]
    readouts: list[float | None]
    texts: list[str]  # its values as they were written


class RequestLine(NamedTuple):
    code: str  # what the lab sees in the id column
    id: str  # the row's in the pool, or the control's
    role: Role
    plate: str = ""
    well: str = ""

    @property
    def key(self) -> str:
        """What its results are kept under. Only a row's are under its id, which estimates read."""
        return self.id if self.role == "row" else self.code


def rows_on_whole_plates(wanted: int, lab: LabSettings, controls: int) -> int:
    """The number of rows nearest to `wanted` that fills plates, with the repeats and controls.

    >>> rows_on_whole_plates(96, LabSettings(plate=96, repeats=6), controls=2)
    88
    """
    if not lab.plate:
        return wanted
    room = lab.plate - controls
    plates = max(int((wanted + lab.repeats) / room + 0.5), lab.repeats // room + 1)
    return plates * room - lab.repeats


def lay_out(
    lab: LabSettings,
    seed: int,
    number: int,
    ids: Sequence[str],
    earlier: Sequence[RequestLine],
    controls: Sequence[str],
) -> list[RequestLine] | None:
    """Round `number`'s lines, in the request's order. None if it is only a list of the `ids`."""
    if not (lab.is_blind or lab.plate):
        return None
    items: list[tuple[str, Role]] = [(row_id, "row") for row_id in sorted(ids)]
    items += [(row_id, "repeat") for row_id in _repeats(lab.repeats, seed, number, ids, earlier)]
    room = lab.plate - len(controls) if lab.plate else max(len(items), 1)
    starts, width = range(0, len(items), room), room + len(controls)
    randoms = uniforms(len(items) + len(starts) * width, seed, Stream.WELLS, number)
    items = [items[k] for k in np.argsort(randoms[: len(items)], kind="stable")]
    lines = []
    for index, start in enumerate(starts):
        own = items[start : start + room]
        own += [(name, "control") for name in controls]
        wells = np.argsort(randoms[len(items) + index * width :][:width], kind="stable").tolist()
        for (name, role), well in zip(own, wells, strict=False):
            line = RequestLine(name, name, role)
            if lab.plate:
                place = well_name(*divmod(well, SHAPES[lab.plate][1]))
                line = line._replace(plate=plate_name(number, index + 1), well=place)
            lines.append(line)
    if lab.is_blind:
        codes = _codes(len(lines), seed, number)
        lines = [line._replace(code=code) for line, code in zip(lines, codes, strict=True)]
    return sorted(lines, key=lambda line: (len(line.plate), line.plate, line.well, line.code))


def _repeats(
    count: int, seed: int, number: int, ids: Sequence[str], earlier: Sequence[RequestLine]
) -> list[str]:
    """Earlier rows at random, the least repeated first. The first round repeats its own."""
    rows = sorted(line.id for line in earlier if line.role == "row") or sorted(ids)
    times = Counter(line.id for line in earlier if line.role == "repeat")
    ranks = uniforms(len(rows), seed, Stream.REPEATS, number) + [times[row] for row in rows]
    order = np.argsort(ranks, kind="stable")
    return [rows[order[k % len(rows)]] for k in range(count if rows else 0)]


def _codes(count: int, seed: int, number: int) -> list[str]:
    """Random, so that a mistyped code is nobody's."""
    randoms = uniforms(_CODE_LENGTH * (2 * count + 10), seed, Stream.CODES, number)
    letters = (randoms * len(_LETTERS)).astype(int).reshape(-1, _CODE_LENGTH).tolist()
    codes = (f"S{number}-" + "".join(_LETTERS[k] for k in own) for own in letters)
    return list(dict.fromkeys(codes))[:count]
