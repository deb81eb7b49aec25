"""Hide a library's warnings, without losing the user's."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

# The filters belong to the process. Two threads that each saved and restored them could leave
# every warning switched off for good.
_filters = threading.RLock()


@contextmanager
def without_warnings() -> Iterator[None]:
    with _filters, warnings.catch_warnings(action="ignore"):
        yield
