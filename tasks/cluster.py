"""Spread shards of a pool, or trials of a simulation, over a Dask cluster."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from opal_lib.core.errors import OpalError
from opal_lib.core.parallel import Mapper

_one_at_a_time = threading.Lock()


def _call(function: Callable[[Any], Any], item: Any) -> Any:
    # torch's seed and the BLAS thread count belong to the process, so its threads take turns.
    with _one_at_a_time:
        return function(item)


@contextmanager
def dask_mapper(address: str) -> Iterator[Mapper]:
    try:
        from prefect_dask import DaskTaskRunner
    except ImportError as error:
        raise OpalError('Dask needs the dask extra: pip install ".[dask]".') from error

    with DaskTaskRunner(address=address, client_kwargs={"timeout": 15}) as runner:
        try:
            client = runner.client
        except (OSError, ValueError) as error:
            raise OpalError(f"No Dask scheduler answers at {address}: {error}") from error

        def mapper(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
            # Dask can repeat a task when a worker dies, but cannot recover scattered data.
            shared = client.submit(_identity, function, pure=False)
            # Submit a few items at a time, so that a large pool's shards are never all in memory.
            window = 2 * max(len(client.nthreads()), 1)
            pending: deque[Any] = deque()
            for item in items:
                pending.append(client.submit(_call, shared, item, pure=False))
                if len(pending) > window:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()

        yield mapper


def _identity(value: Any) -> Any:
    return value
