"""Image files as people have them, and the folders, zips and S3 prefixes that hold them."""

import struct
import time
import warnings
import zipfile
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from opal_lib.core.errors import OpalError
from opal_lib.encoders.image_root import likely_image_root, open_image_root
from opal_lib.encoders.images import UnusableImage, longer_side, square_pixels
from opal_lib.store.locations import open_store
from tests.media_pools import saved

RAMP = np.add.outer(np.arange(48) * 3, np.arange(64) * 114 // 63).astype(np.uint8)  # 0 to 255
CLEAN = Image.fromarray(RAMP).convert("RGB")


def turned(orientation, transposition, kind):
    exif = Image.Exif()
    exif[0x0112] = orientation
    return saved(CLEAN.transpose(transposition), kind, exif=exif)


SAME_PICTURE = {
    "greyscale": saved(Image.fromarray(RAMP)),
    "16-bit": saved(Image.fromarray(RAMP.astype(np.uint16) * 257)),
    "12 bits in 16": saved(Image.fromarray(RAMP.astype(np.uint16) * 16), "TIFF"),
    "floats": saved(Image.fromarray(RAMP / np.float32(255)), "TIFF"),
    "palette": saved(Image.fromarray(RAMP), "GIF"),
    "opaque alpha": saved(CLEAN.convert("RGBA")),
    "CMYK": saved(CLEAN.convert("CMYK"), "JPEG", quality=95),
    "camera on its side": turned(6, Image.Transpose.ROTATE_90, "JPEG"),
    "upside down": turned(3, Image.Transpose.ROTATE_180, "PNG"),
    "TIFF on its side": turned(8, Image.Transpose.ROTATE_270, "TIFF"),
    "large": saved(CLEAN.resize((3200, 2400)), "JPEG"),
}


@pytest.mark.parametrize("name", SAME_PICTURE)
def test_a_picture_reads_the_same_however_it_was_saved(name):
    clean, other = (square_pixels(data, 32) for data in (saved(CLEAN), SAME_PICTURE[name]))
    assert other.shape == (32, 32, 3)
    assert np.abs(other.astype(int) - clean).max() <= 6


def test_what_is_transparent_is_white():
    assert (square_pixels(saved(Image.new("RGBA", (8, 8))), 4) == 255).all()


def test_a_huge_image_is_refused_from_its_header():
    header = b"IHDR" + struct.pack(">IIBBBBB", 13_000, 13_000, 8, 2, 0, 0, 0)
    data = saved(CLEAN)
    with pytest.raises(UnusableImage, match="more than 150,000,000 pixels"):
        square_pixels(data[:12] + header + struct.pack(">I", zlib.crc32(header)) + data[33:], 32)


@settings(max_examples=60)
@given(
    st.sampled_from(list(SAME_PICTURE)[:-1]), st.floats(0, 1), st.binary(max_size=8), st.booleans()
)
def test_a_damaged_file_gives_pixels_or_a_reason(name, place, junk, cut):
    data = SAME_PICTURE[name]
    at = int(place * len(data))
    try:
        pixels = square_pixels(data[:at] + junk + (b"" if cut else data[at + len(junk) :]), 16)
    except UnusableImage as problem:
        assert "damaged" in str(problem) or "pixels" in str(problem)
    else:
        assert pixels.shape == (16, 16, 3)


FILES = {"a.png": b"a", "plate 1/b.png": b"b", "caf\u00e9.png": b"c"}


@pytest.fixture(params=["folder", "zip", "zip of a folder", "s3"])
def root(request, tmp_path):
    """Beside the root stands a file that must stay out of reach."""
    parent = request.getfixturevalue("bucket") if request.param == "s3" else str(tmp_path / "data")
    store = open_store(parent)
    store.write("secret.png", b"secret")
    if "zip" not in request.param:
        for name, data in FILES.items():
            store.write(f"images/{name}", data)
        return f"{parent}/images"
    with zipfile.ZipFile(f"{parent}/images.zip", "w") as archive:
        for name, data in FILES.items():
            archive.writestr("images/" * (request.param != "zip") + name, data)
    return f"{parent}/images.zip"


def test_names_are_found_as_any_system_spells_them(root):
    names = ["a.png", "./a.png", "plate 1\\b.png", "cafe\u0301.png", f"{root}/a.png"]
    assert open_image_root(root).read_each(names, bytes) == [b"a", b"a", b"b", b"c", b"a"]
    assert likely_image_root(root.rpartition("/")[0] + "/pool.csv", list(FILES)) == root


def test_no_name_leads_outside_the_root(root):
    secret = root.rpartition("/")[0] + "/secret.png"
    names = ["../secret.png", "..\\secret.png", "plate 1/../../secret.png", secret]
    names += [f"{root}/../secret.png", "C:\\secret.png", f"file://{secret}"]
    found = open_image_root(root).read_each([*names, "gone.png", "a\0.png", ""], bytes)
    reasons = ["lies outside pool.image_root"] * len(names) + ["is missing"] * 2
    assert list(map(str, found)) == [*reasons, "has no file name"]


def test_a_link_does_not_lead_outside_the_root(tmp_path):
    Path("images").mkdir()
    Path("secret.png").write_bytes(b"secret")
    Path("images/link.png").symlink_to(tmp_path / "secret.png")
    with pytest.raises(UnusableImage, match="outside"):
        open_image_root(str(tmp_path / "images")).read("link.png")


def test_a_wrong_root_is_named(tmp_path):
    with pytest.raises(OpalError, match=r"image_root: .*nowhere does not exist"):
        open_image_root(str(tmp_path / "nowhere"))
    Path("half.zip").write_bytes(b"PK")
    with pytest.raises(OpalError, match="not a whole zip"):
        open_image_root(str(tmp_path / "half.zip"))


def test_reading_images_in_threads_leaves_the_users_warnings_on(monkeypatch):
    """A reader that began second and ended last would restore the first one's filters."""
    opened = Image.open

    def slowly(*arguments, **options):
        time.sleep(0.02)
        return opened(*arguments, **options)

    monkeypatch.setattr(Image, "open", slowly)
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as readers:
        list(readers.map(longer_side, [saved(CLEAN)] * 8))
    assert warnings.filters == before
