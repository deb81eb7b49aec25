"""The output of `opal serve`: one line for each message, with its time and level."""

import io
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, redirect_stderr, redirect_stdout
from datetime import UTC, datetime

from opal_cli.output import diverted, one_line, write_line

_REPEAT_SECONDS = 3600
_LONGEST_MESSAGE = 4000


class Journal:
    """A warning or an error that has not changed is repeated only once an hour."""

    def __init__(self) -> None:
        self._out, self._errors = sys.stdout, sys.stderr
        self._told: dict[str, float] = {}
        self._lock = threading.Lock()

    def info(self, text: str) -> None:
        self._write("INFO", text)

    def warning(self, text: str) -> None:
        self._write("WARNING", text)

    def error(self, text: str) -> None:
        self._write("ERROR", text)

    def forget(self, text: str) -> None:
        """Note that a problem is over, so that it is logged at once if it comes back."""
        with self._lock:
            self._told.pop(text, None)

    def _write(self, level: str, text: str) -> None:
        with self._lock:
            if level != "INFO":
                now = time.monotonic()
                self._told = {k: at for k, at in self._told.items() if now - at < _REPEAT_SECONDS}
                if text in self._told:
                    return
                self._told[text] = now
            # With no line break of any kind left, no text can pose as a second entry.
            message = one_line(text)[:_LONGEST_MESSAGE]
            stream = self._out if level == "INFO" else self._errors
            write_line(f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} {level} {message}", stream)

    @contextmanager
    def capturing(self) -> Iterator[None]:
        """Log everything that this process, and the runs that it starts, would print."""
        with redirect_stdout(_Sink(self, False)), redirect_stderr(_Sink(self, True)):
            yield

    def about(self, prefix: str) -> AbstractContextManager[None]:
        """Log this thread's calls of `say` and `warn`, with `prefix` before each."""
        return diverted(lambda level, text: self._write(level, prefix + text))

    def printed(self, text: str, to_errors: bool) -> None:
        """Log what a library, or a run's process, has printed."""
        if not to_errors and threading.current_thread() is threading.main_thread():
            return  # Prefect's long report of an outage, which `serving` logs in one line
        # Of a traceback, only the line with the error is of use here. Prefect's log has the rest.
        for line in text.splitlines():
            if line and not line.startswith((" ", "Traceback", "During handling", "The above")):
                (self.warning if to_errors else self.info)(line)


class _Sink(io.StringIO):
    def __init__(self, journal: Journal, for_errors: bool) -> None:
        super().__init__()
        self._journal, self._for_errors = journal, for_errors

    def write(self, text: str) -> int:
        if text.strip():
            self._journal.printed(text, self._for_errors)
        return len(text)
