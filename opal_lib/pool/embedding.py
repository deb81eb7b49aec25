"""Add the embeddings of their text and images to rows that are about to be stored."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from opal_lib.config.loading import resolve
from opal_lib.config.schema import Design
from opal_lib.core.errors import OpalError, listed
from opal_lib.core.parallel import Cluster, Mapper
from opal_lib.core.progress import progress
from opal_lib.encoders import images
from opal_lib.encoders.image_root import ImageRoot, likely_image_root, open_image_root
from opal_lib.encoders.media import (
    content_column,
    embedding_column,
    embeddings_sha256,
    problem_column,
)
from opal_lib.encoders.pretrained import choosing
from opal_lib.encoders.pretrained.record import Embedded, EncoderRecord
from opal_lib.pool.reading import MOST_CHARACTERS, Rows

_SAMPLE_TEXTS, _SAMPLE_IMAGES = 1000, 50
_EMPTY, _CUT = "is empty", "is long, so only its beginning is read"
# For each distinct text or file name: its embedding, and its problem.
_Found = tuple[dict[str, bytes], dict[str, str]]


def relocated(embedded: Embedded, design: Design, folder: Path | None) -> Embedded:
    """Files may have moved with the campaign file, or `pool.image_root` may have been changed."""
    root, given = embedded.image_root, design.pool.image_root
    if given and (folder or "://" in given or Path(given).expanduser().is_absolute()):
        root = resolve(given, folder)

    def moved(record: EncoderRecord) -> EncoderRecord:
        name = choosing.named_encoder(design, record.medium, folder) or ""
        is_here = record.revision is None and Path(name).is_absolute() and Path(name).is_dir()
        return replace(record, name=name) if is_here else record

    return replace(embedded, encoders=list(map(moved, embedded.encoders)), image_root=root)


class Embedder:
    """The first rows that it is given fix the encoders, unless `earlier` rows have done so."""

    def __init__(
        self, design: Design, folder: Path | None, earlier: Embedded | None, cluster: Cluster
    ) -> None:
        self._design, self._folder, self._cluster = design, folder, cluster
        self._chosen = earlier and relocated(earlier, design, folder)

    def record(self, frame: pd.DataFrame | None) -> Embedded | None:
        """What the ledger keeps about `frame`, which `embed` gave."""
        hashes = {} if frame is None else embeddings_sha256(frame)
        return self._chosen and replace(self._chosen, sha256=hashes)

    def embed(self, frame: pd.DataFrame, role: str) -> Rows:
        """A row that cannot be encoded stays in, and a note names it."""
        if not self._design.pool.media or not len(frame):
            return Rows(frame)
        is_first = self._chosen is None
        chosen = self._chosen = self._chosen or self._choose(frame)
        rows = Rows(frame.copy(deep=False))
        for record in chosen.encoders:
            contents = frame[content_column(record.medium)]
            distinct = contents.unique().tolist()
            with self._cluster() as mapper:
                if record.medium == "text":
                    found, problems = _embed_texts(record, distinct, mapper)
                else:
                    root = open_image_root(str(chosen.image_root))
                    found, problems = _embed_images(record, root, distinct, mapper)
            if is_first:
                if not found:
                    raise self._nothing_usable(record, chosen, problems)
                chosen.widths[record.medium] = len(next(iter(found.values()))) // 2
            rows.frame[embedding_column(record.medium)] = [found.get(c, b"") for c in contents]
            of_rows = contents.map(lambda content, known=problems: known.get(content, ""))
            rows.frame[problem_column(record.medium)] = of_rows.astype(contents.dtype)
            rows.notes += self._notes(rows.frame, record, role)
        return rows

    def _choose(self, frame: pd.DataFrame) -> Embedded:
        design, folder, encoders, root = self._design, self._folder, [], None
        if design.pool.text:
            texts = _sample(frame[content_column("text")], _SAMPLE_TEXTS)
            name = choosing.named_encoder(design, "text", folder)
            encoders.append(choosing.text_encoder(name or choosing.default_text_encoder(texts)))
        if design.pool.image:
            names = _sample(frame[content_column("image")], _SAMPLE_IMAGES)
            if design.pool.image_root:
                root = resolve(design.pool.image_root, folder)
            else:
                path = design.pool.path
                root = likely_image_root(resolve(path, folder) if path else None, names)
            found = open_image_root(root).read_each(names, images.longer_side)
            sides = [side for side in found if isinstance(side, int)]
            name = choosing.named_encoder(design, "image", folder)
            encoders.append(choosing.image_encoder(name or choosing.IMAGES, sides))
        return Embedded(encoders, root, {}, {})

    def _nothing_usable(
        self, record: EncoderRecord, chosen: Embedded, problems: dict[str, str]
    ) -> OpalError:
        column = self._design.pool.media[record.medium]
        if record.medium == "text" or not any(problems):
            return OpalError(f"pool.{record.medium}: the column {column!r} is empty on every row.")
        name = next(filter(None, problems))
        return OpalError(
            f"No image of the column {column!r} can be used from {chosen.image_root}. For one, "
            f"{name!r} {problems[name]}. Set pool.image_root to the folder, zip or S3 prefix that "
            "the file names start from."
        )

    def _notes(self, frame: pd.DataFrame, record: EncoderRecord, role: str) -> Iterator[str]:
        problems, names = frame[problem_column(record.medium)], frame.get(self._design.pool.id)
        names = frame[content_column(record.medium)] if names is None else names
        for problem in sorted(set(problems) - {""}):
            own = names[problems == problem]
            is_encoded = any(frame[embedding_column(record.medium)][problems == problem])
            outcome = "" if is_encoded else f" They stay in, without their {record.medium}."
            yield (
                f"On {len(own):,} of the {role}'s rows, the {record.medium} {problem}: "
                f"{listed(own, 20)}.{outcome}"
            )


def _sample(contents: pd.Series, size: int) -> list[str]:
    filled = contents[contents != ""]
    return filled.iloc[:: max(1, len(filled) // size)].tolist()


def _embed_texts(record: EncoderRecord, distinct: list[str], mapper: Mapper) -> _Found:
    from opal_lib.encoders.pretrained.networks import TextNetwork, load_network
    from opal_lib.encoders.pretrained.shards import embed_shards, in_shards

    network = load_network(record)
    assert isinstance(network, TextNetwork)
    # Texts of one length share a batch, so that little is spent on padding.
    lengths = {
        text: length
        for shard in in_shards(list(filter(None, distinct)))
        for text, length in zip(shard, network.lengths(shard), strict=True)
    }
    texts = sorted(lengths, key=lambda text: (lengths[text], text))
    with progress(f"Encoding texts with {record.name}", len(texts)) as advance:
        rows = embed_shards(record, in_shards(texts), mapper, advance)
    cut = (t for t in texts if lengths[t] > record.input_size or len(t) >= MOST_CHARACTERS)
    return dict(zip(texts, map(_packed, rows), strict=True)), {"": _EMPTY} | dict.fromkeys(
        cut, _CUT
    )


def _embed_images(
    record: EncoderRecord, root: ImageRoot, names: list[str], mapper: Mapper
) -> _Found:
    from opal_lib.encoders.pretrained.networks import load_network
    from opal_lib.encoders.pretrained.shards import embed_shards, in_shards

    load_network(record)  # a wrong encoder is reported before any image is read
    thumbnails, problems = dict[str, bytes](), dict[str, str]()

    def usable_pixels(shard: list[str]) -> list[np.ndarray]:
        found = root.read_each(shard, partial(images.square_pixels, side=record.input_size))
        for name, pixels in zip(shard, found, strict=True):
            if isinstance(pixels, images.UnusableImage):
                problems[name] = str(pixels)
                advance(1)
            else:
                thumbnails[name] = _packed(images.thumbnail(pixels))
        return [pixels for pixels in found if isinstance(pixels, np.ndarray)]

    with progress(f"Encoding images with {record.name}", len(names)) as advance:
        rows = embed_shards(record, map(usable_pixels, in_shards(names)), mapper, advance)
    pairs = zip(thumbnails.items(), rows, strict=True)
    return {name: _packed(row) + small for (name, small), row in pairs}, problems


def _packed(values: np.ndarray) -> bytes:
    return values.astype("<f2").tobytes()
