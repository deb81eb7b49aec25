"""Every random choice, derived from the campaign's seed.

NumPy promises stable streams for its bit generators but not for `Generator` methods. Draws are
built on raw bits so that an audit can repeat them under any later NumPy.
"""

from enum import IntEnum

import numpy as np

from opal_lib.core.arrays import Floats, Ints


class Stream(IntEnum):
    """The uses of randomness. Each gets its own independent stream from the one seed."""

    ORDER = 1
    DRAW = 2
    MODEL = 3
    REFIT = 4
    POOL_SAMPLE = 6
    REPEATS = 7
    CODES = 8
    WELLS = 9
    THRESHOLDS = 10


def _bits(count: int, *key: int) -> Ints:
    return np.random.PCG64(np.random.SeedSequence(key)).random_raw(count)


def uniforms(count: int, seed: int, stream: Stream, index: int) -> Floats:
    """Uniform numbers in [0, 1). `index` separates uses of a stream, such as the rounds."""
    return (_bits(count, seed, stream, index) >> 11) * 2.0**-53


def permutation(count: int, seed: int, index: int) -> Ints:
    """A random order of `count` positions. Each `index` gives an independent order."""
    return np.argsort(_bits(count, seed, Stream.ORDER, index), kind="stable")


def child_seed(seed: int, stream: Stream, index: int) -> int:
    """A 31-bit seed for a library that has its own random number generator."""
    return int(_bits(1, seed, stream, index)[0] >> 33)


def hash_key(seed: int, stream: Stream) -> str:
    """The 16 characters of a key for SipHash."""
    return f"{int(_bits(1, seed, stream, 0)[0]):016x}"
