"""The interface that every encoder has."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import pandas as pd

from opal_lib.core.arrays import Floats


class EncodedColumns(NamedTuple):
    """The numeric columns made from one column of the pool, on each of the three `Scales`."""

    raw: list[Floats]
    scaled: list[Floats]
    ranks: list[Floats]


class Encoder(ABC):
    """Turns one column of the pool into numbers.

    An encoder is built from the column's values in the pool's first rows, and then stays fixed.
    It must give finite numbers for any later value, a missing one included, and a row's numbers
    must not depend on the other rows that are encoded with it.

    To add one, subclass this and choose it for a column in `opal_lib.encoders.rows`.
    """

    @abstractmethod
    def encode(self, column: pd.Series) -> EncodedColumns:
        """The numbers for these values."""
