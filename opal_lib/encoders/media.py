"""Text and images in a pool's snapshot: the columns that hold them, and their model inputs."""

import hashlib
from typing import NamedTuple

import numpy as np
import pandas as pd

from opal_lib.core.arrays import Floats
from opal_lib.encoders.images import THUMBNAIL_SIDE
from opal_lib.encoders.pretrained.record import Medium

MEDIA: tuple[Medium, ...] = ("text", "image")
_SUMMARY_ROWS = 20_000
_THUMBNAIL_VALUES = 3 * THUMBNAIL_SIDE**2
_THUMBNAIL_SHARE = 0.5  # of an image's variance; the rest is its embedding's


def content_column(medium: Medium) -> str:
    """The text, or the image's file name."""
    return f"opal:{medium}"


def embedding_column(medium: Medium) -> str:
    """Little-endian 16-bit floats, as bytes. A row with nothing to encode has none."""
    return f"opal:{medium}_embedding"


def problem_column(medium: Medium) -> str:
    """Why a row was not encoded, or not in full. It is empty if all went well."""
    return f"opal:{medium}_problem"


def media_in(frame: pd.DataFrame) -> list[Medium]:
    return [medium for medium in MEDIA if embedding_column(medium) in frame]


def embeddings_sha256(frame: pd.DataFrame) -> dict[str, str]:
    return {
        medium: hashlib.sha256(b"".join(frame[embedding_column(medium)])).hexdigest()
        for medium in media_in(frame)
    }


class Media(NamedTuple):
    """The text and images of some rows."""

    embeddings: Floats  # centred, with a total variance of about one for each medium
    contents: np.ndarray  # for each medium, the text or the file's name; empty if it is unusable


def _unpacked(packed: pd.Series, width: int) -> tuple[Floats, np.ndarray]:
    """The embeddings of the rows that have one, and a mask of those rows."""
    values = np.frombuffer(b"".join(packed), "<f2").reshape(-1, width).astype(np.float32)
    return values, np.fromiter(map(bool, packed), bool, len(packed))


class _Scaling:
    def __init__(self, medium: Medium, packed: pd.Series, width: int) -> None:
        values = _unpacked(packed, width)[0]
        values = values if len(values) else np.zeros((1, width), np.float32)
        self._centre, self._factor = values.mean(axis=0), np.ones(width, np.float32)
        parts = [(slice(None), 1.0)]
        if medium == "image":
            split = width - _THUMBNAIL_VALUES
            parts = [(slice(split), 1 - _THUMBNAIL_SHARE), (slice(split, None), _THUMBNAIL_SHARE)]
        for part, share in parts:
            self._factor[part] = np.sqrt(share / max(values[:, part].var(axis=0).sum(), 1e-6))

    def scaled(self, packed: pd.Series) -> Floats:
        """A row with no embedding is at the centre, and is marked in a last column."""
        values, present = _unpacked(packed, len(self._centre))
        scaled = np.zeros((len(packed), len(self._centre) + 1), np.float32)
        scaled[present, :-1] = (values - self._centre) * self._factor
        scaled[~present, -1] = 1.0
        return scaled


class MediaEncoder:
    """Centres and scales the embeddings, by figures that come from `frame` and stay fixed."""

    def __init__(self, frame: pd.DataFrame, widths: dict[str, int]) -> None:
        sample = frame.iloc[:: max(1, len(frame) // _SUMMARY_ROWS)]
        self._scalings = {
            medium: _Scaling(medium, sample[embedding_column(medium)], widths[medium])
            for medium in media_in(frame)
        }

    def encode(self, frame: pd.DataFrame) -> Media:
        scaled = {m: own.scaled(frame[embedding_column(m)]) for m, own in self._scalings.items()}
        contents = [
            np.where(own[:, -1] > 0, "", frame[content_column(medium)].to_numpy(object))
            for medium, own in scaled.items()
        ]
        return Media(np.hstack(list(scaled.values())), np.column_stack(contents))
