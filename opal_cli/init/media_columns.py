"""Guess which of a pool's columns hold text to read, and which the names of image files."""

import re
from collections.abc import Mapping

import pandas as pd

from opal_lib.core.errors import OpalError
from opal_lib.encoders.image_root import likely_image_root, open_image_root

_IMAGE_FILE = r"(?i).+\.(?:png|jpe?g|tiff?|bmp|gif|webp)"
# Chinese, Japanese and Thai put no space between words, so two of their letters count as one.
_WORD = r"[\u0e00-\u0e7f\u3040-\u9fff]{2}|(?:^|\s)[^\W\d_]{2}"
# Remarks about a row are often written with its label in view.
_REMARKS = re.compile(r"(?i)notes?$|remark|rationale|explanation|reason")
_FEWEST_WORDS, _SAMPLE_ROWS = 3, 2000


def is_for_remarks(name: str) -> bool:
    """`comment` is left out of `_REMARKS`, since a long one is often the item itself."""
    return bool(_REMARKS.search(name)) or "comment" in name.lower()


def _filled(column: pd.Series) -> pd.Series:
    """A sample of its cells that are not empty. It has none if most of them are."""
    cells = column.iloc[:: max(1, len(column) // _SAMPLE_ROWS)].astype(object).fillna("")
    filled = cells[cells != ""].map(str).astype(object)
    return filled if 2 * len(filled) > len(cells) else filled.iloc[:0]


def likely_images(columns: Mapping[str, pd.Series]) -> list[str]:
    return [
        name
        for name, column in columns.items()
        if len(cells := _filled(column)) and cells.str.fullmatch(_IMAGE_FILE).mean() > 0.8
    ]


def finds_images(column: pd.Series, pool: str, root: str | None) -> bool:
    """Whether any of these files is in `root`, or else where a campaign would look for it."""
    filled = column[column != ""]
    names = filled.iloc[:: len(filled) // 50 + 1].tolist()
    try:
        return any(map(open_image_root(root or likely_image_root(pool, names)).holds, names))
    except OpalError:
        return False


def likely_texts(columns: Mapping[str, pd.Series]) -> list[str]:
    """The longest first. A column whose phrases repeat is a category, and not text."""
    words = {
        name: cells.str.count(_WORD).median()
        for name, column in columns.items()
        if (cells := _filled(column)).nunique() > len(cells) / 2 and not _REMARKS.search(name)
    }
    images = likely_images(columns)
    found = [name for name in words if words[name] >= _FEWEST_WORDS and name not in images]
    return sorted(found, key=lambda name: -words[name])
