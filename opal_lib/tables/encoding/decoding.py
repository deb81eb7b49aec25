"""How to decode a text file, and which of its characters stay in doubt."""

import codecs
import io
import re
from dataclasses import dataclass
from itertools import chain
from typing import BinaryIO, cast

from opal_lib.core.errors import listed
from opal_lib.tables.content import Content, chunks, chunks_of_lines, first_bytes, opened
from opal_lib.tables.encoding.code_pages import likely_code_pages
from opal_lib.tables.encoding.scripts import NOT_ASCII
from opal_lib.tables.table import UnreadableTable, Wanted

UNKNOWN = "\ufffd"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Files that go by these names are nearly always in Windows' larger code page.
_SUPERSETS = {"shift_jis": "cp932", "gb2312": "gb18030", "gbk": "gb18030", "euc_kr": "cp949"}
_SUPERSETS |= {"big5": "cp950", "iso8859-1": "cp1252"}
_PIECE = 1 << 20


@dataclass(frozen=True)
class Decoding:
    encoding: str
    doubt: str = ""  # why some text may come as UNKNOWN, and what to do about it
    doubtful: re.Pattern[str] | None = None  # what another likely code page would read otherwise
    has_strays: bool = False  # the encoding is certain, but a few bytes are not in it

    def open(self, data: Content) -> io.TextIOWrapper:
        stream = cast(BinaryIO, opened(data))
        return io.TextIOWrapper(stream, self.encoding, errors="replace", newline=None)

    def hide_doubts(self, text: str) -> str:
        return self.doubtful.sub(UNKNOWN, text) if self.doubtful else text


def decoding_of(data: Content, wanted: Wanted) -> Decoding:
    if unicode := _marked_encoding(data):
        return Decoding(unicode) if _first_error(data, unicode) is None else _with_strays(unicode)
    if _first_error(data, "utf-8") is None:
        escapes = (b"\x1b$B" in chunk for chunk in chunks_of_lines(data))
        is_jis = any(escapes) and _first_error(data, "iso2022_jp_ext") is None
        return Decoding("iso2022_jp_ext" if is_jis else "utf-8")
    if wanted.encoding:
        return _declared(data, wanted.encoding, wanted.encoding_key)
    # A few stray bytes do not make the rest of a UTF-8 file something else. Text in a double-byte
    # code page is often valid UTF-8 in part, so the strays must be few.
    lines = [line for line in first_bytes(data, 4 * _PIECE).splitlines() if not line.isascii()]
    text = b"".join(lines).decode(errors="replace")
    strays = text.count(UNKNOWN)
    if len(NOT_ASCII.findall(text)) > 5 * strays > 0:
        return _with_strays("utf-8")
    return _detected(data, wanted)


def _marked_encoding(data: Content) -> str | None:
    head = first_bytes(data, 4096)
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _first_error(data: Content, encoding: str) -> int | None:
    """The line of the first byte that is not valid in the encoding."""
    decoder, line = codecs.getincrementaldecoder(encoding)(), 1
    for chunk in chain(chunks(data, _PIECE), [b""]):
        try:
            decoder.decode(chunk, final=not chunk)
        except UnicodeError as error:
            return line + chunk.count(b"\n", 0, getattr(error, "start", 0))
        line += chunk.count(b"\n")
    return None


def _with_strays(encoding: str) -> Decoding:
    name = encoding.removesuffix("-sig").upper()
    doubt = f"the file is {name}, but some of its bytes are not. Retype that text and save again."
    return Decoding(encoding, doubt, has_strays=True)


def _declared(data: Content, declared: str, key: str) -> Decoding:
    try:
        b"a".decode(declared, errors="ignore")  # also refuses codecs that are not for text
    except (LookupError, ValueError):
        raise UnreadableTable(
            f'cannot be read, as {key} = "{declared}" is not a known encoding. Use a name such '
            'as "cp1252", "shift_jis" or "gbk".'
        ) from None
    name = codecs.lookup(declared).name
    for encoding in (_SUPERSETS.get(name, name), name):
        if (line := _first_error(data, encoding)) is None:
            return Decoding(encoding)
    raise UnreadableTable(
        f'is not in the encoding that {key} = "{declared}" declares: line {line} has bytes that '
        f"it lacks. Correct {key}, or save the file as UTF-8."
    )


def _detected(data: Content, wanted: Wanted) -> Decoding:
    pages = likely_code_pages(data, [*wanted.names, *wanted.expected_text])
    pages = [page for page in pages if _first_error(data, page) is None]
    if len(pages) == 1:
        return Decoding(pages[0])
    doubt = (
        "the file is not UTF-8, and its code page cannot be told from its bytes"
        + (f" (it could be {listed(pages, 4)})" if pages else "")
        + f'. Set {wanted.encoding_key}, such as "{(pages or ["cp1252"])[0]}", or save the file '
        "as UTF-8."
    )
    high = bytes(range(128, 256))
    readings = [[bytes([byte]).decode(page, "replace") for byte in high] for page in pages]
    # Code pages of one byte agree on some characters, such as µ and °.
    agreed = "".join(c[0] for c in zip(*readings, strict=True) if len(set(c)) == 1)
    is_single_byte = all(len(high.decode(page, "replace")) == len(high) for page in pages)
    doubtful = re.compile(f"[^\\x00-\\x7f{agreed if is_single_byte else ''}]")
    return Decoding(pages[0] if pages else "latin-1", doubt, doubtful)
