"""What one check of `opal doctor` found."""

from typing import Literal, NamedTuple


class Finding(NamedTuple):
    level: Literal["ok", "note", "FAIL"]
    subject: str
    text: str  # for a failure, the cause and the fix
