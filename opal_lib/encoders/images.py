"""Decode an image file, as a person would see it, to 8-bit RGB."""

import io
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from PIL import ExifTags, Image, ImageDraw, ImageOps, UnidentifiedImageError

from opal_lib.core.quiet import without_warnings

# Pillow would hand some other formats to outside programs.
_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP")
MOST_PIXELS = 150_000_000
THUMBNAIL_SIDE = 12
_BROWSER_SUFFIXES = {"PNG": "png", "JPEG": "jpg", "WEBP": "webp"}
_LONGEST_IN_A_BROWSER = 16_384
_CLIPPED_PERCENT = 0.1  # at each end, so that a few hot pixels do not darken the rest


class UnusableImage(Exception):
    """The message says why, in words that follow "the image"."""


@contextmanager
def _opened(data: bytes) -> Iterator[Image.Image]:
    too_large = UnusableImage(f"has more than {MOST_PIXELS:,} pixels")
    try:
        with without_warnings():
            image = Image.open(io.BytesIO(data), formats=_FORMATS)
        if image.width * image.height > MOST_PIXELS:
            raise too_large
        yield image
    except Image.DecompressionBombError:
        raise too_large from None
    except UnidentifiedImageError:
        raise UnusableImage("is damaged, or is not PNG, JPEG, TIFF, BMP, GIF or WebP") from None
    except UnusableImage:
        raise
    except Exception:  # a damaged file can fail anywhere in a decoder
        raise UnusableImage("is damaged") from None


def longer_side(data: bytes) -> int:
    with _opened(data) as image:
        return max(image.size)


def decode(data: bytes, least_side: int | None = None) -> Image.Image:
    """The first frame, upright. A JPEG may come out smaller, but not below `least_side`."""
    with _opened(data) as image:
        if least_side:
            image.draft(None, (2 * least_side, 2 * least_side))
        return _as_rgb(ImageOps.exif_transpose(image))


def _as_rgb(image: Image.Image) -> Image.Image:
    if image.mode.startswith(("I", "F")):
        # Scanners fill only part of the 16-bit range, and Pillow's own conversion clips at 255.
        values = np.nan_to_num(np.asarray(image, np.float32), posinf=0, neginf=0)
        low, high = np.percentile(values, [_CLIPPED_PERCENT, 100 - _CLIPPED_PERCENT])
        if low == high:
            low, high = values.min(), values.max()
        scaled = np.clip((values - low) / (high - low or 1), 0, 1)
        image = Image.fromarray((255 * scaled).round().astype(np.uint8))
    if image.has_transparency_data:
        white = Image.new("RGBA", image.size, "white")
        image = Image.alpha_composite(white, image.convert("RGBA"))
    return image.convert("RGB")


def for_browser(data: bytes) -> tuple[bytes, str]:
    """A file that any browser shows as `decode` reads it, and its suffix."""
    with _opened(data) as image:
        suffix = _BROWSER_SUFFIXES.get(image.format or "")
        is_plain = image.mode in ("RGB", "L") and not image.has_transparency_data
        if suffix and is_plain and max(image.size) <= _LONGEST_IN_A_BROWSER:
            image.load()  # fails if the file is damaged
            # Only in a JPEG does every browser heed a tag that turns the image.
            if suffix == "jpg" or image.getexif().get(ExifTags.Base.Orientation, 1) == 1:
                return data, suffix
    converted = decode(data)
    converted.thumbnail((_LONGEST_IN_A_BROWSER,) * 2)
    return _png(converted), "png"


def notice(text: str) -> bytes:
    """A PNG file of a few words."""
    image = Image.new("L", (640, 120), "lightgray")
    ImageDraw.Draw(image).text((20, 45), text, "black", font_size=24)
    return _png(image)


def _png(image: Image.Image) -> bytes:
    file = io.BytesIO()
    image.save(file, "PNG", icc_profile=None)  # the source's profile may be for CMYK or grey
    return file.getvalue()


def square_pixels(data: bytes, side: int) -> np.ndarray:
    """The whole image, squeezed and not cropped, since what matters may lie at its edge."""
    square = decode(data, side).resize((side, side), Image.Resampling.BICUBIC, reducing_gap=3.0)
    return np.asarray(square)


def thumbnail(pixels: np.ndarray) -> np.ndarray:
    """Colour and brightness by place, which pretrained encoders are taught to ignore."""
    small = Image.fromarray(pixels).resize((THUMBNAIL_SIDE,) * 2, Image.Resampling.BOX)
    return np.asarray(small).ravel() / 255
