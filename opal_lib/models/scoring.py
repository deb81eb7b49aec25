"""Run a forecaster over the pool, shard by shard."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from functools import cache, partial
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from opal_lib.arrays import Floats, Ints
from opal_lib.models.base import Inputs
from opal_lib.models.forecaster import Forecaster

# Like the built-in `map`: results in order. A cluster's version spreads the calls.
Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
# Fixed, so that a row gets the same digits on one machine as on many.
SHARD_ROWS = 20_000


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[Any]:
    """Threads change the order of sums, and a draw must not depend on a machine's core count."""
    return _thread_pools().limit(limits=1)


def _score_shard(forecaster: Forecaster, inputs: Inputs) -> tuple[Floats, Floats]:
    _, first, copies = np.unique(inputs.identity, return_index=True, return_inverse=True)
    with one_thread():
        mean, variance = forecaster.predict(inputs.take(first))
    return mean[copies], variance[copies]


def score(
    forecaster: Forecaster, inputs_of: Callable[[Ints], Inputs], rows: Ints, mapper: Mapper = map
) -> tuple[Floats, Floats]:
    """The forecast mean and variance of `rows`."""

    def shards() -> Iterator[Inputs]:
        for start in range(0, len(rows), SHARD_ROWS):
            yield inputs_of(rows[start : start + SHARD_ROWS])

    mean, variance, done = np.empty(len(rows)), np.empty(len(rows)), 0
    spread = mapper if len(rows) > SHARD_ROWS else map
    for shard_mean, shard_variance in spread(partial(_score_shard, forecaster), shards()):
        mean[done : done + len(shard_mean)] = shard_mean
        variance[done : done + len(shard_mean)] = shard_variance
        done += len(shard_mean)
    return mean, variance
