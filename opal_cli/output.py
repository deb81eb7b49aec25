"""Print plain text. Users' text is never read as markup or as a terminal's control codes."""

import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TextIO

MOST_LISTED = 10
_CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_journal: ContextVar[Callable[[str, str], None] | None] = ContextVar("journal", default=None)


@contextmanager
def diverted(write: Callable[[str, str], None]) -> Iterator[None]:
    """Send this thread's calls of `say` and `warn` to `write(level, text)`."""
    token = _journal.set(write)
    try:
        yield
    finally:
        _journal.reset(token)


def write_line(text: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    safe = _CONTROL.sub("?", text).encode(encoding, "replace").decode(encoding)
    stream.write(safe + "\n")
    stream.flush()


def say(text: str = "") -> None:
    if write := _journal.get():
        write("INFO", text)
    else:
        write_line(text, sys.stdout)


def warn(text: str) -> None:
    if write := _journal.get():
        write("WARNING", text)
    else:
        write_line(f"Warning: {text}", sys.stderr)


def fail(text: str) -> None:
    write_line(f"Error: {text}", sys.stderr)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table with its first column aligned left, and the others right."""
    lines = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for first, *rest in lines:
        cells = (cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True))
        say("  ".join([first.ljust(widths[0]), *cells]))


def one_line(text: str) -> str:
    return " ".join(text.split())


def shortened(address: str) -> str:
    """Make a path relative if it lies under the working directory."""
    return address.removeprefix(os.getcwd() + os.sep)
